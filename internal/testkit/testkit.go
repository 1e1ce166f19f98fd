// Package testkit is what the tests of several packages share.
package testkit

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/inet"
)

// Main runs a package's tests with a fixed seed for the properties, so that a
// failure is never a matter of luck. The flag -rapid.seed=0 explores.
func Main(m *testing.M) {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

// Lacking skips a test that cannot run here. Under `make test` that is a failure.
func Lacking(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("COPPICE_NO_SKIP") != "" {
		tb.Fatal("this test needs", what)
	}
	tb.Skip("this test needs", what)
}

// Need checks for a program.
func Need(tb testing.TB, program string) {
	tb.Helper()
	if _, err := exec.LookPath(program); err != nil {
		Lacking(tb, program)
	}
}

// Must fails the test on an error.
func Must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Root returns the top of the repository.
func Root() string { return root }

// root is found before any test changes directory.
var root = findRoot()

func findRoot() string {
	_, file, _, _ := runtime.Caller(0)
	if filepath.IsAbs(file) {
		return filepath.Join(filepath.Dir(file), "..", "..")
	}
	// With -trimpath the program does not know where its source is, but go test starts it there.
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		_, err := os.Stat(filepath.Join(dir, "go.mod"))
		if err == nil {
			break
		}
	}
	return dir
}

// AsSaved returns a text as various editors would save it, by name.
func AsSaved(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	forms := map[string]string{"byte-order mark": "\ufeff" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "no last line feed": strings.TrimSpace(text)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoding := unicode.UTF16(order, mark)
			forms[fmt.Sprint(encoding)], _ = encoding.NewEncoder().String(crlf)
		}
	}
	return forms
}

// Captures returns the public captures that match a pattern. They belong to
// other projects, so they are not in the repository, and may be absent.
func Captures(tb testing.TB, pattern string) []string {
	tb.Helper()
	dir := os.Getenv("COPPICE_CAPTURES")
	if dir == "" {
		dir = filepath.Join(Root(), "..", "shared", "captures")
	}
	if _, err := os.Stat(dir); err != nil {
		tb.Skip("there are no captures in", dir)
	}
	files, _ := filepath.Glob(filepath.Join(dir, pattern))
	if len(files) == 0 {
		tb.Fatalf("no capture in %s matches %s", dir, pattern)
	}
	return files
}

// A Frame is an Ethernet frame from a capture.
type Frame struct {
	gopacket.CaptureInfo

	Data []byte
}

// Datagram parses the IP packet in the frame.
func (f Frame) Datagram() (inet.Datagram, error) {
	const ethernetHeader = 14
	return inet.Parse(f.Data[min(ethernetHeader, len(f.Data)):])
}

// Frames reads a pcap or pcapng file.
func Frames(tb testing.TB, file string) (frames []Frame) {
	tb.Helper()
	text, err := os.ReadFile(file)
	Must(tb, err)
	var source gopacket.PacketDataSource
	source, err = pcapgo.NewNgReader(bytes.NewReader(text), pcapgo.DefaultNgReaderOptions)
	if err != nil {
		reader, err := pcapgo.NewReader(bytes.NewReader(text))
		Must(tb, err)
		reader.SetSnaplen(1 << 20) // some files understate it
		source = reader
	}
	for {
		data, info, err := source.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return frames
		}
		Must(tb, err)
		frames = append(frames, Frame{CaptureInfo: info, Data: data})
	}
}

// Tshark returns some fields of each frame in a file. A field that occurs more
// than once has its values joined by commas.
func Tshark(tb testing.TB, file string, fields ...string) (frames []map[string]string) {
	tb.Helper()
	Need(tb, "tshark")
	args := []string{"-n", "-r", file, "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-T", "fields"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	out, err := exec.CommandContext(tb.Context(), "tshark", args...).Output()
	if failure, ok := errors.AsType[*exec.ExitError](err); ok {
		tb.Fatalf("tshark: %s", failure.Stderr)
	}
	Must(tb, err)
	for line := range strings.Lines(string(out)) {
		frame := map[string]string{}
		for i, value := range strings.Split(strings.TrimSuffix(line, "\n"), "\t") {
			frame[fields[i]] = value
		}
		frames = append(frames, frame)
	}
	return frames
}

// Family draws an address family.
func Family() *rapid.Generator[inet.Family] {
	return rapid.SampledFrom([]inet.Family{inet.IPv4, inet.IPv6})
}

// Addr draws any address of a family.
func Addr(f inet.Family) *rapid.Generator[netip.Addr] {
	return rapid.Map(rapid.SliceOfN(rapid.Byte(), f.AddrLen(), f.AddrLen()), func(b []byte) netip.Addr {
		a, _ := netip.AddrFromSlice(b)
		return a
	})
}
