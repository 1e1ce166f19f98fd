package health_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/pim"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var neighbor = netip.MustParseAddr("192.0.2.9")

func nth(n int) inet.Channel {
	return inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.AddrFrom4([4]byte{232, 0, byte(n >> 8), byte(n)})}
}

// A flow is what the dataplane has counted of a channel.
type flow struct {
	forwarding.RouteCounters

	health forwarding.Health
	gap    time.Duration
	paths  map[string]engine.Instant
}

// A world is a watcher on simulated time, with all that it has said.
type world struct {
	*health.Watcher

	now       engine.Instant
	flows     map[inet.Channel]*flow
	occupancy forwarding.Occupancy
	alarms    map[alarm.Key]alarm.Alarm
	raised    int
	statuses  map[inet.Channel]health.Status
	events    map[history.Key]history.Event
}

func (w *world) flow(c inet.Channel) *flow {
	if w.flows[c] == nil {
		w.flows[c] = &flow{health: forwarding.Health{Kind: forwarding.RTP}, paths: map[string]engine.Instant{}}
	}
	return w.flows[c]
}

func (w *world) RouteCounters(c inet.Channel) forwarding.RouteCounters {
	return w.flow(c).RouteCounters
}
func (w *world) Health(c inet.Channel) (forwarding.Health, bool) { return w.flow(c).health, true }
func (w *world) Stream(inet.Channel) (none forward.StreamState)  { return none }
func (w *world) Occupancy() []forwarding.Occupancy               { return []forwarding.Occupancy{w.occupancy} }

func (w *world) Arrived(c inet.Channel, link string) forwarding.PortCounters {
	return forwarding.PortCounters{LastPacket: w.flow(c).paths[link]}
}

func (w *world) TakeGap(c inet.Channel) (gap time.Duration) {
	gap, w.flow(c).gap = w.flow(c).gap, 0
	return gap
}

func newWorld(profile health.Profile) *world {
	w := &world{
		now: engine.Instant(time.Hour), flows: map[inet.Channel]*flow{}, alarms: map[alarm.Key]alarm.Alarm{},
		statuses: map[inet.Channel]health.Status{}, events: map[history.Key]history.Event{},
	}
	w.Watcher = health.New(w)
	config := health.Config{ClearAfter: 3 * time.Second, NeighborMemory: time.Minute, TableThreshold: 90}
	profile.Silence, profile.LossThreshold = 500*time.Millisecond, max(1, profile.LossThreshold)
	config.Rules.Add(health.Scope{Groups: netip.MustParsePrefix("232.0.0.0/8")}, &profile)
	var routing router.Config
	routing.Families[inet.IPv4].PIMInterfaces = map[string]pim.InterfaceConfig{"up": {}}
	routing.Families[inet.IPv4].PIM.MergeWindow = 200 * time.Millisecond
	for range w.Configure(w.now, config, routing.Instance) {
	}
	w.link(true)
	w.Start(w.now)
	return w
}

func (w *world) link(up bool) {
	report := router.Report{Links: []engine.Change[string, rtnl.Link]{{Key: "up", State: &rtnl.Link{Running: up}}}}
	state := &pim.InterfaceState{}
	if up {
		state.Neighbors = []pim.NeighborState{{Addr: neighbor}}
	}
	report.Families[inet.IPv4].Routing = []engine.Change[string, pim.InterfaceState]{{Key: "up", State: state}}
	w.Observe(w.now, &report)
}

func joined(incoming string) *pim.RouteState {
	return &pim.RouteState{Incoming: incoming, Downstream: []pim.DownstreamState{{Interface: "tv", Forwarding: true, Listeners: true}}}
}

func (w *world) route(c inet.Channel, s *pim.RouteState) {
	var report router.Report
	report.Families[inet.IPv4].Routes = []engine.Change[inet.Channel, pim.RouteState]{{Key: c, State: s}}
	w.Observe(w.now, &report)
}

// packet has 1,250 octets, so a hundred a second are 1 Mbit/s.
func (w *world) packet(c inet.Channel) {
	f := w.flow(c)
	if f.LastPacket != 0 {
		f.gap = max(f.gap, w.now.Sub(f.LastPacket))
	}
	f.Packets++
	f.Octets += 1250
	f.LastPacket = w.now
}

// run calls step every 10 ms, if there is one.
func (w *world) run(d time.Duration, step func(tick int)) {
	for range d / (10 * time.Millisecond) {
		w.now = w.now.Add(10 * time.Millisecond)
		if step != nil {
			step(int(time.Duration(w.now) / (10 * time.Millisecond)))
		}
		if time.Duration(w.now)%health.Period == 0 {
			w.sample()
		}
	}
}

