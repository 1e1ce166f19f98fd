package pim_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

const slice, many = 10, 200

// channels returns many, each with another group or, failing that, another source.
func channels(first inet.Channel, ownGroups bool) (all []inet.Channel) {
	for c := first; len(all) < many; {
		all = append(all, c)
		if ownGroups {
			c.Group = c.Group.Next()
		} else {
			c.Source = c.Source.Next()
		}
	}
	return all
}

// newBusyTestbed has listeners for many channels, and takes small slices.
func newBusyTestbed(t *testing.T, all []inet.Channel) *testbed {
	b := newTestbed(t, func(c *pim.Config) { c.MakeBeforeBreak = false })
	for _, c := range all {
		b.listen(c, engine.Wanted)
	}
	b.SetSlice(slice)
	b.sent = nil
	b.largest = 0
	return b
}

func (b *testbed) count(holds func(*pim.RouteState) bool) (n int) {
	for _, r := range b.routes {
		if holds(r) {
			n++
		}
	}
	return n
}

func (b *testbed) countSent(part string) int { return strings.Count(strings.Join(b.sent, "\n"), part) }

func TestLargeWorkIsDoneInSlices(t *testing.T) {
	ssm, oneGroup, anySource := channels(ssmChannel, true), channels(ssmChannel, false), channels(anyGroup, true)
	noNeighbor := func(r *pim.RouteState) bool { return r.Upstream == pim.NoNeighbor }
	idle := func(r *pim.RouteState) bool { return len(r.Outgoing()) == 0 }
	for name, c := range map[string]struct {
		all   []inet.Channel
		event func(*testbed)
		done  func(*pim.RouteState) bool
	}{
		"a route change":                    {ssm, func(b *testbed) { b.reroute(inGroup.Source, via("other", 1)) }, func(r *pim.RouteState) bool { return r.Incoming == "other" }},
		"the upstream neighbour leaves":     {ssm, func(b *testbed) { b.receive("up", 1, wire.Hello{}) }, noNeighbor},
		"that of many sources leaves":       {oneGroup, func(b *testbed) { b.receive("up", 1, wire.Hello{}) }, noNeighbor},
		"another router becomes the DR":     {ssm, func(b *testbed) { b.setInterface("down", func(c *pim.InterfaceConfig) { c.DRPriority = 0 }) }, idle},
		"the RP goes":                       {anySource, func(b *testbed) { b.set(func(c *pim.Config) { c.StaticRPs = nil }) }, func(r *pim.RouteState) bool { return r.Upstream == pim.NoRP }},
		"LHR discovery is turned on":        {ssm, func(b *testbed) { b.set(func(c *pim.Config) { c.LHR.Enabled = true }) }, func(r *pim.RouteState) bool { return r.LHRs != nil }},
		"a group of many sources is joined": {channels(inGroup, false), func(b *testbed) { b.receive("other", 3, join(2, starG)) }, func(r *pim.RouteState) bool { return r.Downstream[len(r.Downstream)-1].Interface == "other" }},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBusyTestbed(t, c.all)
			c.event(b)
			if !b.Busy() || b.Deadline() > b.now {
				t.Error("it has no work left for the next turn")
			}
			b.run(0)
			if b.Busy() || b.count(c.done) < many || b.largest > slice+1 {
				t.Errorf("%d routes have followed, up to %d in one turn", b.count(c.done), b.largest)
			}
		})
	}
}

func TestASettingVisitsOnlyTheRoutesThatItConcerns(t *testing.T) {
	others := netip.MustParsePrefix("238.0.0.0/8")
	onBoth := func(edit func(*pim.InterfaceConfig)) func(*testbed) {
		return func(b *testbed) {
			b.setInterface("up", edit)
			b.setInterface("down", edit)
		}
	}
	for name, event := range map[string]func(*testbed){
		"the switch timeout":     global(func(c *pim.Config) { c.SwitchTimeout = time.Minute }),
		"the limits":             global(func(c *pim.Config) { c.MaxRoutes, c.LHR.Max = 1000, 1000 }),
		"the router ID":          global(func(c *pim.Config) { c.RouterID = router(9) }),
		"an RP for other groups": global(func(c *pim.Config) { c.StaticRPs = []pim.StaticRP{{Addr: rp, Groups: []netip.Prefix{others}}} }),
		"an RP for all groups": global(func(c *pim.Config) {
			c.StaticRPs = []pim.StaticRP{{Addr: rp, Groups: []netip.Prefix{inet.IPv4.AllGroups()}}}
		}),
		"another SSM range":    global(func(c *pim.Config) { c.SSM = append(inet.Ranges{{Prefix: others}}, c.SSM...) }),
		"the SPT policy":       global(func(c *pim.Config) { c.SPT = nil }),
		"live-live for others": global(func(c *pim.Config) { c.LiveLive = []pim.LivePolicy{{Groups: others}} }),
		"QoS while it is off": global(func(c *pim.Config) {
			c.QoS.Policies = []pim.QoSPolicy{{Groups: inet.IPv4.AllGroups(), Request: qos.Request{Min: 1}}}
		}),
		"the Hello interval":       onBoth(func(c *pim.InterfaceConfig) { c.HelloInterval = time.Second }),
		"a new address":            func(b *testbed) { b.SetAddresses(b.now, map[netip.Addr]bool{router(9): true}) },
		"a metric":                 func(b *testbed) { b.reroute(inGroup.Source, engine.Path{Cost: 1, Hops: via("up", 1).Hops}) },
		"a neighbour off the path": func(b *testbed) { b.hello("up", 4, 1) },
	} {
		b := newBusyTestbed(t, channels(ssmChannel, true))
		event(b)
		if b.Busy() {
			t.Errorf("%s starts a sweep of the SSM channels", name)
		}
	}
}

