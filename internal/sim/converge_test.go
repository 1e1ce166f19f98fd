package sim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A world is a connected network with LANs of up to three routers, and hosts on
// some of its links. The first two hosts send.
type world struct {
	*sim.Network

	t       *rapid.T
	routers []*sim.Router
	hosts   []*sim.Host
	links   []*sim.Link
	members map[*sim.Link][]*sim.Router
	homes   map[*sim.Host]*sim.Link
	group   netip.Addr
	ssm     bool
	mode    pim.Mode
}

func drawOne[T any](t *rapid.T, label string, from []T) T {
	return from[rapid.IntRange(0, len(from)-1).Draw(t, label)]
}

// checkEachMode checks a property of worlds.
func checkEachMode(t *testing.T, property func(*rapid.T, *world)) {
	t.Helper()
	t.Parallel()
	for mode, name := range []string{pim.Sparse: "sparse", pim.Dense: "dense", pim.Bidir: "bidir"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rapid.Check(t, func(t *rapid.T) { property(t, drawWorld(t, pim.Mode(mode))) })
		})
	}
}

func drawWorld(t *rapid.T, mode pim.Mode) *world {
	w := &world{Network: drawNetwork(t), t: t, mode: mode, members: map[*sim.Link][]*sim.Router{}, homes: map[*sim.Host]*sim.Link{}}
	w.ssm = mode == pim.Sparse && rapid.IntRange(0, 3).Draw(t, "ssm") == 3
	w.group = w.Group(w.ssm, 1)
	for i := range rapid.IntRange(2, 6).Draw(t, "routers") {
		w.routers = append(w.routers, w.Router(fmt.Sprint("r", i)))
	}
	for i := 1; i < len(w.routers); i++ {
		w.link(false, i, rapid.IntRange(0, i-1).Draw(t, "parent"))
	}
	for range rapid.IntRange(3, 6).Draw(t, "more links") {
		w.link(len(w.hosts) < 3 || rapid.Bool().Draw(t, "host"), rapid.SliceOfN(rapid.IntRange(0, len(w.routers)-1), 1, 3).Draw(t, "members")...)
	}
	all := w.Family.AllGroups()
	rp, sticky := drawOne(t, "rp", w.routers).Loopbacks[0], rapid.Bool().Draw(t, "sticky")
	if mode == pim.Bidir && rapid.Bool().Draw(t, "phantom") {
		rp = drawOne(t, "the RP's link", w.links).Vacant()
	}
	for _, r := range w.routers {
		r.Enable()
		r.Config.PIM.StaticRPs = []pim.StaticRP{{Addr: rp, Groups: []netip.Prefix{all}, Bidir: mode == pim.Bidir}}
		if mode == pim.Dense {
			r.Config.PIM.Dense = inet.Ranges{{Prefix: all}}
		}
		r.Config.PIM.SPT = []pim.SPTPolicy{{Groups: all, Never: rapid.Bool().Draw(t, "never")}}
		for name, settings := range r.Config.PIMInterfaces {
			settings.StickyDR, settings.WaitTime = sticky, 2*time.Second
			r.Config.PIMInterfaces[name] = settings
		}
		r.Start()
	}
	w.hosts[0].Send(w.group)
	w.hosts[1].Send(w.group)
	return w
}

func (w *world) link(withHost bool, members ...int) {
	var nodes []sim.Node
	var routers []*sim.Router
	for _, i := range slices.Compact(slices.Sorted(slices.Values(members))) {
		nodes, routers = append(nodes, w.routers[i]), append(routers, w.routers[i])
	}
	if withHost {
		w.hosts = append(w.hosts, w.Host(fmt.Sprint("h", len(w.hosts))))
		nodes = append(nodes, w.hosts[len(w.hosts)-1])
	}
	l := w.Link(fmt.Sprint("l", len(w.links)), nodes...)
	w.links, w.members[l] = append(w.links, l), routers
	if withHost {
		w.homes[w.hosts[len(w.hosts)-1]] = l
	}
	w.t.Logf("link %s: routers %v, host %v", l.Name, members, withHost)
}

func (w *world) listen() {
	filter := sim.Filter{Exclude: !w.ssm && rapid.Bool().Draw(w.t, "exclude"), Sources: drawSome(w.t, []netip.Addr{w.hosts[0].Addr(), w.hosts[1].Addr()})}
	drawOne(w.t, "listener", w.hosts).Listen(w.group, filter)
}

func (w *world) upset() {
	switch step := rapid.IntRange(0, 8).Draw(w.t, "step"); step {
	case 0:
		drawOne(w.t, "link", w.links).SetUp(rapid.Bool().Draw(w.t, "up"))
	case 1:
		drawOne(w.t, "link", w.links).SetCost(rapid.IntRange(1, 4).Draw(w.t, "cost"))
	case 2:
		drawOne(w.t, "link", w.links).Loss = 0.4
	case 3, 4, 5:
		switch r := drawOne(w.t, "router", w.routers); {
		case !r.Running():
			r.Start()
		case step == 3:
			r.Stop()
		case step == 4:
			r.Kill()
		default:
			r.Crash()
		}
	default:
		w.listen()
	}
}

