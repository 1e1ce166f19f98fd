package sim_test

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// A standardRouter is RFC 3376 §6 for one group. It shares no logic with the engines.
type standardRouter struct {
	*sim.Probe

	group      netip.Addr
	exclude    bool
	groupTimer engine.Instant
	timers     map[netip.Addr]engine.Instant // one that has run out marks an excluded source
}

func newStandardRouter(n *sim.Network, name string, group netip.Addr) *standardRouter {
	r := &standardRouter{Probe: n.Probe(name), group: group, timers: map[netip.Addr]engine.Instant{}}
	r.Hear = func(m wire.Message) {
		report, _ := m.(wire.Report)
		for _, record := range report.Records {
			if record.Group == group {
				r.apply(record.Type, record.Sources)
			}
		}
	}
	r.After(0, r.generalQuery)
	return r
}

func (r *standardRouter) generalQuery() {
	r.Send(wire.Query{Version: wire.V3, Group: r.Family.Zero(), MaxResponse: 10 * time.Second, Robustness: 2, Interval: 125 * time.Second})
	r.After(125*time.Second, r.generalQuery)
}

// expire is §6.3 and §6.5.
func (r *standardRouter) expire() {
	r.exclude = r.exclude && r.groupTimer > r.Now()
	if !r.exclude {
		maps.DeleteFunc(r.timers, func(_ netip.Addr, at engine.Instant) bool { return at <= r.Now() })
	}
}

func (r *standardRouter) forwards(source netip.Addr) bool {
	r.expire()
	at, listed := r.timers[source]
	return at > r.Now() || r.exclude && !listed
}

// apply is the tables of §6.4. It skips the types that they lack.
func (r *standardRouter) apply(kind wire.RecordType, b []netip.Addr) {
	r.expire()
	refreshed := r.Now().Add(membershipInterval)
	add := func(at engine.Instant) {
		for _, s := range b {
			if _, listed := r.timers[s]; !listed {
				r.timers[s] = at
			}
		}
	}
	switch kind {
	case wire.IsInclude, wire.Allow, wire.ToInclude:
		for _, s := range b {
			r.timers[s] = refreshed
		}
		if kind == wire.ToInclude {
			r.querySources(slices.DeleteFunc(addrset.Keys(r.timers), func(s netip.Addr) bool { return slices.Contains(b, s) }))
			r.queryGroup()
		}
	case wire.Block:
		if r.exclude {
			add(r.groupTimer)
		}
		r.querySources(b)
	case wire.IsExclude, wire.ToExclude:
		switch {
		case !r.exclude:
			add(0)
		case kind == wire.IsExclude:
			add(refreshed)
		default:
			add(r.groupTimer)
		}
		maps.DeleteFunc(r.timers, func(s netip.Addr, _ engine.Instant) bool { return !slices.Contains(b, s) })
		r.exclude, r.groupTimer = true, refreshed
		if kind == wire.ToExclude {
			r.querySources(b)
		}
	default:
	}
}

func (r *standardRouter) querySources(sources []netip.Addr) {
	var asked []netip.Addr
	for _, s := range sources {
		if soon := r.Now().Add(lastMemberTime); r.timers[s] > soon {
			r.timers[s], asked = soon, append(asked, s)
		}
	}
	if asked != nil {
		r.query(asked)
	}
}

func (r *standardRouter) queryGroup() {
	if r.exclude {
		r.groupTimer = min(r.groupTimer, r.Now().Add(lastMemberTime))
		r.query(nil)
	}
}

func (r *standardRouter) query(sources []netip.Addr) {
	send := func() {
		r.Send(wire.Query{Version: wire.V3, Group: r.group, Sources: sources, MaxResponse: time.Second, Robustness: 2})
	}
	send()
	r.After(time.Second, send)
}

// Two standard routers have a LAN each: one of COMPATIBLE hosts, and one of their
// standard twins. Both forward all that is wanted, always. They forward no more
// once a lone host's queries are over, or else once their timers have run out.
func TestAStandardRouterTakesACompatibleHostForAStandardOne(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		n := drawNetwork(t)
		group := n.Group(false, 1)
		sources := []netip.Addr{n.Loopback(1), n.Loopback(2), n.Loopback(3)}
		ours, theirs := newStandardRouter(n, "ours", group), newStandardRouter(n, "theirs", group)
		var duals, twins []*sim.Host
		dualLAN, twinLAN := []sim.Node{ours.Probe}, []sim.Node{theirs.Probe}
		for range rapid.IntRange(1, 3).Draw(t, "hosts") {
			duals, twins = append(duals, n.Host("dual")), append(twins, n.Host("twin"))
			dualLAN, twinLAN = append(dualLAN, duals[len(duals)-1]), append(twinLAN, twins[len(twins)-1])
		}
		n.Link("dual", dualLAN...)
		n.Link("twin", twinLAN...)
		for _, h := range duals {
			h.Speak(host.DefaultConfig())
		}

		run := func(d time.Duration, exact bool) {
			n.Run(transit)
			for end := n.Now().Add(d); ; n.Run(min(end.Sub(n.Now()), 100*time.Millisecond)) {
				for _, s := range sources {
					wanted := slices.ContainsFunc(twins, func(h *sim.Host) bool { return h.Filters[group].Wants(s) })
					if wanted && !ours.forwards(s) || exact && n.Now() == end && ours.forwards(s) != theirs.forwards(s) {
						t.Fatalf("at %v, of %v: wanted %v, forwarded %v, and for the twins %v", n.Now().Sub(0), s, wanted, ours.forwards(s), theirs.forwards(s))
					}
				}
				if n.Now() == end {
					return
				}
			}
		}
		for range rapid.IntRange(1, 10).Draw(t, "steps") {
			at, socket := rapid.IntRange(0, len(duals)-1).Draw(t, "host"), host.Socket(rapid.IntRange(1, 2).Draw(t, "socket"))
			duals[at].SetSocket(socket, group, drawListen(t, duals[at].Socket(socket, group), sources))
			twins[at].Listen(group, duals[at].Filters[group])
			pause := drawPause(t)
			run(pause, len(duals) == 1 && pause > lastMemberTime)
		}
		run(2*membershipInterval, true)
	})
}
