package inet_test

import (
	"bytes"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/coppice-net/coppice/protocols/inet"
)

// tcpInVXLAN builds the nth segment of a send with gopacket.
func tcpInVXLAN(n uint16, header layers.TCP, data []byte) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Id: 500 + n, Protocol: layers.IPProtocolTCP, SrcIP: net.IP{192, 0, 2, 1}, DstIP: net.IP{192, 0, 2, 2}}
	_ = header.SetNetworkLayerForChecksum(ip)
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	out := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.VXLAN{ValidIDFlag: true, VNI: 7}, &layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4},
		ip, &header, gopacket.Payload(data))
	return udp(9, 7+n, 0, out.Bytes())
}

func TestVXLANIsCutAtItsInnerPacket(t *testing.T) {
	data := bytes.Repeat([]byte("abcdefg"), 40)
	packets, err := inet.ParseTransit(tcpInVXLAN(0, layers.TCP{Seq: 1000, CWR: true, FIN: true, PSH: true}, data), 100)
	if err != nil || len(packets) != 3 {
		t.Fatalf("%d packets, %v", len(packets), err)
	}
	for n, part := range slices.Collect(slices.Chunk(data, 100)) {
		whole, _ := inet.ParseTransit(tcpInVXLAN(uint16(n), layers.TCP{Seq: uint32(1000 + 100*n), CWR: n == 0, FIN: n == 2, PSH: n == 2}, part), 0)
		if got, want := packets[n].Forward(1500)[0], whole[0].Forward(1500)[0]; !bytes.Equal(got, want) {
			t.Errorf("segment %d is\n%x, want\n%x", n, got, want)
		}
	}
}

func TestInnerChecksumOfVXLANIsFinished(t *testing.T) {
	const checksumAt = 20 + 8 + 8 + 14 + 20 + 16
	want := tcpInVXLAN(0, layers.TCP{}, []byte("some data."))
	unfinished := slices.Clone(want)
	copy(unfinished[checksumAt:], []byte{0x84, 0x28}) // the sum of the pseudo-header
	packets, err := inet.ParseTransit(unfinished, 0)
	if err != nil || !bytes.Equal(packets[0].Payload, want[20:]) {
		t.Errorf("got %x, %v; want %x", unfinished, err, want)
	}
}
