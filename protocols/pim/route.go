package pim

import (
	"iter"
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// A route is (*,G), or (S,G) together with (S,G,rpt). Whoever edits it calls unsettle.
type route struct {
	origin   *origin // the source, or the RP
	group    netip.Addr
	branches []*branch // sorted by interface
	since    engine.Instant

	hop       hop // towards the origin
	upstream  upstream
	handover  *handover // while a second path is in play
	flow      *flow     // while the source is heard from
	flood     *flood    // in dense mode
	extension *extension

	published *RouteState
	slot      slots.Slot // in the origin

	mode     Mode
	held     bool // see reviewStanding
	wildcard bool
	shared   bool    // the source still comes down the shared tree: the SPT bit is clear
	flowing  bool    // it has been seen to carry data
	pruned   [2]bool // from the shared tree, at each neighbour that (*,G) has joined

	unsettled, changed, deleted bool

	// Most routes have one branch, and a group to themselves. The collector's work goes by objects.
	inline struct {
		branch   branch
		branches [1]*branch
		group    [1]*route
	}
}

// A branch is a route's state on one interface.
type branch struct {
	route *route
	iface *iface

	expiry       timer.Timer
	prunePending *timer.Timer
	pruning      *pruning
	assert       *assert

	slot   slots.Slot // in the interface
	want   engine.Want
	joined bool // in the state Join or Prune-Pending
	named  bool // listeners want some source of a bidirectional group
}

func (r *route) Slot() *slots.Slot  { return &r.slot }
func (b *branch) Slot() *slots.Slot { return &b.slot }

func (r *route) source() netip.Addr {
	if r.wildcard {
		return r.origin.family.Zero()
	}
	return r.origin.addr
}

func (r *route) channel() inet.Channel { return inet.Channel{Source: r.source(), Group: r.group} }

func (e *Engine) search(c inet.Channel) (routes []*route, at int, found bool) {
	routes = e.groups.Get(c.Group)
	at, found = slices.BinarySearchFunc(routes, c.Source, func(r *route, a netip.Addr) int { return r.source().Compare(a) })
	return routes, at, found
}

// find returns the route, or nil.
func (e *Engine) find(c inet.Channel) *route {
	if routes, at, found := e.search(c); found {
		return routes[at]
	}
	return nil
}

// route returns the route, which is new if there was none.
func (e *Engine) route(c inet.Channel) *route {
	routes, at, found := e.search(c)
	if found {
		return routes[at]
	}
	r := &route{origin: e.origin(c.Source), group: c.Group, since: e.clock.Now(), wildcard: c.IsAnySource()}
	if routes == nil {
		routes = r.inline.group[:0]
	}
	e.groups.Set(c.Group, slices.Insert(routes, at, r))
	e.count(r, 1)
	r.origin.routes.Add(r)
	r.hop = r.origin.choose(r.group, nil)
	r.unsettle()
	r.reviewMode()
	return r
}

func (e *Engine) count(r *route, n int) {
	e.routes += n
	if r.wildcard {
		e.wildcards += n
	}
}

// hasRoom reports whether the network may make us create a route.
func (e *Engine) hasRoom(c inet.Channel) bool {
	sources := len(e.groups.Get(c.Group))
	tooManyGroups := sources == 0 && e.config.MaxGroups > 0 && e.groups.Len() >= e.config.MaxGroups
	return e.routes < e.config.MaxRoutes && sources < maxSourcesPerGroup && !tooManyGroups
}

func (r *route) delete() {
	e := r.origin.Engine
	r.keepOctets()
	if routes, at, _ := e.search(r.channel()); len(routes) == 1 {
		e.groups.Delete(r.group)
	} else {
		e.groups.Set(r.group, slices.Delete(routes, at, at+1))
	}
	e.count(r, -1)
	r.deleted = true
	r.endFlood()
	r.endHandover()
	r.origin.routes.Remove(r)
	r.origin.release()
}

func (r *route) search(i *iface) (int, bool) {
	return slices.BinarySearchFunc(r.branches, i.link.Name, func(b *branch, name string) int {
		return strings.Compare(b.iface.link.Name, name)
	})
}

// find returns the branch on an interface. It is nil if that or the route is missing.
func (r *route) find(i *iface) *branch {
	if r != nil && i != nil {
		if at, found := r.search(i); found {
			return r.branches[at]
		}
	}
	return nil
}

// branch returns the branch on an interface, which is new if there was none.
func (r *route) branch(i *iface) *branch {
	at, found := r.search(i)
	if !found {
		b := &r.inline.branch
		if b.route == nil {
			r.branches = r.inline.branches[:0]
		} else {
			b = &branch{}
		}
		b.route, b.iface, r.branches = r, i, slices.Insert(r.branches, at, b)
		i.branches.Add(b)
		r.unsettle()
	}
	return r.branches[at]
}

// parent returns the (*,G) route of an (S,G) route, or nil.
func (r *route) parent() *route {
	if r.origin.wildcards == 0 || r.wildcard {
		return nil
	}
	if routes := r.origin.groups.Get(r.group); len(routes) > 0 && routes[0].wildcard {
		return routes[0]
	}
	return nil
}

// children returns the (S,G) routes of a (*,G) route.
func (r *route) children() []*route { return r.origin.groups.Get(r.group)[1:] }

// views yields, in order, the branches and those that the parent lends. A lent
// one is a blank that is not stored.
func (r *route) views() iter.Seq[*branch] {
	return func(yield func(*branch) bool) {
		own := r.branches
		var lent []*branch
		if p := r.parent(); p != nil {
			lent = p.branches
		}
		for len(own)+len(lent) > 0 {
			var b *branch
			if len(lent) == 0 || len(own) > 0 && own[0].iface.link.Name <= lent[0].iface.link.Name {
				b, own = own[0], own[1:]
			} else {
				b = &branch{route: r, iface: lent[0].iface}
			}
			if len(lent) > 0 && lent[0].iface == b.iface {
				lent = lent[1:]
			}
			if !yield(b) {
				return
			}
		}
	}
}

func (r *route) anyView(holds func(*branch) bool) bool {
	for b := range r.views() {
		if holds(b) {
			return true
		}
	}
	return false
}

func (r *route) unsettle() {
	if r.unsettled {
		return
	}
	e := r.origin.Engine
	r.unsettled = true
	e.unsettled = append(e.unsettled, r)
	if r.wildcard {
		for _, child := range r.children() {
			child.unsettle()
		}
	}
}

// settle ends an event. Sources depend on their (*,G), so that goes first.
func (e *Engine) settle() {
	if e.mappingsStale {
		e.reviewMappings()
	}
	if e.rendezvousStale {
		e.reviewRendezvous()
	}
	for at := 0; at < len(e.unsettled); at++ { //nolint:intrange // a review may add routes
		e.unsettled[at].reviewMode()
	}
	for _, wildcard := range []bool{true, false} {
		for _, r := range e.unsettled {
			if r.wildcard == wildcard {
				r.settle()
			}
		}
	}
	e.unsettled = slots.Reuse(e.unsettled)
}

func (r *route) settle() {
	previous, root := r.hop, r.origin.addr
	if r.wildcard {
		r.followRP()
	}
	for _, b := range r.branches {
		b.reviewPruning()
	}
	r.reviewStanding()
	r.reviewReservations()
	r.reviewFlow()
	// The way in decides the Asserts, and the end of one may change the way in.
	r.steer()
	if r.reviewAsserts(previous.iface) {
		r.steer()
	}
	if r.hop != previous {
		r.reviewStanding()
	}
	r.reviewReservations() // an Assert may have ended
	r.reviewUpstream(previous, root)
	r.reviewRegister()
	if r.flood != nil {
		r.flood.reviewRefresh()
	}

	r.branches = slices.DeleteFunc(r.branches, func(b *branch) bool {
		if b.empty() {
			b.iface.branches.Remove(b)
		}
		return b.empty()
	})
	gone := len(r.branches) == 0 && r.flow == nil
	r.reviewSharedTree(gone)
	if gone {
		r.delete()
	}
	r.unsettled = false
	r.touch()
}

// touch notes that the route has state to publish.
func (r *route) touch() {
	if !r.changed {
		r.changed = true
		r.origin.changedRoutes = append(r.origin.changedRoutes, r)
	}
}
