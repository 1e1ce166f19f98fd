package membership_test

import (
	"maps"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// manyGroups is more than two slices of a sweep.
const manyGroups = 2*timer.Burst + 100

func nthGroup(n int) netip.Addr { return netip.AddrFrom4([4]byte{239, 0, byte(n >> 8), byte(n)}) }

// turn lets the engine take one slice.
func (r *router) turn() {
	r.Advance(r.now)
	r.flush()
}

func (r *router) finishSweeps() {
	for r.Busy() {
		r.turn()
	}
}

func (r *router) setLink(up bool, config membership.Config) {
	link := engine.Link{Name: "lan", MTU: 1500}
	if up {
		link.Addr = r.host(100)
	}
	r.SetInterface(r.now, link, config)
	r.flush()
}

// reportGroups sends one record for each group from first up to end.
func (r *router) reportGroups(kind wire.RecordType, first, end int, sources ...netip.Addr) {
	var report wire.Report
	for n := first; n < end; n++ {
		report.Records = append(report.Records, wire.Record{Type: kind, Group: nthGroup(n), Sources: sources})
	}
	r.receive(wire.Encode(r.host(1), report))
}

func crowdedRouter(config membership.Config) *router {
	r := newRouter(inet.IPv4, config)
	r.reportGroups(wire.IsInclude, 0, manyGroups, r.source('a'))
	return r
}

func TestEachTurnTakesOneSlice(t *testing.T) {
	r := crowdedRouter(membership.DefaultConfig())
	r.setLink(false, membership.DefaultConfig())
	for _, left := range []int{manyGroups - timer.Burst, manyGroups - 2*timer.Burst} {
		r.flush() // which is no new turn
		if len(r.groups) != left || !r.Busy() || r.Deadline() > r.now {
			t.Fatalf("%d groups are left, want %d; the deadline is %v", len(r.groups), left, r.Deadline())
		}
		r.turn()
	}
	if len(r.groups)+len(r.wants) > 0 || r.Busy() {
		t.Errorf("%d groups and %d channels are left", len(r.groups), len(r.wants))
	}
}

func TestAReportOutlivesTheSweepOfAnEarlierLinkFailure(t *testing.T) {
	config := membership.DefaultConfig()
	r := crowdedRouter(config)
	r.setLink(false, config)
	r.setLink(true, config)
	r.reportGroups(wire.IsInclude, manyGroups-1, manyGroups, r.source('b'))
	r.finishSweeps()
	want := map[inet.Channel]engine.Want{{Source: r.source('b'), Group: nthGroup(manyGroups - 1)}: engine.Wanted}
	if !maps.Equal(r.wants, want) || r.link.Groups != 1 || r.link.Sources != 1 {
		t.Errorf("%d channels are wanted; the link counts %d groups and %d sources", len(r.wants), r.link.Groups, r.link.Sources)
	}
}

func TestTheQueryForANewFilterWaitsForItsSweep(t *testing.T) {
	config := membership.DefaultConfig()
	r := crowdedRouter(config)
	config.Sources = inet.AllowList{netip.PrefixFrom(r.source('b'), 32)}
	r.general = nil
	r.setLink(true, config)
	for r.Busy() {
		if len(r.general) > 0 {
			t.Fatalf("it queries while %d groups are still to go", len(r.groups))
		}
		r.turn()
	}
	if len(r.general) != 1 || len(r.groups) > 0 {
		t.Errorf("%d queries, and %d groups", len(r.general), len(r.groups))
	}
}

func TestRepublishRepeatsEveryChannel(t *testing.T) {
	r := crowdedRouter(membership.DefaultConfig())
	clear(r.wants)
	r.Republish(r.now, "lan")
	r.flush()
	r.reportGroups(wire.IsInclude, 0, 1, r.source('b'))
	r.finishSweeps()
	if len(r.wants) != manyGroups+1 {
		t.Errorf("routing has %d channels", len(r.wants))
	}
}

// Two routers get the same events. One finishes each sweep at once, and the other takes
// a slice now and then. They must end in the same state. No filter is lifted again, since
// that rightly spares the groups which its sweep has not reached.
func TestEventsBetweenSlicesGiveTheSameState(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		config, up := membership.DefaultConfig(), true
		prompt, slow := crowdedRouter(config), crowdedRouter(config)
		both := func(event func(*router)) {
			event(prompt)
			prompt.finishSweeps()
			event(slow)
		}
		place := rapid.SampledFrom([]int{0, 5, timer.Burst + 5, manyGroups - 5, manyGroups + 5})
		source := rapid.SampledFrom([]netip.Addr{slow.source('a'), slow.source('b')})
		events := []string{"report", "report", "turn", "link", "remove", "static", "tracking", "hints", "groups", "sources", "ssm"}
		for _, event := range rapid.SliceOfN(rapid.SampledFrom(events), 4, 10).Draw(t, "events") {
			switch event {
			case "report":
				kind := rapid.SampledFrom([]wire.RecordType{wire.IsInclude, wire.IsExclude, wire.Block, wire.ToInclude}).Draw(t, "type")
				first, s := place.Draw(t, "first"), source.Draw(t, "source")
				both(func(r *router) { r.reportGroups(kind, first, first+10, s) })
			case "turn":
				slow.turn()
			case "link":
				up = !up
			case "remove":
				both(func(r *router) { r.RemoveInterface(r.now, "lan") })
			case "static":
				config.Static = nil
				for n := range place.Draw(t, "count") {
					config.Static = append(config.Static, inet.Channel{Source: slow.source('c'), Group: nthGroup(n)})
				}
			case "tracking":
				config.ExplicitTracking = !config.ExplicitTracking
			case "hints":
				config.AcceptQoS = !config.AcceptQoS
			case "groups":
				config.Groups = inet.AllowList{netip.MustParsePrefix("239.0.0.0/24")}
			case "sources":
				config.Sources = inet.AllowList{netip.PrefixFrom(slow.source('b'), 32)}
			case "ssm":
				ranges := inet.Ranges{{Prefix: inet.IPv4.AllGroups()}}
				both(func(r *router) { r.SetSSM(r.now, membership.SSM{Ranges: ranges}) })
			}
			both(func(r *router) { r.setLink(up, config) })
		}
		for _, pause := range []time.Duration{0, 5 * time.Second, 5 * time.Minute} {
			both(func(r *router) { r.run(pause) })
			slow.finishSweeps()
			expectSameState(t, slow, prompt)
		}
		// All but the static channels have expired.
		if up && len(slow.wants) != len(config.Static) {
			t.Fatalf("%d channels are left, and %d are static", len(slow.wants), len(config.Static))
		}
	})
}

