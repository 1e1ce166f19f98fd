package pim_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Each machine's table is tested in its own package. These check that real messages and
// changes reach the machines as the events that the RFCs name, and that wrong ones do not.

const overrideTime = 3 * time.Second

func TestJoinsThatMustBeRefused(t *testing.T) {
	wrongRP := wire.Source{Addr: rp.Next(), Wildcard: true, RPT: true}
	rangeOfGroups := join(2, sourceG)
	rangeOfGroups.Groups[0].Group = netip.MustParsePrefix("239.1.1.0/24")
	for name, c := range map[string]struct {
		from byte
		m    wire.JoinPrune
		want []error
	}{
		"the wrong RP":         {3, join(2, wrongRP), []error{inet.DropWrongRP}},
		"(*,G) with no RP":     {3, joinPrune(2, ssmChannel.Group, []wire.Source{starG}, nil), []error{inet.DropWrongRP}},
		"WC without RPT":       {3, join(2, wire.Source{Addr: rp, Wildcard: true}), []error{inet.DropUnsupported}},
		"a range of groups":    {3, rangeOfGroups, []error{inet.DropUnsupported}},
		"a group as source":    {3, join(2, wire.Source{Addr: anyGroup.Group}), []error{inet.DropBadAddress}},
		"a link-local group":   {3, joinPrune(2, wire.AllRouters(inet.IPv4), []wire.Source{sourceG}, nil), []error{inet.DropBadAddress}},
		"a stranger":           {7, join(2, starG), []error{inet.DropNotNeighbor}},
		"for another upstream": {3, join(1, starG), nil},
	} {
		b := newTestbed(t, sparse)
		b.receive("down", c.from, c.m)
		if len(b.routes) > 0 || !slices.Equal(b.drops, c.want) {
			t.Errorf("%s: the routes are %v, and the drops %v", name, b.routes, b.drops)
		}
	}
}

func TestAPruneThatNamesTheWrongRPStillCounts(t *testing.T) {
	b := newTestbed(t, sparse)
	b.receive("down", 3, join(2, starG))
	b.expectForwarding(anyGroup, "down", true)
	b.sent = nil
	b.receive("down", 3, prune(2, wire.Source{Addr: rp.Next(), Wildcard: true, RPT: true}))
	b.run(overrideTime)
	b.expectSent("down: Prune(*,G) to 2; up: Prune(*,G) to 1")
}

func TestAShorterHoldTimeShortensNothing(t *testing.T) {
	for _, c := range []struct {
		m        wire.JoinPrune
		channel  inet.Channel
		forwards bool
	}{
		{join(2, sourceG), inGroup, true},
		{join(2, starG), anyGroup, true},
		{joinPrune(2, anyGroup.Group, []wire.Source{starG}, []wire.Source{sourceGRPT}), inGroup, false},
	} {
		b := newTestbed(t, sparse)
		b.receive("down", 3, c.m)
		c.m.HoldTime = 10 * time.Second
		b.receive("down", 1, c.m)
		b.run(209 * time.Second)
		if b.routes[c.channel] == nil || b.forwards(c.channel, "down") != c.forwards {
			t.Errorf("%+v did not last: %+v", c.m, b.routes[c.channel])
		}
		b.run(time.Second)
		if len(b.routes) > 0 {
			t.Errorf("%+v outlasted its hold time", c.m)
		}
	}
}

func TestAWildcardJoinUndoesTheRPTPrunesThatItDoesNotRepeat(t *testing.T) {
	b := newTestbed(t, sparse)
	withPrune := joinPrune(2, anyGroup.Group, []wire.Source{starG}, []wire.Source{sourceGRPT})
	b.receive("down", 3, withPrune)
	b.data("up")
	b.expectForwarding(inGroup, "down", true)
	b.run(overrideTime)
	b.receive("down", 3, withPrune)
	b.expectForwarding(inGroup, "down", false)
	b.expectSent("up: Join(*,G) to 1; up: Join(*,G) to 1; up: Prune(S,G,rpt) to 1")
	b.receive("down", 3, join(2, starG))
	b.expectForwarding(inGroup, "down", true)
	b.expectSent("up: Join(*,G) to 1")
}

