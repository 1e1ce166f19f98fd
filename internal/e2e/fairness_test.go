package e2e

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

const withABully = `
routers: [r1]
hosts: [src, tv, bully]
links: [[src, r1], [r1, tv], [r1, bully]]
`

func TestSourcesOfOneLinkLeaveRoomForAnothers(t *testing.T) {
	t.Parallel()
	n, f := start(t, withABully), inet.IPv4
	n.staticRP(f, n.addr("r1", "r1-tv", f))
	n.set("r1", "PIM/global/config/maximum-routes", "200")
	n.ip("r1", "route add 10.9.0.0/16 dev bully")
	source := netip.MustParseAddr("10.9.0.0")
	await(t, "the limit", true, func() bool {
		var forged []inet.Datagram
		for range 100 {
			source = source.Next()
			forged = append(forged, inet.Datagram{Src: source, Dst: asm(f).Next(), Protocol: inet.UDP, TTL: 9, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}})
		}
		n.inject("bully", "r1", forged...)
		return n.number("r1", on("PIM", "bully", "state/drops/limit")) > 0
	})
	tv := n.join("tv", n.stream("src", asm(f)), traffic.AnySource).flows()
	// Its first packets go through the daemon, behind the forged ones, and later ones overtake them.
	await(t, "missing packets", 0, func() uint64 { return tv.Tally().Lost })
	tv.leavesWhole()
}

// BenchmarkJoinBesideAFlood times joins on one link, while a host on another sends full
// reports at 10,000 a second that join and leave 100,000 channels.
func BenchmarkJoinBesideAFlood(b *testing.B) {
	n, f := start(b, withABully), inet.IPv4
	source, groups := n.addr("src", "src-r1", f), someGroups(f, 1000, 100_000, 1)
	flood := append(reports(n.stranger("bully", f), source, wire.Allow, groups), reports(n.stranger("bully", f), source, wire.Block, groups)...)
	ctx, stop := context.WithTimeout(b.Context(), time.Minute)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for at, tick := 0, time.Tick(10*time.Millisecond); ctx.Err() == nil; at = (at + 100) % (len(flood) - 100) {
			n.inject("bully", "r1", flood[at:at+100]...)
			<-tick
		}
	}()
	n.awaitCount("r1", "/dataplane/state/counters/control-flooded", 1)
	onWire := n.tap("tv", "r1")
	for round := range 30 {
		s := n.sender("src", nthGroup(f, round), 16)
		s.Rate = 2000
		s.Start(ctx)
		onWire.clear()
		n.inject("tv", "r1", n.report("tv", s.Channel))
		await(b, "the stream", true, func() bool { return len(onWire.packetsOf(s)) > 0 })
		asked := onWire.matching(func(d inet.Datagram) bool { return d.Src == n.stranger("tv", f) })[0].Timestamp
		sample("Join beside a flood of reports", "ms", "report to first packet", "Coppice", milliseconds(onWire.packetsOf(s)[0].Timestamp.Sub(asked)))
		n.must(s.Close())
	}
	stop()
	<-ended
}
