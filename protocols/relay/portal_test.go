package relay_test

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lag"
)

const (
	pair    = "a-s b-s a=b"
	chain   = "a-s b-s c-s a=b b=c"
	ring    = chain + " a=c"
	facing  = "k-a l-b k=l a=b"
	crossed = "k-b l-a k=l a=b"
)

func TestGatewaysFollowTheirLists(t *testing.T) {
	w := newWorld(t, chain).set("abc", func(s *system) {
		s.Portal.Gateways = lag.Lists{{First: 1, Last: 1, Order: []uint16{3, 2}}}
	}).start("").run(time.Second)
	expect := func(listed, other string) {
		t.Helper()
		w.run(moment).expect(w.crossings(1) == listed && w.crossings(2) == other, fmt.Sprintf("%q and %q cross", listed, other))
	}
	expect("c>s s>c", "a>s s>a")
	w.set("ac", func(s *system) { s.noRoute = true })
	expect("b>s s>b", "b>s s>b")
	w.set("ab", func(s *system) { s.noRoute = !s.noRoute })
	expect("", "a>s s>a")
}

func TestReturningGatewayWaitsUnlessItIsNeeded(t *testing.T) {
	w := newWorld(t, pair).set("ab", func(s *system) { s.Portal.GatewayDelay = 15 * time.Second }).start("bs").run(4 * time.Second).expectCrossings("b>s s>b")
	w.start("a").run(14*time.Second).expectUsed("s", "a-s b-s").expectCrossings("b>s s>b").run(2 * time.Second).expectCrossings("a>s s>a")
}

func TestDrainedGatewayGivesWayOnlyIfAnotherCanTakeOver(t *testing.T) {
	w := newWorld(t, pair).start("").run(time.Second).expectCrossings("a>s s>a")
	w.set("a", func(s *system) { s.Drained = true }).run(time.Second).expectCrossings("b>s s>b").expectUsed("s", "a-s b-s")
	w.set("b", func(s *system) { s.noRoute = true }).run(moment).expectCrossings("a>s s>a")
	w.set("b", func(s *system) { s.noRoute = false }).run(time.Second).expectCrossings("b>s s>b")
	w.set("a", func(s *system) { s.Drained = false }).run(moment).expectCrossings("a>s s>a")

	w.set("ab", func(s *system) { s.Drained = true })
	for range 100 {
		w.run(20 * time.Millisecond).expectCrossings("a>s s>a")
	}
}

func TestRingUsesItsLoopBreakLinkOnlyWhenItMust(t *testing.T) {
	w := newWorld(t, ring).set("ab", func(s *system) {
		s.Portal.IPPs["a=b"] = drcp.IPP{Neighbor: 3 - s.Portal.Number, LoopBreak: true}
	}).start("").run(time.Second).expectCrossings("a>s s>a")
	use := func() lag.Use { return w.systems["a"].tables.IPLs[0].Use }
	w.expect(use() == lag.Closed, "it is closed").carrier("b=c", false).run(moment).expect(use() == lag.Open, "it opens")
	w.expectUsed("s", "a-s b-s c-s").expectCrossings("a>s s>a")
}

func TestSplitChangesTheKeyAndThePartnerKeepsOnePart(t *testing.T) {
	w := newWorld(t, pair).start("").run(time.Second)
	w.expect(w.port("b", 0).Actor.Key == 1<<14|1, "b has the key of a")
	w.carrier("a=b", false).run(moment).expect(w.port("b", 0).Actor.Key == 2<<14|1, "b has its own").expectUsed("s", "a-s").expectCrossings("a>s s>a")
	w.set("a", func(s *system) { s.noRoute = true }).run(moment).expectUsed("s", "b-s").expectCrossings("b>s s>b")
}