func (w *world) sample() {
	for range w.Sample(func() engine.Instant { return w.now }) {
	}
	out := w.Flush(w.now)
	apply(w.statuses, w.TakeStatuses())
	apply(w.events, out.Events)
	for _, c := range out.Alarms {
		apply(w.alarms, []engine.Change[alarm.Key, alarm.Alarm]{c.Change})
		if c.New {
			w.raised++
		}
	}
}

func apply[K comparable, V any](to map[K]V, changes []engine.Change[K, V]) {
	for _, c := range changes {
		delete(to, c.Key)
		if c.State != nil {
			to[c.Key] = *c.State
		}
	}
}

func (w *world) steady(int) { w.packet(nth(0)) }

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func (w *world) expect(t failer, want ...string) {
	t.Helper()
	var got []string
	for key, a := range w.alarms {
		got = append(got, fmt.Sprint(a.Severity, " ", key.Type, ": ", a.Text))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Fatalf("the alarms are\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func (w *world) story(group netip.Addr) (lines []string) {
	for _, key := range slices.SortedFunc(maps.Keys(w.events), func(a, b history.Key) int { return int(a.ID) - int(b.ID) }) {
		if e := w.events[key]; key.Group == group {
			lines = append(lines, fmt.Sprint(e.Kind, " ", e.Text()))
		}
	}
	return lines
}

// Whenever a fault begins, it has its alarm and no other within a second, and that clears once.
func TestEachFaultOfAStreamHasItsAlarm(t *testing.T) {
	const name = "News (192.0.2.1,232.0.0.0) "
	faults := map[string]func(w *world, tick int){
		"MAJOR STREAM_SILENT: " + name + "is silent on up": func(*world, int) {},
		"MAJOR STREAM_LOSS: " + name + "comes with packets missing on up": func(w *world, tick int) {
			w.steady(tick)
			if tick%25 == 0 {
				w.flow(nth(0)).health.Skipped++
			}
		},
		"MAJOR STREAM_LOSS: " + name + "comes with errors in its transport stream on up": func(w *world, tick int) {
			w.steady(tick)
			w.flow(nth(0)).health.ContinuityErrors++
		},
		"MAJOR STREAM_DROPPED: " + name + "is dropped here: its TTL runs out": func(w *world, tick int) {
			w.steady(tick)
			w.flow(nth(0)).Drops[forwarding.TTLExpired]++
		},
		"MINOR STREAM_RATE: " + name + "has": func(w *world, tick int) {
			if tick%2 == 0 {
				w.steady(tick)
			}
		},
	}
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SampledFrom(slices.Sorted(maps.Keys(faults))).Draw(t, "fault")
		w := newWorld(health.Profile{Name: "News", Rate: 1e6, Tolerance: 20})
		w.route(nth(0), joined("up"))
		w.run(time.Duration(rapid.IntRange(200, 300).Draw(t, "start"))*10*time.Millisecond, w.steady)
		w.expect(t)
		w.run(time.Second, func(tick int) { faults[want](w, tick) })
		for key, a := range w.alarms {
			if key.Type == alarm.Rate {
				want += strings.TrimPrefix(a.Text, name+"has")
			}
		}
		w.expect(t, want)
		w.run(2*time.Second, w.steady)
		w.expect(t, want)
		w.run(time.Hour/100, w.steady)
		w.expect(t)
		if status := w.statuses[nth(0)]; w.raised != 1 || status.Condition() != health.Well {
			t.Fatalf("%d alarms were raised, and it ends as %+v", w.raised, status)
		}
	})
}