// RFC 7761, Figures 5 to 7: what has a Join sent again within the override interval.
func TestWhatOverridesUpstream(t *testing.T) {
	see := func(m wire.Message) func(*testbed) { return func(b *testbed) { b.receive("up", 3, m) } }
	restart := func(n byte) func(*testbed) { return func(b *testbed) { b.hello("up", n, 2) } }
	const joinSource, joinGroup = "up: Join(S,G) to 1", "up: Join(*,G) to 1"
	for name, c := range map[string]struct {
		joined inet.Channel
		event  func(*testbed)
		want   string
	}{
		"(S,G) sees Prune(S,G)":       {inGroup, see(prune(1, sourceG)), joinSource},
		"(S,G) sees Prune(S,G,rpt)":   {inGroup, see(prune(1, sourceGRPT)), joinSource},
		"(S,G) sees Prune(*,G)":       {inGroup, see(prune(1, starG)), joinSource},
		"(S,G) sees one to another":   {inGroup, see(prune(3, sourceG)), ""},
		"(S,G): RPF' restarts":        {inGroup, restart(1), joinSource},
		"(S,G): another restarts":     {inGroup, restart(3), ""},
		"(S,G): an Assert moves RPF'": {inGroup, see(wire.Assert{Group: inGroup.Group, Source: inGroup.Source}), "up: Join(S,G) to 3"},
		"(*,G) sees Prune(*,G)":       {anyGroup, see(prune(1, starG)), joinGroup},
		"(*,G) sees Prune(S,G,rpt)":   {anyGroup, see(prune(1, sourceGRPT)), joinGroup},
		"(*,G) sees Prune(S,G)":       {anyGroup, see(prune(1, sourceG)), joinGroup},
		"(*,G): RPF' restarts":        {anyGroup, restart(1), joinGroup},
		"(*,G): an Assert moves RPF'": {anyGroup, see(wire.Assert{Group: inGroup.Group, Source: rp, Metric: wire.Metric{RPT: true}}), "up: Join(*,G) to 3"},
		// The RFC cancels the Override Timer here. Ours is the Join Timer, and runs on.
		"(*,G) sees Prune(S,G,rpt), then Join(S,G,rpt)": {anyGroup, func(b *testbed) {
			b.receive("up", 3, prune(1, sourceGRPT))
			b.receive("up", 3, join(1, sourceGRPT))
		}, joinGroup},
	} {
		t.Run(name, func(t *testing.T) {
			b := newTestbed(t, sparse)
			b.listen(c.joined, engine.Wanted)
			b.sent = nil
			c.event(b)
			b.run(overrideTime)
			b.expectSent(c.want)
		})
	}
}

func TestASourceComesBackToTheSharedTreeWhenItsAssertEnds(t *testing.T) {
	b := newTestbed(t, sparse)
	b.listen(anyGroup, engine.Wanted)
	b.data("up")
	b.sent = nil
	b.receive("up", 3, wire.Assert{Group: inGroup.Group, Source: inGroup.Source})
	b.expectSent("up: Join(*,G) to 1; up: Prune(S,G,rpt) to 1")
	b.receive("up", 3, wire.Assert{Group: inGroup.Group, Source: inGroup.Source, Metric: wire.InfiniteMetric()})
	b.expectSent("up: Join(*,G) to 1")
}

func TestAnotherRoutersJoinSuppressesOurs(t *testing.T) {
	for channel, entry := range map[inet.Channel]wire.Source{inGroup: sourceG, anyGroup: starG} {
		b := newTestbed(t, sparse)
		b.listen(channel, engine.Wanted)
		b.sent = nil
		for range 10 {
			b.receive("up", 3, join(1, entry))
			b.run(time.Minute)
		}
		b.expectSent("")
		b.run(30 * time.Second)
		if len(b.sent) != 1 {
			t.Errorf("once the other router is silent, it sends %q", b.sent)
		}
	}
}