func TestNoFrameCrossesTwiceWhileOnlyOneSideKnowsOfASplit(t *testing.T) {
	for _, cut := range []string{"a=b", "b=c"} {
		for phase := range 10 {
			w := newWorld(t, chain).set("abc", func(s *system) {
				s.Portal.Gateways, s.Portal.TakeoverDelay = lag.Lists{{Last: 4095, Order: []uint16{3, 2, 1}}}, moment
			}).set("s", func(s *system) { s.LACP.Version = 1 }).start("").run(2 * time.Second)
			// A change that the neighbour need not answer puts their PDUs out of step.
			w.run(500*time.Millisecond).set(cut[:1], func(s *system) { s.Portal.Systems = 3 }).run(time.Duration(phase) * 100 * time.Millisecond)
			w.wires[cut].silent = true
			for range 500 {
				for _, id := range watched {
					w.expect(strings.Count(w.crossings(id), ">s") <= 1, "one copy arrives, not "+w.crossings(id))
				}
				w.run(10 * time.Millisecond)
			}
			w.expectCrossings(fmt.Sprintf("%s>s s>%[1]s", cut[:1]))
		}
	}
}

// The far end of a chain has no table to change, and must still wait for the slowest system.
func TestNoFrameCrossesTwiceWhileAChainHeals(t *testing.T) {
	w := newWorld(t, chain).set("abc", func(s *system) { s.Portal.Gateways = lag.Lists{{Last: 4095, Order: []uint16{3, 2, 1}}} })
	w.set("s", func(s *system) { s.LACP.Version = 1 }).start("").run(2*time.Second).carrier("a=b", false).run(2 * time.Second).expectCrossings("a>s s>a")
	w.wires["a=b"].delay = 50 * time.Millisecond
	w.carrier("a=b", true).run(60 * time.Millisecond)
	for range 500 { // a has b's first PDU, and no more for now
		w.flying = slices.DeleteFunc(w.flying, func(f flight) bool { return f.from == "b" && f.Interface == "a=b" })
		w.run(time.Millisecond).expect(strings.Count(w.crossings(0), ">s") <= 1, "one copy arrives, not "+w.crossings(0))
	}
	w.run(2*time.Second).expectUsed("s", "a-s b-s c-s")
}

// Two gateways that exchange frames with the partner would repeat them, or send them back.
func TestPartnerFacesOneGatewayThroughEachFault(t *testing.T) {
	shapes := []string{chain, pair, ring, "a-s b-s c-s a=b a=c", "a-s b-s c-s a=c b=c"}
	if testing.Short() {
		shapes = shapes[:1]
	}
	for _, wires := range shapes {
		for slow := range strings.FieldsSeq(wires) {
			if slow[1] == '=' {
				t.Run(wires+" with a slow "+slow, func(t *testing.T) { faceOneGateway(newWorld(t, wires), slow) })
			}
		}
	}
}

func faceOneGateway(w *world, slow string) {
	w.wires[slow].delay = 40 * time.Millisecond
	w.set("s", func(s *system) { s.LACP.Version = 1 }).set("abc", func(s *system) {
		s.Portal.Gateways = lag.Lists{{First: 4, Last: 7, Order: []uint16{2, 3, 1}}, {First: 8, Last: 11, Order: []uint16{3, 2, 1}}}
		s.Portal.TakeoverDelay = 200 * time.Millisecond
	}).start("").run(4 * time.Second)
	endure := func(fault string, cause, cure func()) {
		w.check = func() {
			for _, id := range watched {
				gateways := strings.FieldsFunc(w.crossings(id), func(r rune) bool { return strings.ContainsRune("s> ", r) })
				w.expect(len(slices.Compact(gateways)) <= 1, "one gateway faces the partner through "+fault+", not "+strings.Join(gateways, ""))
			}
		}
		cause()
		w.run(5 * time.Second)
		cure()
		w.run(4*time.Second).expect(len(w.crossings(0)) == len("a>s s>a"), "frames cross after "+fault)
	}
	for _, name := range slices.Sorted(maps.Keys(w.wires)) {
		endure(name+" losing carrier", func() { w.carrier(name, false) }, func() { w.carrier(name, true) })
		endure(name+" falling silent", func() { w.wires[name].silent = true }, func() { w.wires[name].silent = false })
	}
	for _, s := range w.all() {
		flip := func() { w.set(s.name, func(s *system) { s.noRoute = !s.noRoute }) }
		endure(s.name+" losing its uplink", flip, flip)
		endure(s.name+" stopping", func() { w.stop(s.name) }, func() { w.start(s.name) })
		endure(s.name+" crashing", func() { w.kill(s.name) }, func() { w.start(s.name) })
	}
}