func TestWhatIsNoFaultHasNoAlarm(t *testing.T) {
	for name, c := range map[string]struct {
		profile health.Profile
		step    func(w *world, tick int)
	}{
		"packets come 150 ms late": {step: func(w *world, tick int) {
			w.steady(tick)
			h := &w.flow(nth(0)).health
			h.Skipped++
			h.Recovered = h.Skipped - min(h.Skipped, 15)
		}},
		"loss stays below the threshold": {profile: health.Profile{LossThreshold: 5}, step: func(w *world, tick int) {
			w.steady(tick)
			if tick%25 == 0 {
				w.flow(nth(0)).health.Skipped++
			}
		}},
		"it comes in bursts, at its rate": {profile: health.Profile{Rate: 1e6, Tolerance: 5}, step: func(w *world, tick int) {
			for n := 0; tick%30 == 0 && n < 30; n++ {
				w.steady(tick)
			}
		}},
		"others' copies fail the RPF check": {step: func(w *world, tick int) {
			w.steady(tick)
			w.flow(nth(0)).Drops[forwarding.WrongInterface]++
		}},
		"it is silent, and nobody wants it": {step: func(w *world, _ int) { w.route(nth(0), &pim.RouteState{Incoming: "up"}) }},
		"its group's own route has no packets": {step: func(w *world, tick int) {
			w.route(inet.AnySource(nth(0).Group), joined("up"))
			w.steady(tick)
		}},
	} {
		w := newWorld(c.profile)
		w.route(nth(0), joined("up"))
		w.run(time.Minute, func(tick int) { c.step(w, tick) })
		if w.raised > 0 {
			t.Errorf("%s: %q", name, w.story(nth(0).Group))
		}
	}
}

func TestAFaultThatComesAndGoesIsOneAlarmAndOneEvent(t *testing.T) {
	w := newWorld(health.Profile{})
	w.route(nth(0), joined("up"))
	w.run(3*time.Second, w.steady)
	w.run(time.Minute, func(tick int) {
		w.steady(tick)
		if tick%150 == 0 {
			w.flow(nth(0)).health.Skipped += 2
		}
	})
	w.run(10*time.Second, w.steady)
	w.run(90*time.Millisecond, nil)
	w.run(10*time.Second, w.steady)
	w.route(nth(0), joined("other"))
	w.route(nth(0), nil)
	w.run(time.Second, nil)
	want := []string{
		"JOIN now forwarded on tv", "GAP 80 lost, over 58s", "ALARM STREAM_LOSS: it comes with packets missing on up", "CLEAR STREAM_LOSS",
		"GAP no packet for 100ms", "SWITCH now comes by other, in place of up", "LEAVE no longer forwarded on tv",
	}
	if got := w.story(nth(0).Group); !slices.Equal(got, want) || len(w.statuses) > 0 {
		t.Errorf("got %q, and %v", got, w.statuses)
	}
}

// A path may lag, and the sender may pause, or send seldom. Only a dead path is called silent.
func TestOnlyADeadPathLosesTheProtection(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		lag, spacing := rapid.IntRange(0, 19).Draw(t, "lag"), rapid.SampledFrom([]int{1, 7, 300}).Draw(t, "spacing")
		dead := rapid.SampledFrom([]string{"up", "spare"}).Draw(t, "dead")
		c := inet.Channel{Source: nth(0).Source, Group: netip.MustParseAddr("239.1.1.1")} // which is not monitored
		w, route := newWorld(health.Profile{}), joined("up")
		route.Protection.Status, route.Switch = forwarding.Protected, pim.SwitchState{Phase: forwarding.Live, Interface: "spare"}
		w.route(c, route)
		pause := int(time.Duration(w.now)/(10*time.Millisecond)) + 925
		deliver := func(except string) func(int) {
			return func(tick int) {
				for link, lag := range map[string]int{"up": 0, "spare": lag} {
					paused := tick-lag >= pause && tick-lag < pause+500
					if link != except && (tick-lag)%spacing == 0 && !paused {
						w.flow(c).paths[link] = w.now
					}
				}
			}
		}
		w.run(21*time.Second, deliver(""))
		if w.raised > 0 {
			t.Fatal(w.story(c.Group))
		}
		w.run(900*time.Millisecond+time.Duration(spacing)*10*time.Millisecond, deliver(dead))
		if w.raised != 1 || w.statuses[c].SilentPath != dead {
			t.Fatal(w.alarms, w.statuses)
		}
		w.run(7*time.Second, deliver(""))
		w.expect(t)
	})
}

