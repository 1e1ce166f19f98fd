package wire_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	first  = inet.Channel{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.MustParseAddr("239.1.1.1")}
	last   = inet.Channel{Source: netip.MustParseAddr("10.0.0.2"), Group: netip.MustParseAddr("239.1.1.2")}
	sample = wire.SourceActive{RP: netip.MustParseAddr("192.0.2.1"), Channels: []inet.Channel{first, last}}
)

func packetOf(c inet.Channel) []byte {
	const experiment = 253
	return inet.Datagram{Src: c.Source, Dst: c.Group, Protocol: experiment, TTL: 9, Payload: []byte("data")}.Marshal()
}

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

// RFC 3618 §12.2.
func TestLayout(t *testing.T) {
	want := unhex("04 0003  01 0020 02 c0000201  00000020 ef010101 0a000001  00000020 ef010102 0a000002")
	if got := sample.Append(wire.KeepAlive{}.Append(nil)); !bytes.Equal(got, want) {
		t.Errorf("got %x", got)
	}
}

func TestRoundTrip(t *testing.T) {
	addr := testkit.Addr(inet.IPv4)
	channel := rapid.Custom(func(t *rapid.T) inet.Channel {
		return inet.Channel{Source: addr.Draw(t, "S"), Group: addr.Draw(t, "G")}
	})
	rapid.Check(t, func(t *rapid.T) {
		m := wire.SourceActive{RP: addr.Draw(t, "RP"), Channels: rapid.SliceOfN(channel, 1, wire.MaxEntries).Draw(t, "channels")}
		m.Trailer = append(m.Trailer, rapid.SliceOf(rapid.Byte()).Draw(t, "trailer")...)
		stream := m.Append(nil)
		got, length, err := wire.Decode(wire.KeepAlive{}.Append(stream))
		if !reflect.DeepEqual(got, m) || length != len(stream) {
			t.Fatalf("got %+v, %d, %v", got, length, err)
		}
		_, length, err = wire.Decode(stream[:rapid.IntRange(0, len(stream)-1).Draw(t, "cut")])
		if length != 0 || err != nil {
			t.Fatalf("a part gave %d, %v", length, err)
		}
	})
}

// RFC 3618 §12 and §13.
func TestErrors(t *testing.T) {
	for name, c := range map[string]struct {
		stream string
		length int
		err    error
	}{
		"a length of zero":        {"01 0000", 0, inet.DropMalformed},
		"only a header":           {"01 0003", 0, inet.DropMalformed},
		"a long KeepAlive":        {"04 0004 00", 0, inet.DropMalformed},
		"no RP":                   {"01 0006 00 c000", 6, inet.DropMalformed},
		"an entry too few":        {"01 0014 02 c0000201 00000020 ef010101 0a000001", 20, inet.DropMalformed},
		"a Source-Active Request": {"02 0008 00 ef010101", 8, inet.DropUnsupported},
		"more than the maximum":   {"01 ffff 00 c0000201" + strings.Repeat("00", 0xffff-8), 0xffff, nil},
	} {
		if _, length, err := wire.Decode(unhex(c.stream)); length != c.length || !errors.Is(err, c.err) {
			t.Errorf("%s: got %d, %v", name, length, err)
		}
	}
}

func TestReservedOctetsAreIgnoredAndASourcePrefixIsNot(t *testing.T) {
	m, _, err := wire.Decode(unhex("01 0020 02 c0000201  ffffff20 ef010101 0a000001  00000018 ef010102 0a000000"))
	if want := (wire.SourceActive{RP: sample.RP, Channels: []inet.Channel{first, {Group: last.Group}}}); !reflect.DeepEqual(m, want) {
		t.Errorf("got %+v, %v", m, err)
	}
}

func TestThePacketMustBeWholeAndOfTheLastEntry(t *testing.T) {
	good := packetOf(last)
	for name, c := range map[string]struct{ trailer, want []byte }{
		"whole":              {good, good},
		"padded":             {append(slices.Clone(good), 0, 0), good},
		"cut short":          {good[:len(good)-1], nil},
		"of the first entry": {packetOf(first), nil},
		"not IPv4":           {append([]byte{0x65}, good[1:]...), nil},
	} {
		m := sample
		m.Trailer = c.trailer
		if got := m.Packet(); !bytes.Equal(got, c.want) {
			t.Errorf("%s: got %x", name, got)
		}
	}
}

func TestTsharkReadsWhatWasEncoded(t *testing.T) {
	m := sample
	m.Trailer = packetOf(last)
	segment := gopacket.NewSerializeBuffer()
	header := &layers.TCP{SrcPort: 40000, DstPort: wire.Port, ACK: true, Window: 1000}
	stream := gopacket.Payload(m.Append(wire.KeepAlive{}.Append(nil)))
	testkit.Must(t, gopacket.SerializeLayers(segment, gopacket.SerializeOptions{FixLengths: true}, header, stream))
	packet := inet.Datagram{Src: m.RP, Dst: m.RP.Next(), Protocol: 6, TTL: 64, Payload: segment.Bytes()}.Marshal()

	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	testkit.Must(t, w.WriteFileHeader(1500, layers.LinkTypeRaw))
	testkit.Must(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}, packet))
	file := filepath.Join(t.TempDir(), "msdp.pcap")
	testkit.Must(t, os.WriteFile(file, capture.Bytes(), 0o600))

	want := map[string]string{
		"msdp.type": "4,1", "msdp.length": "3,56", "msdp.sa.entry_count": "2", "msdp.sa.rp_addr": "192.0.2.1", "_ws.malformed": "",
		"msdp.sa.sprefix_len": "32,32", "msdp.sa.group_addr": "239.1.1.1,239.1.1.2", "msdp.sa.src_addr": "10.0.0.1,10.0.0.2",
		"ip.dst": "192.0.2.2,239.1.1.2",
	}
	if got := testkit.Tshark(t, file, slices.Collect(maps.Keys(want))...); !reflect.DeepEqual(got, []map[string]string{want}) {
		t.Errorf("got %v", got)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(wire.KeepAlive{}.Append(nil))
	f.Add(wire.SourceActive{RP: sample.RP, Channels: sample.Channels, Trailer: packetOf(last)}.Append(nil))
	f.Fuzz(func(t *testing.T, stream []byte) {
		m, length, _ := wire.Decode(stream)
		if length > len(stream) {
			t.Fatalf("%d of %d octets", length, len(stream))
		}
		sa, is := m.(wire.SourceActive)
		if !is || slices.ContainsFunc(sa.Channels, func(c inet.Channel) bool { return !c.Source.IsValid() }) {
			return
		}
		if !bytes.HasPrefix(sa.Trailer, sa.Packet()) {
			t.Fatalf("the packet is %x", sa.Packet())
		}
		if again, n, err := wire.Decode(sa.Append(nil)); !reflect.DeepEqual(again, m) || n != length {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
