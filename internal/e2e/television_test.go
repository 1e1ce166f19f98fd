package e2e

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// ffmpeg plays a programme, and another ffmpeg decodes what a viewer gets.

const programmeFrames = 100 // at 25 a second

func ffmpeg(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	testkit.Need(t, "ffmpeg")
	return exec.CommandContext(t.Context(), "ffmpeg", append([]string{"-nostdin", "-hide_banner", "-y"}, args...)...)
}

// programme returns a file of MPEG-TS. It goes on after the frames
// that are compared, since a receiver holds the last ones back.
func programme(t *testing.T) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "programme.ts")
	out, err := ffmpeg(t, "-f", "lavfi", "-i", "testsrc2=size=320x180:rate=25", "-t", "12", "-threads", "1", "-c:v", "mpeg2video", "-b:v", "1500k", file).CombinedOutput()
	if err != nil {
		t.Fatal(string(out))
	}
	return file
}

// A picture is what a decoder made of a stream.
type picture struct {
	checksum         [sha256.Size]byte
	continuityErrors int
}

// decode begins to decode an input at some node, or here if that is nil.
func decode(t *testing.T, node *lab.Namespace, input string, options ...string) (result func() picture) {
	t.Helper()
	frames := filepath.Join(t.TempDir(), "frames")
	options = append(options, "-loglevel", "debug", "-probesize", "100k", "-threads", "1", "-i", input)
	command := ffmpeg(t, append(options, "-frames:v", fmt.Sprint(programmeFrames), "-f", "rawvideo", frames)...)
	var log bytes.Buffer
	command.Stderr = &log
	if node == nil {
		testkit.Must(t, command.Start())
	} else {
		testkit.Must(t, node.Do(command.Start))
	}
	return func() picture {
		t.Helper()
		if err := command.Wait(); err != nil {
			t.Fatal(err, log.String())
		}
		pixels, err := os.ReadFile(frames)
		testkit.Must(t, err)
		return picture{sha256.Sum256(pixels), len(regexp.MustCompile(`Continuity check failed|RTP: missed`).FindAll(log.Bytes(), -1))}
	}
}

func (n *network) broadcast(t *testing.T, file, format, url string) {
	t.Helper()
	args := []string{"-loglevel", "error", "-re", "-i", file, "-c", "copy", "-f", format}
	if format == "mpegts" { // a constant rate, and so with stuffing
		args = append(args, "-muxrate", "3M")
	}
	command := ffmpeg(t, append(args, url)...)
	n.must(n.Nodes["src"].Do(command.Start))
	t.Cleanup(func() { _ = command.Wait() }) // the test's end has killed it
}

func udpURL(c inet.Channel) string {
	return fmt.Sprintf("udp://%v:%d?sources=%v&buffer_size=4000000&timeout=%d", c.Group, viewersPort, c.Source, patience.Microseconds())
}

