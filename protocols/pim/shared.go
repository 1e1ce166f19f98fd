package pim

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Pruning a source from the shared tree: RFC 7761 §4.5.3, §4.5.6 and §4.5.7.

// A pruning is the downstream (S,G,rpt) state, or that of (S,G) in dense mode.
type pruning struct {
	holdTime time.Duration
	expiry   timer.Timer
	pending  timer.Timer // runs in the state Prune-Pending
	message  uint64      // the last that asked for it
}

func (b *branch) pruned() bool {
	return b.pruning != nil && !b.pruning.pending.Running()
}

// receiveSharedPrune reports whether the limits allowed it.
func (i *iface) receiveSharedPrune(c inet.Channel, holdTime time.Duration) bool {
	if all := i.find(inet.AnySource(c.Group)).find(i); all == nil || !all.joined {
		return true // there is nothing to prune it from
	}
	if i.find(c) == nil && !i.hasRoom(c) {
		return false
	}
	b := i.route(c).branch(i)
	b.startPruning(holdTime, b.route.unsettle)
	return true
}

// startPruning calls takeEffect later, if other neighbours have time to object.
func (b *branch) startPruning(holdTime time.Duration, takeEffect func()) {
	i := b.iface
	if b.pruning == nil {
		b.pruning = &pruning{}
		if len(i.neighbors) > 1 {
			propagation, override := i.pruneDelay()
			i.clock.Start(&b.pruning.pending, propagation+override, takeEffect)
		}
		b.route.unsettle()
	}
	b.pruning.message = i.counters.Received.JoinPrunes
	if !i.clock.Longer(&b.pruning.expiry, holdTime) {
		b.pruning.holdTime = holdTime
		i.hold(&b.pruning.expiry, holdTime, b.endPruning)
	}
}

// endUnrepeatedPrunes ends a message with a (*,G) Join: the states PruneTmp and
// Prune-Pending-Tmp.
func (i *iface) endUnrepeatedPrunes(group netip.Addr) {
	for _, r := range i.groups.Get(group) {
		if b := r.find(i); b != nil && b.pruning != nil && b.pruning.message != i.counters.Received.JoinPrunes {
			b.endPruning()
		}
	}
}

func (b *branch) endPruning() {
	if b != nil && b.pruning != nil {
		b.iface.clock.Stop(&b.pruning.expiry)
		b.iface.clock.Stop(&b.pruning.pending)
		b.pruning = nil
		b.route.unsettle()
	}
}

func (b *branch) reviewPruning() {
	if b.pruning == nil {
		return
	}
	if dense := b.dense(); dense && (b.route.flow == nil || len(b.iface.neighbors) == 0 || b.iface.removed) || !dense && (b.parent() == nil || !b.parent().joined) {
		b.endPruning()
	}
}

// prunesShared reports whether our (*,G) Join to a neighbour excepts the source.
func (r *route) prunesShared(n *neighbor) bool {
	switch b := r.find(n.iface); {
	case !r.anyView((*branch).onSharedTree):
		return true
	case !r.shared:
		// It waits for data, as the SPT bit does. If the RP's Join alone keeps this
		// route, a Prune would end that Join, and with it the Prune, over and over.
		return !r.upstream.has(n) && (r.flow != nil || r.named())
	default: // an Assert has given the source another forwarder
		return b != nil && b.role() == AssertLoser && b.assert.winner != n
	}
}

// reviewSharedTree repeats the (*,G) Join when the list of Prunes in it changes.
// That does the work of the triggered messages, and needs no timer per source.
func (r *route) reviewSharedTree(gone bool) {
	p := r.parent()
	if p == nil || r.mode != Sparse {
		r.pruned = [2]bool{}
		return
	}
	for at, n := range p.upstream.joined {
		pruned := n != nil && !gone && r.prunesShared(n)
		if pruned != r.pruned[at] && n != nil {
			n.iface.request(n.addr, p.request(false))
		}
		r.pruned[at] = pruned
	}
}

func (e *Engine) sharedPrunes(group netip.Addr, n *neighbor) (prunes []wire.Source) {
	for _, r := range e.groups.Get(group) {
		if !r.wildcard && r.mode == Sparse && n != nil && r.prunesShared(n) {
			prunes = append(prunes, wire.Source{Addr: r.source(), RPT: true})
		}
	}
	return prunes
}