func expectSameState(t *rapid.T, got, want *router) {
	if !maps.Equal(got.wants, want.wants) || !maps.Equal(got.wants, got.impliedWants()) {
		t.Fatalf("routing has %d channels, want %d", len(got.wants), len(want.wants))
	}
	if got.link.Groups != len(got.groups) || got.link.Sources != want.link.Sources {
		t.Fatalf("the link counts %d of %d groups, and %d of %d sources", got.link.Groups, len(got.groups), got.link.Sources, want.link.Sources)
	}
	for addr, g := range got.groups {
		// A static channel keeps its group, and so the hosts, only if it came before a filter.
		if !g.Static && !tracked(g).Equal(tracked(want.groups[addr])) {
			t.Fatalf("%v has the hosts %+v, want %+v", addr, g.Hosts, want.groups[addr].Hosts)
		}
	}
}

// tracked returns what a group's tracked hosts want together.
func tracked(g *membership.GroupState) (records engine.Records) {
	for _, h := range g.Hosts {
		records = records.Merge(h.Records)
	}
	return records
}

func TestTurningTrackingOffForgetsTheHostsOfEveryGroup(t *testing.T) {
	config := membership.DefaultConfig()
	config.ExplicitTracking = true
	r := crowdedRouter(config)
	r.setLink(true, membership.DefaultConfig())
	r.finishSweeps()
	for n := range manyGroups {
		if g := r.groups[nthGroup(n)]; g == nil || len(g.Hosts) > 0 {
			t.Fatalf("group %d is %+v", n, g)
		}
	}
}

func TestStaticChannelsThatStayAreNotInterrupted(t *testing.T) {
	r := newRouter(inet.IPv4, membership.DefaultConfig())
	setStatic := func(first, end int) {
		config := membership.DefaultConfig()
		for n := first; n < end; n++ {
			config.Static = append(config.Static, inet.AnySource(nthGroup(n)))
		}
		r.setLink(true, config)
	}
	setStatic(0, manyGroups)
	r.finishSweeps()
	setStatic(100, manyGroups+100)
	setStatic(200, manyGroups) // while the last change is under way
	for r.Busy() {
		r.turn()
		for n := 200; n < manyGroups; n++ {
			if r.wants[inet.AnySource(nthGroup(n))] != engine.Wanted {
				t.Fatalf("group %d is not forwarded", n)
			}
		}
	}
	if len(r.wants) != manyGroups-200 {
		t.Errorf("%d channels are forwarded, want %d", len(r.wants), manyGroups-200)
	}
}
