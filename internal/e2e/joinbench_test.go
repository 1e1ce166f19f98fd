package e2e

import (
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// On the guest's one CPU, whatever the benchmark does while it waits is timed with the routers.
// So the stream and the report wait in the kernel's queues, and nothing reads until both are gone.

// BenchmarkFirstPacketBesideFRR times a report, on the wire, to the first packet of a
// stream of 1,000 a second that has been running for half a second.
func BenchmarkFirstPacketBesideFRR(b *testing.B) {
	if inHost(b) {
		return
	}
	both := []contender{contend(b, chain), contend(b, chain, "r1", "r2")}
	for _, c := range both {
		for node, queue := range map[string]string{"src": "dev r1 root tbf rate 230000bps burst 300 limit 1m", "tv": "dev r2 root netem delay 500ms"} {
			_, err := c.command(node, "tc", strings.Fields("qdisc add "+queue)...)
			c.must(err)
		}
	}
	for round := range 41 {
		for _, c := range both {
			sample("Report to first packet, in the guest", "ms", "two routers", c.who, milliseconds(c.firstPacket(nthGroup(inet.IPv4, round))))
		}
	}
}

func (n *network) firstPacket(group netip.Addr) time.Duration {
	const packets, udpLength = 1000, 230 - 14 - 20
	source, viewer := n.addr("src", "src-r1", inet.IPv4), n.addr("tv", "r2-tv", inet.IPv4)
	packet := inet.Datagram{Src: source, Dst: group, Protocol: inet.UDP, TTL: 8, Payload: append([]byte{0, 9, 0, 9, 0, udpLength}, make([]byte, udpLength-6)...)}
	heard := n.rawSocket("tv", "r2", unix.ETH_P_ALL)
	n.inject("src", "r1", slices.Repeat([]inet.Datagram{packet}, packets)...)
	n.inject("tv", "r2", reports(viewer, source, wire.Allow, []netip.Addr{group})...)
	time.Sleep(packets * time.Millisecond)

	file := os.NewFile(uintptr(heard), "tap")
	defer file.Close()
	tv, isStream := n.tapOn(file), func(d inet.Datagram) bool { return d.Dst == group && d.Protocol == inet.UDP }
	await(n.t, "the stream", true, func() bool { return len(tv.matching(isStream)) > 0 })
	asked := tv.matching(func(d inet.Datagram) bool { return d.Src == viewer && d.Protocol == inet.IGMP })[0]
	return tv.matching(isStream)[0].Timestamp.Sub(asked.Timestamp)
}
