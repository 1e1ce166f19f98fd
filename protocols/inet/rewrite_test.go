package inet_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

func udpPacket(c inet.Channel, port uint16, payload []byte) []byte {
	header := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16([]byte{0, 9}, port), uint16(8+len(payload)))
	return inet.Datagram{Src: c.Source, Dst: c.Group, Protocol: inet.UDP, TTL: 9, Payload: slices.Concat(header, []byte{0, 0}, payload)}.SealUDP().Marshal()
}

func TestARewrittenPacketIsAsIfItWereSentSo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		addr := testkit.Addr(testkit.Family().Draw(t, "family"))
		from := inet.Channel{Source: addr.Draw(t, "source"), Group: addr.Draw(t, "group")}
		to := inet.Channel{Source: addr.Draw(t, "new source"), Group: addr.Draw(t, "new group")}
		payload, port := rapid.SliceOfN(rapid.Byte(), 0, 50).Draw(t, "payload"), rapid.Uint16().Draw(t, "port")
		packets, _ := inet.ParseTransit(udpPacket(from, 1, payload), 0)
		got := packets[0].Rewrite(to, func(udp []byte) { binary.BigEndian.PutUint16(udp[2:], port) }).Bytes()
		if want := udpPacket(to, port, payload); !bytes.Equal(got, want) {
			t.Fatalf("got  %x\nwant %x", got, want)
		}
	})
}
