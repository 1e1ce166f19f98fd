package forward

import (
	"encoding/binary"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

var channel = inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("232.1.1.1")}

// A rig is a forwarder that is attached nowhere, and whose daemon's half runs only when a test says so.
// The kernel gives a test run the loopback's index, so the port "in" has that index.
type rig struct {
	*Forwarder

	t testing.TB
}

func newRig(tb testing.TB) *rig {
	tb.Helper()
	if os.Geteuid() != 0 {
		testkit.Lacking(tb, "root")
	}
	f, err := New(Options{})
	testkit.Must(tb, err)
	tb.Cleanup(func() { testkit.Must(tb, f.Close()) })
	testkit.Must(tb, f.SetMerge(MergeSettings{Window: testWindow, Capacity: 1_000_000, Reordering: Reordering{Buffer: 1 << 20, ReleaseRate: 200}}))
	testkit.Must(tb, f.TakeOver(nil))
	testkit.Must(tb, f.Renew(time.Hour))
	in, err := f.ports.acquire("in")
	testkit.Must(tb, err)
	testkit.Must(tb, f.ports.write(in, bpfPort{Ifindex: 1, Mtu: 1500}))
	return &rig{f, tb}
}

func (r *rig) install(c inet.Channel, e *forwarding.Entry) {
	r.t.Helper()
	testkit.Must(r.t, r.Apply(dataplane.Update{Entries: []engine.Change[inet.Channel, forwarding.Entry]{{Key: c, State: e}}}))
}

func datagram(c inet.Channel, port uint16, payload []byte) []byte {
	var udp []byte
	for _, field := range []uint16{4000, port, uint16(udpHeaderLen + len(payload)), 0} {
		udp = binary.BigEndian.AppendUint16(udp, field)
	}
	return inet.Datagram{Src: c.Source, Dst: c.Group, Protocol: inet.UDP, TTL: 9, Payload: append(udp, payload...)}.SealUDP().Marshal()
}

// receive runs the ingress program on an IPv4 packet.
func (r *rig) receive(packet []byte) {
	frame := slices.Concat([]byte{1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, 1, 0x08, 0}, packet)
	if _, err := r.loader.loaded[ethernet].In.Run(&ebpf.RunOptions{Data: frame}); err != nil {
		r.t.Error(err)
	}
}