func TestSharingByTimeNeverFloodsTwice(t *testing.T) {
	w := newWorld(t, pair).set("ab", func(s *system) {
		s.Portal.IPPs["a=b"] = drcp.IPP{Neighbor: 3 - s.Portal.Number, Sharing: lag.Sharing{Method: lag.ByTime}}
	})
	w.wires["a=b"].delay = 20 * time.Millisecond
	standsIn := func() bool { return w.systems["b"].tables.IPLs[0].Use == lag.NetworkAlone }
	w.start("").run(2*time.Second).carrier("a-s", false).run(time.Second)
	w.expect(standsIn(), "b floods for a").carrier("a-s", true)
	for range 200 {
		w.run(time.Millisecond).expect(!standsIn() || !w.systems["a"].tables.Members[0].Collecting, "b stops before a starts")
	}
	w.expectUsed("s", "a-s b-s")
}

func TestCarrierOutlastsAChangeOfKey(t *testing.T) {
	w := newWorld(t, pair).start("").run(2 * time.Second).stop("a")
	for range 20 {
		w.run(time.Millisecond).expect(w.systems["b"].state.Up && w.systems["s"].state.Up, "both keep their carrier")
	}
	w.expectCrossings("b>s s>b")
}

func TestTwoSplitPortals(t *testing.T) {
	for _, c := range []struct {
		wires   string
		version uint8
		rule    bool
		want    string
	}{
		{facing, 2, true, "a>k k>a"}, {crossed, 2, true, "b>k k>b"}, {facing, 1, true, "a>k k>a"}, {crossed, 1, true, "a>l l>a"},
		{facing, 2, false, "a>k b>l k>a l>b"},
	} {
		w := newWorld(t, c.wires).set("", func(s *system) { s.LACP.Version, s.LACP.SplitRule = c.version, c.rule }).start("").run(3 * time.Second)
		w.carrier("k=l", false).carrier("a=b", false).run(3 * time.Second).expectCrossings(c.want)
		w.carrier("a=b", true).carrier("k=l", true).run(3 * time.Second).expectCrossings("a>k k>a")
	}
}

func TestPortalCountsLinksAndFallsBackAsOne(t *testing.T) {
	w := newWorld(t, pair).set("ab", func(s *system) { s.LACP.MinLinks, s.LACP.Fallback = 2, true }).start("ab").run(4 * time.Second)
	w.expectUsed("a", "a-s").expectUsed("b", "").carrier("a-s", false).run(moment).expectUsed("b", "b-s")
	w.carrier("a-s", true).run(5*time.Second).expectUsed("a", "a-s").expectUsed("b", "").start("s").run(time.Second).expectUsed("s", "a-s b-s")
	w.carrier("a-s", false).run(moment).expectCrossings("")
}

// A daemon that returns in time has the tables that it had, and nobody else's change.
func TestRestartKeepsEveryTable(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := drawPortals(t).start("").run(10*time.Second + drawMilliseconds(t, 0, 400, 990))
		before := map[string]lag.Tables{}
		for name, s := range w.systems {
			before[name] = s.tables
		}
		node := rapid.SampledFrom(slices.Sorted(maps.Keys(w.systems))).Draw(t, "system")
		w.kill(node).run(drawMilliseconds(t, 0, 300, 1700)).start(node)
		for range 50 {
			for name, s := range w.systems {
				w.expect(reflect.DeepEqual(s.tables, before[name]) && s.state.Up, name+" has the same tables")
			}
			w.run(80 * time.Millisecond)
		}
	})
}

