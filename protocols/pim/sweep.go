package pim

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
	"github.com/coppice-net/coppice/protocols/pim/internal/anycast"
)

// A sweeper marks routes for review, a slice of them in each turn. Each of its methods
// names one set of routes, which may hold millions. A small router never notices, since
// the first slice is taken before the event ends.
type sweeper struct {
	tib   *tib
	queue sweep.Queue[sweepKey]

	slice  int // the steps of one turn
	budget int // those that are left in this one

	epoch epoch // of the latest event that routes may have to catch up with
	done  epoch // every route has caught up with this one
}

// A sweepKey names a set of routes by its kind, and by one of the other fields.
type sweepKey struct {
	kind   sweepKind
	iface  *iface
	root   *root
	groups netip.Prefix
	peer   anycast.Peer
}

type sweepKind uint8

const (
	ofRoot sweepKind = iota
	ofGroups
	ofAnySourceGroups
	ofSources
	ofFloods
	ofDownstream
	ofUpstream
	ofJoins
	ofSecondPaths
	ofNextHops
	ofConnectedSources
	ofActiveSources
	ofRefusals
)

// fewSources is how many sources are always reviewed together with their (*,G) route.
const fewSources = 8

func newSweeper(t *tib) sweeper { return sweeper{tib: t, slice: timer.Burst, budget: timer.Burst} }

func (s *sweeper) pending() bool { return s.queue.Pending() }

// concern reports whether some routes have yet to hear of an interface's last change.
func (s *sweeper) concern(i *iface) bool {
	return s.queue.Has(sweepKey{kind: ofDownstream, iface: i}) ||
		s.queue.Has(sweepKey{kind: ofUpstream, iface: i}) ||
		s.queue.Has(sweepKey{kind: ofSecondPaths, iface: i})
}

// run takes the steps that are left in this turn.
func (s *sweeper) run() {
	for s.budget > 0 && s.queue.Pending() {
		s.budget--
		s.queue.Step()
	}
}

func (s *sweeper) nextTurn() { s.budget = s.slice }

func (s *sweeper) noteIfDone() {
	if !s.pending() {
		s.done = s.epoch
	}
}

func (s *sweeper) nextEpoch() epoch {
	s.epoch++
	return s.epoch
}

// add queues a sweep of routes. It calls begin just before the first step.
func (s *sweeper) add(key sweepKey, begin func() sweep.Cursor[*route]) {
	s.queue.Add(key, func() sweep.Step { return sweep.Each(begin(), s.visit) })
}

func (s *sweeper) visit(r *route) {
	if r.wildcard {
		s.budget -= min(len(r.sources()), fewSources)
	}
	r.mark()
}

// root sweeps the routes towards one source or RP. Until its turn each keeps to its old
// path, as if the unicast route had changed a little later. So none has to catch up.
func (s *sweeper) root(r *root) {
	if r.len() > 0 {
		s.add(sweepKey{kind: ofRoot, root: r}, r.cursor)
	}
}

// sources marks a group's (S,G) routes, at once if this turn has room for them.
func (s *sweeper) sources(group netip.Addr) {
	routes := s.tib.groups.Get(group)
	if len(routes) > 0 && routes[0].wildcard {
		routes = routes[1:]
	}
	if len(routes) > max(s.budget, fewSources) {
		key := sweepKey{kind: ofSources, groups: netip.PrefixFrom(group, group.BitLen())}
		s.add(key, func() sweep.Cursor[*route] { return s.routesAfter(inet.AnySource(group)) })
		return
	}
	s.budget -= len(routes)
	for _, r := range routes {
		r.mark()
	}
}

// floods sweeps the (S,G) routes of dense mode.
func (s *sweeper) floods() {
	if s.tib.floods.Len() == 0 {
		return
	}
	s.nextEpoch()
	s.queue.Add(sweepKey{kind: ofFloods}, func() sweep.Step {
		return sweep.Each(s.tib.floods.Cursor(), func(f *flood) { s.visit(f.route) })
	})
}

// downstream sweeps the routes that have state on an interface.
func (s *sweeper) downstream(i *iface) {
	if i.downstream.Len() == 0 {
		return
	}
	s.nextEpoch()
	s.queue.Add(sweepKey{kind: ofDownstream, iface: i}, func() sweep.Step {
		return sweep.Each(i.downstream.Cursor(), func(d *downstream) { s.visit(d.route) })
	})
}

// upstream sweeps the routes that may have joined through an interface.
func (s *sweeper) upstream(i *iface) {
	if s.tib.routes == 0 {
		return
	}
	s.nextEpoch()
	s.add(sweepKey{kind: ofUpstream, iface: i}, func() sweep.Cursor[*route] { return s.routesVia(i) })
	s.secondPaths(i)
}

// joins is [sweeper.upstream] for Joins that must be repeated, which takes no review.
func (s *sweeper) joins(i *iface) {
	if s.tib.routes == 0 {
		return
	}
	s.queue.Add(sweepKey{kind: ofJoins, iface: i}, func() sweep.Step {
		return sweep.Each(s.routesVia(i), func(r *route) {
			since, _ := s.missed(r.epoch)
			s.tib.hastenJoins(r, since)
		})
	})
	s.secondPaths(i)
}

func (s *sweeper) routesVia(i *iface) sweep.Cursor[*route] {
	return sweep.Flatten(s.tib.roots.via(i), (*root).cursor)
}

// secondPaths sweeps the routes that may use an interface although their unicast route
// does not: those that are switching, and those whose configured spare it is.
func (s *sweeper) secondPaths(i *iface) {
	for _, policy := range s.tib.config.LiveLive {
		if policy.Spare.Interface == i.link.Name {
			s.groups(policy.Groups)
		}
	}
	s.tib.legs.markSparesOn(i)
	if s.tib.switching.Len() == 0 {
		return
	}
	s.queue.Add(sweepKey{kind: ofSecondPaths, iface: i}, func() sweep.Step {
		return sweep.Each(s.tib.switching.Cursor(), func(p *pathSwitch) {
			if p.second.iface == i || p.route.hop.iface == i {
				s.visit(p.route)
			}
		})
	})
}

// nextHops finds the RPF neighbours on an interface again, and sweeps the routes of each
// root whose hops have changed.
func (s *sweeper) nextHops(i *iface) {
	s.nextEpoch()
	s.eachRoot(ofNextHops, i, func(r *root) {
		r.refresh()
		// An RP on the link may itself be the neighbour that came or went.
		if r.wildcards > 0 && r.connected() {
			s.root(r)
		}
	})
	s.secondPaths(i)
}

// connectedSources sweeps the routes of the sources that are on an interface's link.
func (s *sweeper) connectedSources(i *iface) {
	s.eachRoot(ofConnectedSources, i, func(r *root) {
		if r.connected() {
			s.root(r)
		}
	})
}

func (s *sweeper) eachRoot(kind sweepKind, i *iface, visit func(*root)) {
	if len(s.tib.roots.byAddr) > 0 {
		s.queue.Add(sweepKey{kind: kind, iface: i}, func() sweep.Step { return sweep.Each(s.tib.roots.via(i), visit) })
	}
}
