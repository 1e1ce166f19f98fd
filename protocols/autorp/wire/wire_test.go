package wire_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	sender = netip.MustParseAddr("192.0.2.9")
	sample = wire.Message{Type: wire.Mapping, HoldTime: 181 * time.Second, RPs: []wire.RP{
		{Addr: netip.MustParseAddr("192.0.2.1"), Version: wire.PIMv2, Ranges: []wire.Range{
			{Groups: netip.MustParsePrefix("224.0.0.0/4")}, {Groups: netip.MustParsePrefix("239.255.0.0/16"), Negative: true},
		}},
		{Addr: netip.MustParseAddr("192.0.2.2"), Version: wire.PIMv1And2, Ranges: []wire.Range{{Groups: netip.MustParsePrefix("239.1.2.3/32")}}},
	}}
)

func drawMessage(t *rapid.T) wire.Message {
	m := wire.Message{
		Type:     rapid.SampledFrom([]wire.Type{wire.Announcement, wire.Mapping}).Draw(t, "type"),
		HoldTime: time.Duration(rapid.Uint16().Draw(t, "hold")) * time.Second,
	}
	for range rapid.IntRange(0, 5).Draw(t, "RPs") {
		rp := wire.RP{Addr: testkit.Addr(inet.IPv4).Draw(t, "RP"), Version: wire.PIMVersion(rapid.Uint8Max(3).Draw(t, "version"))}
		for range rapid.IntRange(0, 40).Draw(t, "ranges") {
			groups, _ := testkit.Addr(inet.IPv4).Draw(t, "groups").Prefix(rapid.IntRange(0, 32).Draw(t, "bits"))
			rp.Ranges = append(rp.Ranges, wire.Range{Groups: groups, Negative: rapid.Bool().Draw(t, "negative")})
		}
		m.RPs = append(m.RPs, rp)
	}
	return m
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMessage(t)
		if got, err := wire.Decode(wire.Encode(sender, 9, m)); !reflect.DeepEqual(got, m) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func ranges(messages ...wire.Message) (all []string) {
	for _, m := range messages {
		for _, rp := range m.RPs {
			for _, r := range rp.Ranges {
				all = append(all, fmt.Sprint(m.Type, m.HoldTime, rp.Addr, rp.Version, r))
			}
		}
	}
	return all
}

func TestPartsFitAndLoseNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMessage(t)
		mtu := rapid.IntRange(68, 600).Draw(t, "MTU")
		parts := m.Split(mtu)
		for _, part := range parts {
			if size := len(wire.Encode(sender, 1, part).Marshal()); size > mtu {
				t.Fatalf("a part has %d octets", size)
			}
		}
		if !reflect.DeepEqual(ranges(parts...), ranges(m)) {
			t.Fatalf("got %v", parts)
		}
	})
}

func TestPartsFitTheirCounts(t *testing.T) {
	m := wire.Message{Type: wire.Mapping, RPs: []wire.RP{{Addr: sender}}}
	for range 300 {
		m.RPs[0].Ranges = append(m.RPs[0].Ranges, sample.RPs[1].Ranges...)
		m.RPs = append(m.RPs, sample.RPs[1])
	}
	var decoded []wire.Message
	for _, part := range m.Split(9000) {
		got, err := wire.Decode(wire.Encode(sender, 1, part))
		testkit.Must(t, err)
		decoded = append(decoded, got)
	}
	if !reflect.DeepEqual(ranges(decoded...), ranges(m)) {
		t.Errorf("%d of 600 ranges came through", len(ranges(decoded...)))
	}
}

func TestTsharkReadsWhatWasEncoded(t *testing.T) {
	file := filepath.Join(t.TempDir(), "autorp.pcap")
	out, err := os.Create(file)
	testkit.Must(t, err)
	w := pcapgo.NewWriter(out)
	testkit.Must(t, w.WriteFileHeader(1500, layers.LinkTypeRaw))
	packet := wire.Encode(sender, 16, sample).Marshal()
	testkit.Must(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}, packet))
	testkit.Must(t, out.Close())

	want := map[string]string{
		"ip.dst": "224.0.1.40", "ip.ttl": "16", "udp.port": "496,496", "_ws.malformed": "", "auto_rp.trailing_junk": "",
		"auto_rp.version": "1", "auto_rp.type": "2", "auto_rp.rp_count": "2", "auto_rp.holdtime": "181",
		"auto_rp.rp_addr": "192.0.2.1,192.0.2.2", "auto_rp.pim_ver": "2,3", "auto_rp.group_num": "2,1",
		"auto_rp.prefix_sign": "0,1,0", "auto_rp.mask_len": "4,16,32", "auto_rp.group_prefix": "224.0.0.0,239.255.0.0,239.1.2.3",
	}
	var fields []string
	for field := range want {
		fields = append(fields, field)
	}
	if got := testkit.Tshark(t, file, fields...); !reflect.DeepEqual(got, []map[string]string{want}) {
		t.Errorf("got %v", got)
	}
}

// resized changes the length of a message, and leaves it with no checksum.
func resized(d *inet.Datagram, by int) {
	d.Payload = append(d.Payload, make([]byte, 8)...)[:len(d.Payload)+by]
	binary.BigEndian.PutUint32(d.Payload[4:], uint32(len(d.Payload))<<16)
}

func TestFaultsAreToldApart(t *testing.T) {
	const udp = 8
	set := func(at int, value byte) func(*inet.Datagram) {
		return func(d *inet.Datagram) {
			d.Payload[at] = value
			d.SealUDP()
		}
	}
	for name, c := range map[string]struct {
		spoil func(*inet.Datagram)
		want  error
	}{
		"another port":          {set(3, 1), inet.DropDestination},
		"the other group":       {set(udp, 0x11), inet.DropDestination},
		"a wrong UDP length":    {set(5, 9), inet.DropMalformed},
		"version 2":             {set(udp, 0x22), inet.DropUnsupported},
		"type 3":                {set(udp, 0x13), inet.DropUnsupported},
		"an RP too many":        {set(udp+1, 3), inet.DropMalformed},
		"a prefix of 33 bits":   {set(udp+15, 33), inet.DropMalformed},
		"a fragment":            {func(d *inet.Datagram) { d.Fragment = true }, inet.DropUnsupported},
		"damaged":               {func(d *inet.Datagram) { d.Payload[udp+3]++ }, inet.DropChecksum},
		"cut short":             {func(d *inet.Datagram) { resized(d, -1) }, inet.DropMalformed},
		"more at the end":       {func(d *inet.Datagram) { resized(d, 3) }, nil},
		"from another port":     {set(1, 1), nil},
		"a checksum for a card": {func(d *inet.Datagram) { copy(d.Payload[6:], []byte{0xa3, 0x71}) }, nil},
	} {
		d := wire.Encode(sender, 1, sample)
		c.spoil(&d)
		if _, err := wire.Decode(d); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for seed := range 10 {
		f.Add(wire.Encode(sender, 1, rapid.Custom(drawMessage).Example(seed)).Payload)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		for _, group := range wire.Groups() {
			d := inet.Datagram{Src: sender, Dst: group, Protocol: inet.UDP, Payload: append([]byte(nil), payload...)}
			_, _ = wire.Decode(d)
			if len(payload) < 8 {
				continue
			}
			resized(&d, 0) // or few inputs would get past the UDP header
			m, err := wire.Decode(d)
			if err != nil {
				continue
			}
			if again, err := wire.Decode(wire.Encode(sender, 1, m)); !reflect.DeepEqual(again, m) {
				t.Errorf("%+v became %+v, %v", m, again, err)
			}
		}
	})
}