func TestOneFailureUnderTenThousandChannelsShowsItsCause(t *testing.T) {
	const channels = 10_000
	w := newWorld(health.Profile{})
	all := func(tick int) {
		for n := 0; tick%20 == 0 && n < channels; n++ {
			w.packet(nth(n))
		}
	}
	for round := range 3 {
		for n := range channels {
			w.route(nth(n), joined("up"))
		}
		w.link(true)
		w.run(4*time.Second, all)
		w.expect(t)
		w.link(false)
		for n := range channels {
			w.route(nth(n), joined(""))
		}
		w.run(time.Second, nil)
		w.expect(t, "CRITICAL INTERFACE_DOWN: the interface up is down", "CRITICAL NEIGHBOR_DOWN: the PIM neighbour 192.0.2.9 on up is down",
			"MAJOR STREAM_SILENT: 10000 streams from up are silent; the interface up is down")
		if status := w.statuses[nth(77)]; status.Condition() != health.Silent || w.raised != 3*(round+1) {
			t.Fatalf("one of them is %+v, after %d alarms", status, w.raised)
		}
	}
	if own := w.story(netip.Addr{}); len(w.events) > history.ChannelEvents+len(own) || own[1] != "ALARM the interface up is down" {
		t.Errorf("%d events are kept, and the router's are %q", len(w.events), own)
	}

	// As most recover, the rest get alarms of their own again.
	w.link(true)
	w.run(5*time.Second, func(tick int) {
		for n := 1; tick%20 == 0 && n < channels; n++ {
			w.packet(nth(n))
		}
	})
	w.expect(t, "MAJOR STREAM_SILENT: (192.0.2.1,232.0.0.0) is silent on up")
}

func TestAlarmsOfManyInterfacesAreFoldedToo(t *testing.T) {
	w := newWorld(health.Profile{})
	for n := range 1000 {
		w.route(nth(n), joined(fmt.Sprint("up", n/5)))
	}
	w.run(time.Second, nil)
	w.expect(t, "MAJOR STREAM_SILENT: 1000 streams, from 200 interfaces, are silent")
}

func TestEquipmentAndTables(t *testing.T) {
	w := newWorld(health.Profile{})
	w.link(false) // for less than a period
	w.link(true)
	w.run(time.Second, nil)
	w.expect(t, "MAJOR INTERFACE_DOWN: the interface up is down", "MAJOR NEIGHBOR_DOWN: the PIM neighbour 192.0.2.9 on up is down")
	w.link(false)
	w.run(2*time.Minute, nil)
	w.expect(t, "MAJOR INTERFACE_DOWN: the interface up is down")
	w.link(true)

	member := func(p lacp.PortState) {
		state := &aggregate.State{}
		p.Name = "e0"
		state.Ports = []lacp.PortState{p}
		w.Observe(w.now, &router.Report{Aggregates: []engine.Change[string, aggregate.State]{{Key: "lag0", State: state}}})
	}
	member(lacp.PortState{Receive: lacp.Current, Selection: lacp.Selected})
	w.run(4*time.Second, nil)
	w.expect(t)
	member(lacp.PortState{Receive: lacp.Current, Selection: lacp.Selected, Mux: lacp.Distributing})
	member(lacp.PortState{Receive: lacp.PortDisabled})
	w.run(health.Period, nil)
	w.expect(t, "MINOR MEMBER_DOWN: the member e0 of lag0 is down: it has no carrier")
	w.Observe(w.now, &router.Report{Aggregates: []engine.Change[string, aggregate.State]{{Key: "lag0"}}})

	for _, c := range []struct{ used, alarms int }{{89, 0}, {90, 1}, {85, 1}, {84, 0}, {89, 0}} {
		w.occupancy = forwarding.Occupancy{Table: "things", Used: c.used, Limit: 100}
		w.run(4*time.Second, nil)
		if len(w.alarms) != c.alarms {
			t.Errorf("at %d: %v", c.used, w.alarms)
		}
	}
}

func TestPortalsAndTheDaemonsOwnFaults(t *testing.T) {
	w := newWorld(health.Profile{})
	portal := func(s drcp.State) {
		state := &aggregate.State{}
		state.Portal = &s
		w.Observe(w.now, &router.Report{Aggregates: []engine.Change[string, aggregate.State]{{Key: "lag0", State: state}}})
	}
	portal(drcp.State{Status: drcp.Forming})
	w.run(4*time.Second, nil)
	w.expect(t)
	portal(drcp.State{Status: drcp.Formed})
	portal(drcp.State{Status: drcp.Isolated, Problems: []string{"the IPL is down"}})
	key := fault.Key{Step: fault.Listen, Subject: ":9339"}
	w.SetFault(key, &fault.Fault{Cause: "it is taken"})
	w.run(health.Period, nil)
	w.expect(t, "MAJOR DAEMON_FAULT: the daemon has a fault: cannot listen: :9339: it is taken", "MAJOR PORTAL_DEGRADED: the portal of lag0 is not whole: the IPL is down")
	portal(drcp.State{Status: drcp.Formed})
	w.SetFault(key, nil)
	w.run(4*time.Second, nil)
	w.expect(t)
}
