package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
)

// The RFC's machines have events such as "JoinDesired(S,G) -> True", which follow from a
// change of some macro. Here an event only marks the routes that it has edited. A review
// then evaluates each route's macros afresh, and makes the transitions that they call for.

// review ends an event. It takes as much of the sweeps as this turn still allows.
func (t *tib) review() {
	if t.reachability.stale {
		t.reachability.review()
	}
	if t.rpas.stale {
		t.rpas.review()
	}
	t.sweeps.run()
	for len(t.marked) > 0 {
		t.reviewMarked()
		t.sweeps.run()
	}
	t.sweeps.noteIfDone()
}

// reviewMarked takes (*,G) routes first, since their sources inherit from them.
func (t *tib) reviewMarked() {
	for len(t.marked) > 0 {
		for at := 0; at < len(t.marked); at++ { //nolint:intrange // a route may mark others
			t.marked[at].prepare()
		}
		prepared := t.marked
		for _, r := range prepared {
			if r.wildcard {
				r.review()
			}
		}
		for _, r := range prepared {
			if !r.wildcard {
				r.review()
			}
		}
		t.marked = slices.Delete(t.marked, 0, len(prepared))
	}
	t.marked = slots.Reuse(t.marked)
}

// markGroup marks all the routes of a group.
func (t *tib) markGroup(group netip.Addr) {
	if routes := t.groups.Get(group); len(routes) > 0 && routes[0].wildcard {
		routes[0].mark()
	}
	t.sweeps.sources(group)
}

// prepare is the part of a review that may mark other routes.
func (r *route) prepare() {
	t := r.tib()
	t.catchUp(r)
	r.followMode()
	if r.wildcard && r.mode != Bidir {
		t.legs.obtainFirsts(r)
		t.sweeps.sources(r.group)
	}
}

// followMode drops what does not survive a change between sparse, dense and bidirectional.
func (r *route) followMode() {
	t := r.tib()
	if mode := t.modeOf(r.group); mode != r.mode {
		r.endFlood()
		r.endSwitch()
		r.mode = mode
		r.sptBit = !r.wildcard
		r.inUse = false
		for _, d := range r.downstream {
			d.leaveMode()
		}
		r.upstream.Override(r.upstreamActions(), 0)
		if mode == Dense && !r.wildcard {
			r.flood = newFlood(r)
		}
	}
	if r.dormant() { // its listeners are served by (*,G)
		t.obtain(inet.AnySource(r.group)).mark()
	}
}

func (r *route) review() {
	previousHop, previousRoot := r.hop, r.root.addr
	if r.wildcard {
		r.followRP()
	} else {
		r.followTranslation()
	}
	for _, d := range r.downstream {
		d.reviewPrunes()
	}
	r.reviewUnasked()
	reviewReservations(r)
	if r.flow != nil {
		r.flow.review()
	}

	// The incoming interface decides the Asserts, and the end of one may change it.
	incoming := incomingSelector{r}
	incoming.review()
	if reviewAsserts(r, previousHop.iface) {
		incoming.review()
	}
	reviewBackups(r)
	if r.hop != previousHop {
		r.reviewUnasked()
	}
	reviewReservations(r) // an Assert may have ended

	r.reviewUpstream(previousHop, previousRoot)
	if r.flow != nil {
		r.flow.reviewRegister()
	}
	if r.flood != nil {
		r.flood.review()
	}

	reviewAnnouncement(r)
	r.tib().msdp.review(r)
	r.dropEmptyInterfaces()
	gone := len(r.downstream) == 0 && r.flow == nil && !r.tib().legs.keeps(r)
	r.reviewRPTUpstream(gone)
	if gone {
		r.tib().delete(r)
	}
	r.tib().legs.review(r)
	r.marked = false
	r.touch()
}

// followRP moves a (*,G) route to the root of its present RP.
func (r *route) followRP() {
	t := r.tib()
	rp := t.rootOfGroup(r.group)
	if rp != r.root.addr {
		r.root.remove(r)
		t.roots.obtain(rp).add(r)
	}
}

// reviewUnasked gives a route the interfaces on which it forwards although nobody has
// asked. They last for as long as the route is in use.
func (r *route) reviewUnasked() {
	if r.flood == nil && !r.bidirectional() {
		return
	}
	if r.bidirectional() {
		gatherSourceListeners(r)
		r.hop = r.tib().rpas.rpfDF(r.root.addr)
	}
	r.inUse = r.flow != nil || slices.ContainsFunc(r.downstream, func(d *downstream) bool {
		return d.want != engine.Indifferent || d.sourceListeners || d.join.State() != joinprune.NoInfo
	})
	for _, i := range r.tib().interfaces.byName {
		if r.forwardsUnasked(i) {
			r.obtainOn(i)
		}
	}
}

// forwardsUnasked holds in dense mode for each downstream link with a neighbour, and in a
// bidirectional group for the link towards the RP.
func (r *route) forwardsUnasked(i *iface) bool {
	switch {
	case !r.inUse:
		return false
	case r.bidirectional():
		return i == r.hop.iface
	default:
		return r.denseOn(i) && i != r.hop.iface && len(i.peers) > 0 && !i.removed && i.admitsJoin(r.channel())
	}
}

func (r *route) dropEmptyInterfaces() {
	r.downstream = slices.DeleteFunc(r.downstream, func(d *downstream) bool {
		empty := d.empty()
		if empty {
			d.iface.downstream.Remove(d)
		}
		return empty
	})
}