func TestAnExceptionToTheSSMRangeIsNotLeaptOver(t *testing.T) {
	b := newBusyTestbed(t, channels(ssmChannel, true))
	last := channels(ssmChannel, true)[many-1]
	b.set(func(c *pim.Config) {
		c.SSM = append(inet.Ranges{{Prefix: netip.PrefixFrom(last.Group, 32), Except: true}}, c.SSM...)
	})
	b.set(func(c *pim.Config) {
		c.StaticRPs = []pim.StaticRP{{Addr: rp, Groups: []netip.Prefix{inet.IPv4.AllGroups()}}}
	})
	b.run(0)
	if b.routes[last].RP != rp || b.count(func(r *pim.RouteState) bool { return r.RP.IsValid() }) != 1 {
		t.Errorf("the excepted channel has %+v", b.routes[last])
	}
}

func TestARemovedInterfaceSaysGoodbyeAfterItsLastPrune(t *testing.T) {
	b := newBusyTestbed(t, channels(ssmChannel, true))
	b.RemoveInterfaces(b.now, "up")
	b.flush()
	b.run(0)
	if b.countSent("up: Prune(S,G)") != many || b.goodbye != many {
		t.Errorf("it sent %d Prunes, and its goodbye after %d messages", b.countSent("Prune"), b.goodbye)
	}
}

func TestAnInterfaceThatComesBackDuringItsRemovalStartsAfresh(t *testing.T) {
	all := channels(ssmChannel, true)
	b := newBusyTestbed(t, all)
	b.RemoveInterfaces(b.now, "down")
	b.setInterface("down", func(*pim.InterfaceConfig) {})
	b.listen(all[0], engine.Wanted)
	b.listen(all[many-1], engine.Wanted)
	b.run(0)
	if len(b.routes) != 2 || len(b.routes[all[0]].Downstream) != 1 || !b.forwards(all[0], "down") || !b.forwards(all[many-1], "down") {
		t.Errorf("%d routes are left, and the first is %+v", len(b.routes), b.routes[all[0]])
	}
}

// The sweep begins at the last channel, so the first one's message comes before it.
func TestWhatComesAfterAnEventOutlivesItsSweep(t *testing.T) {
	all := channels(ssmChannel, true)
	forwarding := func(name string) func(*pim.RouteState) bool {
		return func(r *pim.RouteState) bool { return strings.Contains(strings.Join(r.Outgoing(), " "), name) }
	}

	t.Run("a Join, after the last neighbour left", func(t *testing.T) {
		b := newBusyTestbed(t, nil)
		joinOf := func(c inet.Channel) wire.JoinPrune { return joinPrune(2, c.Group, []wire.Source{sourceG}, nil) }
		for _, c := range all {
			b.receive("other", 3, joinOf(c))
		}
		b.receive("other", 1, wire.Hello{})
		b.receive("other", 3, wire.Hello{})
		b.hello("other", 3, 2)
		b.receive("other", 3, joinOf(all[0]))
		b.run(0)
		if len(b.routes) != 1 || !b.forwards(all[0], "other") {
			t.Errorf("%d routes are left, and the first is %+v", len(b.routes), b.routes[all[0]])
		}
	})

	t.Run("an Assert, after its winner restarted", func(t *testing.T) {
		b := newBusyTestbed(t, all)
		for _, c := range all {
			b.receive("down", 3, wire.Assert{Group: c.Group, Source: c.Source})
		}
		b.hello("down", 3, 2)
		b.receive("down", 3, wire.Assert{Group: all[0].Group, Source: all[0].Source})
		b.run(0)
		if b.count(forwarding("down")) != many-1 || b.forwards(all[0], "down") {
			t.Errorf("%d routes forward, and the first is %+v", b.count(forwarding("down")), b.routes[all[0]])
		}
	})
}

func TestEveryJoinIsRepeatedToANeighborThatRestarts(t *testing.T) {
	b := newBusyTestbed(t, channels(ssmChannel, true))
	b.hello("up", 1, 2)
	b.run(overrideTime)
	if got := b.countSent("up: Join(S,G) to 1"); got != many {
		t.Errorf("it sent %d Joins", got)
	}
}

func TestARestartPublishesInSlicesAndThenJoins(t *testing.T) {
	const routes = 3000
	memo := &pim.RouteMemo{Incoming: "up", Joined: router(1), Downstream: []pim.DownstreamMemo{{Interface: "down", Joined: true}}}
	b := newTestbed(t, sparse)
	b.Restore(b.now, pim.Memo{Routes: func(yield func(inet.Channel, *pim.RouteMemo) bool) {
		c := ssmChannel
		for n := 0; n < routes && yield(c, memo); n++ {
			c.Group = c.Group.Next()
		}
	}}, nil)
	b.flush()
	if !b.Busy() || len(b.entries) == routes || len(b.sent) > 0 {
		t.Errorf("the first flush has %d entries and %d Joins", len(b.entries), len(b.sent))
	}
	b.run(0)
	if b.Busy() || len(b.entries) != routes || len(b.sent) > 0 {
		t.Errorf("while the time stands still there are %d entries and %d Joins", len(b.entries), len(b.sent))
	}
	b.run(time.Millisecond)
	if got := b.countSent("up: Join(S,G)"); got != routes {
		t.Errorf("in the end there are %d Joins", got)
	}
}
