package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
)

// Where a route takes its packets from: which tree (RFC 7761 §4.2.1, §4.2.2),
// and which hop. handover.go moves it from one to the next.

// inputs returns the way in, and the handover that adds a second, if any.
func (r *route) inputs() (hop, *handover) {
	if !r.shared {
		return r.hop, r.handover
	}
	in, _ := r.sharedHop()
	if p := r.parent(); p != nil && r.handover == nil {
		return in, p.handover
	}
	return in, r.handover
}

func (r *route) takesFrom(i *iface) bool {
	in, h := r.inputs()
	return i == in.iface || h != nil && i == h.other.iface
}

// sharedHop returns where the shared tree would bring a source in.
func (r *route) sharedHop() (hop, bool) {
	e := r.origin.Engine
	if p := r.parent(); p != nil && p.upstream.any() {
		return p.hop, true
	}
	if e.own[e.rpOf(r.group)] {
		return hop{iface: e.tunnel}, true
	}
	return hop{}, false
}

func (r *route) steer() {
	if r.mode == Bidir { // the elections decide
		return
	}
	best := r.origin.choose(r.group, nil)
	if r.wildcard && best.direct { // an RP on the link is a neighbour like any other
		best = hop{iface: best.iface, neighbor: best.iface.neighborAt(r.origin.addr)}
	}
	if r.wildcard || !r.steerOnSharedTree(best) {
		r.follow(best)
	}
}

// steerOnSharedTree reports whether the source was on the shared tree, or now is.
func (r *route) steerOnSharedTree(best hop) bool {
	shared, available := r.sharedHop()
	if !available || best.direct || r.origin.path.Local {
		if r.shared {
			r.endHandover()
			r.shared, r.hop = false, best
		}
		return false
	}
	desired := r.joinDesired()
	if !r.shared {
		if desired && r.upstream.any() && (best.leadsOn() || r.hop.alive()) {
			return false
		}
		r.endHandover()
		r.shared = true
	}
	moved := r.hop != best
	r.hop = best
	switch {
	case !desired || !best.leadsOn():
		r.endHandover()
	case best.iface == shared.iface:
		// Two neighbours on one link settle it by an Assert.
		r.endHandover()
		b := r.find(best.iface)
		r.shared = r.rpfNeighbor(best) != r.parent().rpfNeighbor(shared) && r.anyView((*branch).onSharedTree) && (b == nil || b.role() != AssertLoser)
	case r.flow == nil && shared.iface != r.origin.tunnel && r.named():
		// The shared tree has brought nothing of it, so there is nothing to hand over.
		r.endHandover()
		r.shared = false
	case r.handover == nil || moved:
		r.beginHandover(best, false)
	}
	return true
}

// named reports whether a listener that we serve has asked for the source by its address.
func (r *route) named() bool {
	return slices.ContainsFunc(r.branches, func(b *branch) bool { return b.want == engine.Wanted && b.serves() && b.immediate() })
}

// follow moves towards the best hop on the route's own tree.
func (r *route) follow(best hop) {
	h, sameLink := r.handover, best.iface == r.hop.iface
	switch {
	case h == nil:
		r.followAfresh(best)
	case !r.joinDesired(), r.origin.path.Local, !r.hop.alive() && (!joinsBoth(h.phase) || !h.other.alive()):
		r.endHandover()
		r.hop = best
		r.followAfresh(best)
	case !r.hop.alive():
		r.cutOver()
	case h.phase == Filtering: // it is brief, and there is room for only two paths
	case h.live:
		r.followLive(best)
	case sameLink:
		r.cancelHandover(best)
	case best == h.other, h.phase == Draining && h.other.alive():
	case h.phase == Draining:
		r.cancelHandover(best)
	default:
		r.beginHandover(best, false)
	}
}

func (r *route) followAfresh(best hop) {
	worthKeeping := r.origin.config.MakeBeforeBreak && r.hop.alive() && (r.hop.direct || r.upstream.any())
	// The routers on one link cannot be told apart. The old one goes on for the
	// Prune's override time, and an Assert ends the overlap.
	if best.iface != r.hop.iface && worthKeeping && !r.origin.path.Local && r.joinDesired() {
		r.beginHandover(best, false)
		return
	}
	r.hop = best
	if spare := r.spare(best); spare.leadsOn() {
		r.beginHandover(spare, true)
	}
}

func (r *route) followLive(best hop) {
	switch h, spare := r.handover, r.spare(best); {
	case best == r.hop && spare == h.other:
	case h.phase != Live || best != h.other:
		r.cancelHandover(best)
	case spare == r.hop:
		r.hop, h.other = h.other, r.hop
	default:
		h.live = false
		r.await()
	}
}

// spare returns the second branch of a live-live group, or the zero hop.
func (r *route) spare(best hop) hop {
	o := r.origin
	policy := longestMatch(o.config.LiveLive, r.group, func(p LivePolicy) netip.Prefix { return p.Groups })
	if !policy.Groups.IsValid() || best.neighbor == nil || !r.joinDesired() {
		return hop{}
	}
	if i := o.ifaces[policy.Spare.Interface]; i != nil && i != best.iface && i.link.Up() {
		if policy.Spare.Gateway.IsValid() {
			return hop{iface: i, neighbor: i.neighborAt(policy.Spare.Gateway)}
		}
		return hop{iface: i, neighbor: i.soleNeighbor()}
	}
	return o.choose(r.group, best.iface)
}