// RFC 7761, Figures 8 and 9: the loser's events that are no Assert.
func TestWhatEndsALostAssert(t *testing.T) {
	for _, channel := range []inet.Channel{inGroup, anyGroup} {
		root, entry := inGroup.Source, sourceG
		if channel == anyGroup {
			root, entry = rp, starG
		}
		for name, c := range map[string]struct {
			event func(*testbed)
			ends  bool
		}{
			"the winner's new generation ID": {func(b *testbed) { b.hello("down", 3, 2) }, true},
			"the winner's goodbye":           {func(b *testbed) { b.receive("down", 3, wire.Hello{}) }, true},
			"the winner's timeout": {func(b *testbed) {
				b.receive("down", 3, wire.Hello{HoldTime: time.Second, GenerationID: new(uint32(1)), DRPriority: new(uint32(1))})
				b.run(time.Second)
			}, true},
			"a Join":                  {func(b *testbed) { b.receive("down", 1, join(2, entry)) }, true},
			"our better metric":       {func(b *testbed) { b.reroute(root, engine.Path{Cost: 1, Hops: via("up", 1).Hops}) }, true},
			"the winner's same Hello": {func(b *testbed) { b.hello("down", 3, 1) }, false},
			"another's new ID":        {func(b *testbed) { b.hello("down", 1, 2) }, false},
			"a new neighbour":         {func(b *testbed) { b.hello("down", 4, 1) }, false},
		} {
			t.Run(channel.String()+name, func(t *testing.T) {
				b := newTestbed(t, sparse)
				b.listen(channel, engine.Wanted)
				b.data("up")
				b.receive("down", 3, wire.Assert{Group: inGroup.Group, Source: inGroup.Source, Metric: wire.Metric{RPT: channel == anyGroup, Cost: 5}})
				b.expectForwarding(channel, "down", false)
				c.event(b)
				b.expectForwarding(channel, "down", c.ends)
			})
		}
	}
}

func TestAnAssertEndsWhenItsLinkStopsBeingTheRPFInterface(t *testing.T) {
	b := newTestbed(t, func(c *pim.Config) { c.MakeBeforeBreak = false })
	b.listen(inGroup, engine.Wanted)
	b.receive("up", 3, wire.Assert{Group: inGroup.Group, Source: inGroup.Source})
	b.receive("up", 1, join(2, sourceG))
	b.receive("up", 3, wire.Assert{Group: inGroup.Group, Source: inGroup.Source})
	b.reroute(inGroup.Source, via("other", 1))
	b.expectForwarding(inGroup, "up", true)
}

// RFC 3973, Figure 2.
func TestWhatEndsADensePrune(t *testing.T) {
	for name, c := range map[string]struct {
		event func(*testbed)
		sent  string
	}{
		"a Join":          {func(b *testbed) { b.receive("down", 1, join(2, sourceG)) }, ""},
		"a Graft":         {func(b *testbed) { b.receive("down", 1, wire.Graft(join(2, sourceG))) }, "down: wire.GraftAck"},
		"a new neighbour": {func(b *testbed) { b.hello("down", 4, 1) }, ""},
		"a spell as the RPF interface": {func(b *testbed) {
			b.reroute(inGroup.Source, via("down", 1))
			b.reroute(inGroup.Source, via("up", 1))
		}, "down: Graft(S,G) to 1; up: Prune(S,G) to 1; down: Prune(S,G) to 1; up: Graft(S,G) to 1"},
	} {
		t.Run(name, func(t *testing.T) {
			b := newTestbed(t, func(c *pim.Config) {
				c.Dense, c.MakeBeforeBreak = inet.Ranges{{Prefix: netip.PrefixFrom(anyGroup.Group, 32)}}, false
			})
			b.data("up")
			b.receive("down", 3, prune(2, sourceG))
			b.run(overrideTime)
			b.expectSent("down: Prune(S,G) to 2")
			b.expectForwarding(inGroup, "down", false)
			c.event(b)
			b.expectForwarding(inGroup, "down", true)
			want := slices.Sorted(strings.SplitSeq(c.sent, "; "))
			slices.Sort(b.sent)
			b.expectSent(strings.Join(want, "; "))
		})
	}
}