// A set-top box that takes plain MPEG-TS cannot put packets back in order. The other group shows that.
func TestTelevisionIsWholeThroughARouteChange(t *testing.T) {
	t.Parallel()
	file := programme(t)
	want := decode(t, nil, file)()
	n := startPlain(t, triangle("60ms"))
	n.pointRoute(inet.IPv4, 0)
	ordered := inet.Channel{Source: n.addr("src", "src-r1", inet.IPv4), Group: ssm(inet.IPv4)}
	other := inet.Channel{Source: ordered.Source, Group: ordered.Group.Next()}
	n.set("r3", makeBeforeBreak+"config", fmt.Sprintf(`{"ordered-groups": "%v", "merge-window": 400}`, ordered.Group))
	n.ip("tv", "route add 224.0.0.0/4 dev r3") // by which ffmpeg joins
	box, control := decode(t, n.Nodes["tv"], udpURL(ordered)), decode(t, n.Nodes["tv"], udpURL(other))
	for _, c := range []inet.Channel{ordered, other} {
		n.awaitRoute("r1", c, "src>r2 CONNECTED")
	}
	for _, c := range []inet.Channel{ordered, other} {
		n.broadcast(t, file, "mpegts", fmt.Sprintf("udp://%v:%d?pkt_size=1316&ttl=9&bitrate=3300000&localaddr=%v", c.Group, viewersPort, c.Source))
	}
	for _, c := range []inet.Channel{ordered, other} {
		await(t, "the programme", true, func() bool { return n.number("r3", routePath(c, "state/counters/packets")) > 50 })
	}
	n.moveRoute(inet.IPv4, 1, 2)
	n.moveRoute(inet.IPv4, 2, 2)
	if got := box(); got != want || want.continuityErrors > 0 {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := control(); got.continuityErrors == 0 || got.checksum == want.checksum {
		t.Errorf("with no order kept, got %+v", got)
	}
}

// ffmpeg's RTP and RTCP are doubled as by a sender of ST 2022-7. The legs lose packets, and fail by turns.
func TestTelevisionIsWholeFromTwoFailingLegs(t *testing.T) {
	t.Parallel()
	file := programme(t)
	want := decode(t, nil, file)()
	n := startPlain(t, "routers: [r1]\nhosts: [src, tv]\nlinks: [{name: a, nodes: [src, r1]}, {name: b, nodes: [src, r1], delay: 450ms}, [r1, tv]]")
	l := n.twoLegs(ssm(inet.IPv4), `"mode": "RTP_MERGE", "maximum-skew": 900`)
	l.tv.leave()
	await(t, "routes", 0, func() int { return len(n.routes("r1")) })
	n.ip("tv", "route add 224.0.0.0/4 dev r1")
	// With no queue, ffmpeg does not mend the order by itself.
	session := write(t, filepath.Join(t.TempDir(), "stream.sdp"), fmt.Sprintf(
		"v=0\nc=IN IP4 %[1]v/9\na=source-filter: incl IN IP4 %[1]v %[2]v\nm=video %[3]d RTP/AVP 33\n", l.first.channel.Group, l.first.channel.Source, viewersPort))
	box := decode(t, n.Nodes["tv"], session, "-protocol_whitelist", "file,udp,rtp", "-reorder_queue_size", "0", "-buffer_size", "4000000")
	n.awaitRoute("r1", l.spare.channel, "b> CONNECTED")
	access := n.tap("tv", "r1")

	var lost [2]atomic.Int64
	random := rand.New(rand.NewPCG(1, 1))
	n.relay(viewersPort, func(number int, payload []byte) {
		loser := random.IntN(20) // each leg loses a twentieth
		if outage := number / 100; outage%2 == 1 {
			loser = outage / 2 % 2
		}
		for leg, f := range []feed{l.first, l.spare} {
			if leg == loser {
				lost[leg].Add(1)
			} else {
				f.send(payload)
			}
		}
	})
	n.relay(viewersPort+1, func(_ int, payload []byte) {
		for _, f := range []feed{l.first, l.spare} {
			f.from, f.to = f.from+1, f.to+1
			f.send(payload)
		}
	})
	n.broadcast(t, file, "rtp_mpegts", fmt.Sprintf("rtp://127.0.0.1:%d", viewersPort))
	if got := box(); got != want || lost[0].Load() < 100 || lost[1].Load() < 100 {
		t.Errorf("got %+v, want %+v; the legs lost %d and %d", got, want, lost[0].Load(), lost[1].Load())
	}
	reports := access.matching(func(d inet.Datagram) bool { return d.Protocol == inet.UDP && d.Payload[9] == 200 })
	if len(reports) == 0 || n.number("r1", streamPath(l.first.channel, "state/counters/restarts")) > 0 {
		t.Errorf("%d reports of RTCP came, with %s", len(reports), n.get("r1", streamPath(l.first.channel, "state/counters")))
	}
}

// relay hands over what comes to a port of src's loopback.
func (n *network) relay(port uint16, handle func(number int, payload []byte)) {
	var conn *net.UDPConn
	n.must(n.Nodes["src"].Do(func() (err error) {
		conn, err = traffic.Listen(netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port), "lo", ampleBuffer)
		return err
	}))
	done := make(chan struct{})
	n.t.Cleanup(func() {
		_ = conn.Close()
		<-done
	})
	go func() {
		defer close(done)
		buffer := make([]byte, 1500)
		for number := 0; ; number++ {
			size, err := conn.Read(buffer)
			if err != nil {
				return
			}
			handle(number, buffer[:size])
		}
	}()
}
