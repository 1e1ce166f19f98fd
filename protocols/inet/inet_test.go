package inet_test

import (
	"bytes"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func TestDatagramRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := testkit.Family().Draw(t, "family")
		want := inet.Datagram{
			Src: testkit.Addr(f).Draw(t, "src"), Dst: testkit.Addr(f).Draw(t, "dst"), Protocol: inet.PIM, TTL: rapid.Uint8().Draw(t, "ttl"),
			RouterAlert: rapid.Bool().Draw(t, "alert"), Payload: rapid.SliceOfN(rapid.Byte(), 1, 100).Draw(t, "payload"),
		}
		padded := append(want.Marshal(), 0, 0, 0)
		if got, err := inet.Parse(padded); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
	})
}

// udp builds a packet with gopacket, as an independent check on ours.
func udp(ttl uint8, id uint16, flags layers.IPv4Flag, payload []byte) []byte {
	ip := &layers.IPv4{Version: 4, TTL: ttl, Id: id, Flags: flags, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{232, 1, 1, 1}}
	header := &layers.UDP{SrcPort: 1, DstPort: 2}
	_ = header.SetNetworkLayerForChecksum(ip)
	out := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, header, gopacket.Payload(payload))
	return out.Bytes()
}

func TestFragmentsFitAndAddUp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		original := udp(9, 7, 0, rapid.SliceOfN(rapid.Byte(), 0, 600).Draw(t, "payload"))
		mtu := rapid.IntRange(68, 300).Draw(t, "mtu")
		packets, _ := inet.ParseTransit(slices.Clone(original), 0)
		var whole []byte
		fragments := packets[0].Forward(mtu)
		for n, fragment := range fragments {
			var ip layers.IPv4
			if _, err := inet.Parse(fragment); err != nil || ip.DecodeFromBytes(fragment, gopacket.NilDecodeFeedback) != nil {
				t.Fatalf("fragment %d is broken: %v", n, err)
			}
			more := ip.Flags&layers.IPv4MoreFragments != 0
			if len(fragment) > mtu || ip.TTL != 8 || ip.Id != 7 || int(ip.FragOffset)*8 != len(whole) || more != (n < len(fragments)-1) {
				t.Fatalf("fragment %d is %+v", n, ip)
			}
			whole = append(whole, ip.Payload...)
		}
		if !bytes.Equal(whole, original[20:]) {
			t.Fatal("the fragments do not add up")
		}
	})
}

func TestDontFragmentIsObeyed(t *testing.T) {
	packets, _ := inet.ParseTransit(udp(9, 7, layers.IPv4DontFragment, make([]byte, 200)), 0)
	if got := packets[0].Forward(100); got != nil {
		t.Errorf("got %d fragments", len(got))
	}
}

func TestSegmentsAreWholeDatagrams(t *testing.T) {
	payload := bytes.Repeat([]byte("abcdefg"), 40)
	packets, err := inet.ParseTransit(udp(9, 7, 0, payload), 100)
	if err != nil || len(packets) != 3 {
		t.Fatalf("%d packets, %v", len(packets), err)
	}
	for n, part := range slices.Collect(slices.Chunk(payload, 100)) {
		if got, want := packets[n].Forward(1500)[0], udp(8, 7+uint16(n), 0, part); !bytes.Equal(got, want) {
			t.Errorf("segment %d is\n%x, want\n%x", n, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(udp(9, 7, 0, make([]byte, 200)), uint8(0), uint8(100))
	f.Add(tcpInVXLAN(0, layers.TCP{}, make([]byte, 200)), uint8(50), uint8(200))
	group := netip.MustParseAddr("ff3e::1")
	f.Add(inet.Datagram{Src: group, Dst: group, Protocol: inet.UDP, RouterAlert: true, Payload: make([]byte, 50)}.Marshal(), uint8(7), uint8(200))
	f.Fuzz(func(t *testing.T, packet []byte, segment, mtu uint8) {
		packets, _ := inet.ParseTransit(slices.Clone(packet), int(segment))
		for _, p := range packets {
			p.PacketTooBig(int(mtu))
			for _, piece := range p.Forward(int(mtu)) {
				if _, err := inet.Parse(piece); err != nil || len(piece) > int(mtu) {
					t.Fatalf("a piece of %d octets: %v", len(piece), err)
				}
			}
		}
	})
}