func (w *world) repair() {
	for _, l := range w.links {
		l.Loss = 0
		l.SetUp(true)
	}
	for _, r := range w.routers {
		r.Start()
	}
}

func (w *world) failf(format string, args ...any) {
	for _, r := range w.routers {
		for c, route := range r.Routes {
			w.t.Logf("%s %v %+v", r.Name, c, *route)
		}
	}
	w.t.Fatalf(format, args...)
}

func (w *world) checkListeners() {
	for _, h := range w.hosts {
		for _, c := range h.Wanted() {
			if tally := h.Tally(c); tally.Received == 0 || tally.Lost > 0 || tally.Duplicated > 0 {
				w.failf("%s, of %v: %+v", h.Name, c, tally)
			}
		}
	}
}

// used reports whether a stream on a link leads to some listener.
func (w *world) used(c inet.Channel, l *sim.Link) bool {
	listens := func(h *sim.Host) bool { return w.homes[h] == l && h.Filters[c.Group].Wants(c.Source) }
	return slices.ContainsFunc(w.hosts, listens) || slices.ContainsFunc(w.members[l], func(r *sim.Router) bool {
		route := r.Routes[c]
		return route != nil && route.Incoming == l.Name && slices.ContainsFunc(w.links, func(next *sim.Link) bool {
			return slices.Contains(route.Outgoing(), next.Name) && w.used(c, next)
		})
	})
}

// joinedOrRootward is the same for a bidirectional group, which is all or nothing.
func (w *world) joinedOrRootward(l *sim.Link) bool {
	return slices.ContainsFunc(w.hosts, func(h *sim.Host) bool {
		filter := h.Filters[w.group]
		return w.homes[h] == l && (filter.Exclude || len(filter.Sources) > 0)
	}) || slices.ContainsFunc(w.members[l], func(r *sim.Router) bool {
		route := r.Routes[inet.AnySource(w.group)]
		return route != nil && route.Incoming == l.Name && (route.Upstream == pim.Joined || w.sendsUp(r))
	})
}

func (w *world) sendsUp(r *sim.Router) bool {
	route := r.Routes[inet.AnySource(w.group)]
	return slices.ContainsFunc(w.links, func(l *sim.Link) bool { return slices.Contains(route.Accepted, l.Name) && len(l.Copies) > 0 })
}

func (w *world) checkLinks() {
	for _, l := range w.links {
		for c := range l.Copies {
			atSource := slices.ContainsFunc(w.hosts, func(h *sim.Host) bool { return w.homes[h] == l && h.Addr() == c.Source })
			if !atSource && (w.mode == pim.Bidir && !w.joinedOrRootward(l) || w.mode != pim.Bidir && !w.used(c, l)) {
				w.failf("%s carries %v for nobody", l.Name, c)
			}
		}
	}
}

// On any topology, after any failures, lost messages and repairs, each listener
// gets one copy of what it wants, and no link carries what nobody does. When all
// have left, no router remembers anything.
func TestTreesConverge(t *testing.T) {
	checkEachMode(t, func(t *rapid.T, w *world) {
		for range rapid.IntRange(1, 12).Draw(t, "steps") {
			w.upset()
			w.Run(drawPause(t))
		}
		w.repair()
		w.Run(10 * time.Minute)
		w.Reset()
		w.Run(4 * time.Minute)
		w.checkListeners()
		w.checkLinks()

		for _, h := range w.hosts {
			h.Listen(w.group, sim.Filter{})
		}
		w.Run(10 * time.Second)
		w.hosts[0].StopSending(w.group)
		w.hosts[1].StopSending(w.group)
		w.Run(30 * time.Minute)
		for _, r := range w.routers {
			if !r.Idle() {
				w.failf("%s still has state", r.Name)
			}
		}
	})
}

// Two forwarders on a link multiply packets. That takes lost messages, or a forwarder
// with no daemon to speak for it; no other fault does.
func TestBidirectionalGroupsMakeNoStorm(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		w := drawWorld(t, pim.Bidir)
		watch := func(d time.Duration) {
			const glance, most = 10 * sim.Period, 200
			for ; d > 0; d -= glance {
				w.Reset()
				w.Run(min(d, glance))
				for _, l := range w.links {
					for c, copies := range l.Copies {
						if copies > most {
							w.failf("%s has carried %d copies of ten packets of %v", l.Name, copies, c)
						}
					}
				}
			}
		}
		for range rapid.IntRange(1, 12).Draw(t, "steps") {
			w.upset()
			for _, l := range w.links {
				l.Loss = 0
			}
			for _, r := range w.routers {
				if !r.Running() {
					r.Crash()
				}
			}
			watch(min(drawPause(t), 20*time.Second))
		}
		w.repair()
		watch(20 * time.Second)
	})
}
