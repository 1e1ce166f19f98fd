package reassembly

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func fragmentsOf(payload []byte, identification uint16, mtu int) (fragments []inet.Transit) {
	packet := inet.Datagram{Src: netip.MustParseAddr("10.0.0.1"), Dst: netip.MustParseAddr("232.1.1.1"), Protocol: 253, TTL: 9, Payload: payload}.Marshal()
	whole, _ := inet.ParseTransit(packet, 0)
	packet[4], packet[5], packet[6] = byte(identification>>8), byte(identification), 0
	for _, piece := range whole[0].Forward(mtu) {
		fragment, _ := inet.ParseTransit(piece, 0)
		fragments = append(fragments, fragment...)
	}
	return fragments
}

func TestFragmentsInAnyOrderMakeTheirDatagram(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		payload := rapid.SliceOfN(rapid.Byte(), 600, 3000).Draw(t, "payload")
		fragments := rapid.Permutation(fragmentsOf(payload, 7, rapid.IntRange(68, 576).Draw(t, "mtu"))).Draw(t, "order")
		var table Table[string, int]
		for n, f := range fragments {
			table.Add(0, "another flow", fragments[0], 0)
			whole, note, done := table.Add(0, "flow", f, 1+f.Offset())
			if done != (n == len(fragments)-1) || done && (!bytes.Equal(whole.Payload, payload) || whole.Fragment || note != 1) {
				t.Fatalf("after %d of %d: %v, with the note %d", n+1, len(fragments), done, note)
			}
		}
	})
}

func TestIncompleteDatagramsAreBoundedAndExpire(t *testing.T) {
	var table Table[int, int]
	payload := make([]byte, 1000)
	for n := range 3 * maxDatagrams {
		table.Add(0, 0, fragmentsOf(payload, uint16(1+n), 576)[0], 0)
	}
	if len(table.datagrams) != maxDatagrams {
		t.Errorf("it holds %d", len(table.datagrams))
	}
	_, _, done := table.Add(2*time.Second, 0, fragmentsOf(payload, 3*maxDatagrams, 576)[1], 0)
	if done || len(table.datagrams) != 1 {
		t.Errorf("later it holds %d, and completes one: %v", len(table.datagrams), done)
	}
}

func TestFragmentsThatOverlapMakeNothing(t *testing.T) {
	var table Table[int, int]
	payload := make([]byte, 1000)
	table.Add(0, 0, fragmentsOf(payload, 1, 800)[0], 0)
	if _, _, done := table.Add(0, 0, fragmentsOf(payload, 1, 576)[1], 0); done {
		t.Error("they made a datagram")
	}
}