func drawMilliseconds(t *rapid.T, from ...int) time.Duration {
	return time.Duration(rapid.SampledFrom(from).Draw(t, "milliseconds")) * time.Millisecond
}

func drawPortals(t *rapid.T) *world {
	w := newWorld(t, rapid.SampledFrom([]string{pair, pair + " a-s2", chain, ring, "a-s c-s a=b a=c", facing, crossed + " k-a", "k-a l-b m-b k=l l=m k=m a=b"}).Draw(t, "wires"))
	var lists lag.Lists
	for id := range uint16(rapid.IntRange(0, 6).Draw(t, "lists")) {
		lists = append(lists, lag.List{First: id, Last: id, Order: rapid.Permutation([]uint16{1, 2, 3}).Draw(t, "order")})
	}
	delay, version := time.Duration(rapid.IntRange(0, 2).Draw(t, "delay"))*time.Second, rapid.Uint8Range(1, 2).Draw(t, "version")
	for _, name := range slices.Sorted(maps.Keys(w.wires)) {
		w.wires[name].delay = drawMilliseconds(t, 1, 1, 7, 150)
	}
	return w.set("", func(s *system) {
		s.LACP.Version = version
		if s.Portal != nil {
			s.Portal.Gateways, s.Portal.GatewayDelay = lists, delay
		}
	})
}

func (w *world) disturb(t *rapid.T) {
	name, node := rapid.SampledFrom(slices.Sorted(maps.Keys(w.wires))).Draw(t, "wire"), rapid.SampledFrom(slices.Sorted(maps.Keys(w.systems))).Draw(t, "system")
	switch wire := w.wires[name]; rapid.SampledFrom([]string{"carrier", "silence", "loss", "gateway", "settings", "kill", "stop", "start"}).Draw(t, "fault") {
	case "carrier":
		w.carrier(name, wire.down)
	case "silence":
		wire.silent = !wire.silent
	case "loss":
		wire.loss = 0.4 - wire.loss
	case "gateway":
		w.set(node, func(s *system) { s.noRoute = !s.noRoute })
	case "settings":
		w.set(node, func(s *system) {
			if s.Portal != nil {
				s.Portal.GatewayDelay ^= 1
			}
		})
	case "kill":
		w.kill(node)
	case "stop":
		w.stop(node)
	default:
		w.start("")
	}
	w.run(drawMilliseconds(t, 0, 1, 3, 200, 1100, 3500))
}

// The world itself checks that no conversation ever has two gateways.
func TestRandomFaultsNeverMakeTwoGatewaysAndAlwaysHeal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := drawPortals(t).start("").run(time.Second)
		for range rapid.IntRange(1, 12).Draw(t, "faults") {
			w.disturb(t)
			for _, id := range watched {
				w.crossings(id) // which fails on a loop
			}
		}

		// With the faults that are left, no frame crosses twice. The split rule speaks
		// only of lone systems, so it does not cover a portal of three against another.
		for _, wire := range w.wires {
			wire.loss = 0
		}
		w.run(8 * time.Second)
		for _, id := range watched {
			w.expect(strings.Count(w.crossings(id), ">") <= 2 || w.systems["m"] != nil, "at most one frame crosses each way, not "+w.crossings(id))
		}

		for _, name := range slices.Sorted(maps.Keys(w.wires)) {
			w.wires[name].silent = false
			w.carrier(name, true)
		}
		w.set("", func(s *system) { s.noRoute = false }).start("").run(8 * time.Second)
		for _, s := range w.all() {
			w.expectUsed(s.name, strings.Join(slices.Sorted(maps.Keys(s.LACP.Members)), " "))
			w.expect(s.state.Up && (s.Portal == nil || s.state.Portal.Agreed && s.state.Portal.Status == drcp.Formed), s.name+" is whole")
		}
		for _, id := range watched {
			got := w.crossings(id)
			w.expect(len(got) == 7 && got[0] == got[6] && got[2] == got[4], "two gateways face each other, not "+got)
		}
	})
}
