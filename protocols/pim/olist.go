package pim

import "github.com/coppice-net/coppice/protocols/engine"

// The macros of RFC 7761 §4.1.5, one interface at a time.

// parent returns the (*,G) branch on the same interface, or nil.
func (b *branch) parent() *branch { return b.route.parent().find(b.iface) }

// listened reports whether listeners want the channel, by name or as any source.
func (b *branch) listened() bool { return b.wanted() || b.listenedAsAny() }

func (b *branch) wanted() bool { return b.want == engine.Wanted || b.named }

func (b *branch) listenedAsAny() bool {
	all := b.parent()
	return all != nil && all.want == engine.Wanted && b.want != engine.Unwanted && b.iface.settings.Sources.Admits(b.route.source())
}

// joinedAsAny is joins(*,G) (-) prunes(S,G,rpt).
func (b *branch) joinedAsAny() bool {
	all := b.parent()
	return all != nil && all.joined && !b.pruned() && b.iface.settings.JoinSources.Admits(b.route.source())
}

// serves reports whether it is for us to forward to the listeners.
func (b *branch) serves() bool {
	if r := b.route; r.mode == Bidir {
		return r.wildcard && r.origin.rendezvous[r.origin.addr].forwardsOn(b.iface)
	}
	return b.iface.isDR() || b.role() == AssertWinner || b.dense()
}

// asked is joins (+) pim_include, of the branch's own route. Beyond the RFC, the
// winner of an active source serves listeners to any source too. If it were there
// only for the RP's Join, the loser's Prune would end that Join, and so the Assert,
// and the two would take turns for ever.
func (b *branch) asked() bool {
	if b.route.mode == Bidir {
		return (b.joined || b.wanted()) && b.serves() && !b.refused()
	}
	return (b.joined || b.flooded() || b.wanted() && b.serves()) && !b.refused() || b.role() == AssertWinner && b.route.flow != nil && b.listenedAsAny()
}

// inherits is inherited_olist(S,G,rpt), before any (S,G) Assert.
func (b *branch) inherits() bool {
	all := b.parent()
	return all != nil && b.route.mode != Bidir && !all.lostAssert() && !all.refused() && (b.joinedAsAny() || all.serves() && b.listenedAsAny())
}

// needed reports whether we would forward but for this route's Assert.
func (b *branch) needed() bool { return b.asked() || b.inherits() }

// immediate is immediate_olist.
func (b *branch) immediate() bool { return b.asked() && !b.lostAssert() }

// onSharedTree is inherited_olist(S,G,rpt).
func (b *branch) onSharedTree() bool {
	return b.inherits() && (b.role() != AssertLoser || b.route.takesFrom(b.iface))
}

// inherited is inherited_olist(S,G).
func (b *branch) inherited() bool { return (b.asked() || b.onSharedTree()) && !b.lostAssert() }

// forwards uses the one list whichever tree a packet came by, since a merge lets
// only one of its copies through. No packet goes back out where it came in.
func (b *branch) forwards() bool {
	in, h := b.route.inputs()
	switch {
	case b.rootward():
		return !b.refused()
	case !b.inherited():
		return false
	case h == nil:
		return b.iface != in.iface
	case b.iface == h.other.iface && pending(h.phase):
		return true // until the new path delivers, this link still depends on us
	case b.iface == h.other.iface, b.iface == in.iface:
		// A neighbour that is reversing the link with us needs what comes by the other path.
		return b.joined || b.joinedAsAny() && h.phase != Live
	}
	return true
}

func (b *branch) empty() bool {
	return b.want == engine.Indifferent && !b.joined && b.assert == nil && b.pruning == nil && !b.named && !b.route.stands(b.iface)
}
