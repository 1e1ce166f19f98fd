package pim

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/dense"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
)

// The macros of RFC 7761 §4.1.5. Each says whether one interface is in the macro's set.

// parent returns the (*,G) state on the same interface, or nil.
func (d *downstream) parent() *downstream {
	if p := d.route.parent(); p != nil {
		return p.on(d.iface)
	}
	return nil
}

func (d *downstream) dense() bool { return d.route.denseOn(d.iface) }

// joined is joins(*,G) or joins(S,G).
func (d *downstream) joined() bool { return d.join.State() != joinprune.NoInfo }

// pruned is prunes(S,G,rpt), or prunes(S,G) in dense mode.
func (d *downstream) pruned() bool { return d.rpt.Pruned() || d.prune.State() == dense.Pruned }

// inherits reports whether the source may go to those who have asked for any.
func inherits(d *downstream) bool { return !barred(d) && !d.route.cutOff() }

// joinedAsAny is joins(*,G) (-) prunes(S,G,rpt).
func (d *downstream) joinedAsAny() bool {
	all := d.parent()
	return all != nil && all.joined() && !d.pruned() && d.iface.settings.JoinSources.Admits(d.route.source()) && inherits(d)
}

// flooded is pim_nbrs (-) prunes(S,G), of RFC 3973 §4.1.3.
func (d *downstream) flooded() bool {
	return d.route.flood != nil && d.route.forwardsUnasked(d.iface) && !d.pruned()
}

// included is local_receiver_include, of the route itself.
func (d *downstream) included() bool {
	return (d.want == engine.Wanted || d.sourceListeners) && !barred(d)
}

// includedAsAny is local_receiver_include(*,G) (-) local_receiver_exclude(S,G).
func (d *downstream) includedAsAny() bool {
	all := d.parent()
	return all != nil && all.want == engine.Wanted && d.want != engine.Unwanted && d.iface.settings.Sources.Admits(d.route.source()) && inherits(d)
}

func (d *downstream) hasListeners() bool { return d.included() || d.includedAsAny() }

// responsible reports whether it is for us to forward to the link's listeners: as its DR,
// as the Assert winner or as its DF. In dense mode every router is, until it loses an Assert.
func (d *downstream) responsible() bool {
	r := d.route
	if r.mode == Bidir {
		return r.wildcard && r.tib().rpas.isDF(r.root.addr, d.iface)
	}
	return d.iface.isDR || d.assert.State() == assert.Winner || d.dense()
}

// requested is joins (+) pim_include, of the route itself, less what QoS refuses.
func (d *downstream) requested() bool {
	if d.route.mode == Bidir {
		return (d.joined() || d.included()) && d.responsible() && !d.refused()
	}
	if (d.joined() && !joinsCutOffSource(d) || d.flooded() || d.included() && d.responsible()) && !d.refused() {
		return true
	}
	// Beyond the RFC, the winner for an active source serves the listeners to any source too.
	// If it were there only for the RP's Join, the loser's Prune would end that Join, and so
	// the Assert, and the two would take turns for ever.
	return d.assert.State() == assert.Winner && d.route.flow != nil && d.includedAsAny()
}

// requestedAsAny is inherited_olist(S,G,rpt), before any (S,G) Assert.
func (d *downstream) requestedAsAny() bool {
	all := d.parent()
	if all == nil || d.route.mode == Bidir || all.lostAssert() || all.refused() {
		return false
	}
	return d.joinedAsAny() || all.responsible() && d.includedAsAny()
}

// lostAssert is lost_assert.
func (d *downstream) lostAssert() bool {
	return d.assert.State() == assert.Loser && d.iface != d.route.hop.iface && d.assert.Winner().Beats(d.AssertMetric())
}

// inImmediateOlist is immediate_olist.
func (d *downstream) inImmediateOlist() bool { return d.requested() && !d.lostAssert() }

// inRPTOlist is inherited_olist(S,G,rpt).
func (d *downstream) inRPTOlist() bool {
	return d.requestedAsAny() && (d.assert.State() != assert.Loser || d.route.takesFrom(d.iface))
}

// inInheritedOlist is inherited_olist(S,G).
func (d *downstream) inInheritedOlist() bool {
	return (d.requested() || d.inRPTOlist()) && !d.lostAssert()
}

// These three are the lists above for the upstream machines, which join for a backup too.

func needsImmediate(d *downstream) bool { return d.inImmediateOlist() || d.backsUp() }
func needsRPT(d *downstream) bool       { return d.inRPTOlist() || d.backsUpAsAny() }
func needsInherited(d *downstream) bool {
	return d.inInheritedOlist() || d.backsUp() || d.backsUpAsAny()
}

// towardsRP reports whether the interface carries a bidirectional group's packets to its RP.
func (d *downstream) towardsRP() bool { return d.route.bidirectional() && d.iface == d.route.hop.iface }

// forwards reports whether the interface is in the forwarding entry. One list serves both
// trees, since a merge lets only one copy of a packet through. The dataplane sends no
// packet back out where it came in.
func (d *downstream) forwards() bool {
	if d.towardsRP() {
		return !d.refused()
	}
	if !d.inInheritedOlist() {
		return false
	}
	in, s := d.route.inputs()
	switch {
	case s == nil:
		return d.iface != in.iface
	case d.iface == s.second.iface && s.machine.Undelivered():
		return true // until the new path delivers, this link still depends on us
	case d.iface == s.second.iface, d.iface == in.iface:
		// A neighbour that is reversing the link with us needs what comes by the other path.
		return d.joined() || d.joinedAsAny() && s.machine.Phase() != forwarding.Live
	default:
		return true
	}
}
