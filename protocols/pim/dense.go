package pim

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/internal/dense"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Flood and prune: RFC 3973 §4.4. A dense route is a sparse one that every neighbour has
// joined until it says otherwise. Its own Join is a Graft.

// A flood is what an (S,G) route has in dense mode.
type flood struct {
	route *route
	slot  slots.Slot // in the TIB

	graft     *dense.Graft[*peer]
	arrivedBy *iface // where the stream came unasked, until the route is next reviewed

	// For State Refresh.
	refreshTimer timer.Timer
	originated   int
	lastRelayed  engine.Instant
}

func newFlood(r *route) *flood {
	f := &flood{route: r, graft: dense.NewGraft(graftActions{upstreamActions{r}}, &r.upstream)}
	r.tib().floods.Add(f)
	return f
}

func (r *route) endFlood() {
	if f := r.flood; f != nil {
		f.graft.CancelPruneLimit()
		r.tib().clock.Stop(&f.refreshTimer)
		r.tib().floods.Remove(f)
		r.flood = nil
	}
}

// Slot is for the TIB's set.
func (f *flood) Slot() *slots.Slot { return &f.slot }

func (f *flood) awaitsAck(p *peer) bool { return f.graft.State(p) == dense.AckPending }

// reviewGraft follows the neighbours from which the route wants the stream.
func (f *flood) reviewGraft(wanted joinprune.Neighbors[*peer]) {
	var flooding *peer
	for p := range wanted.All {
		if p.iface == f.arrivedBy {
			flooding = p
		}
	}
	f.arrivedBy = nil
	f.graft.Update(wanted, f.route.rpfNeighbor(f.route.hop), flooding)
}

// review follows the route's hop, once that is chosen.
func (f *flood) review() {
	if d := f.route.on(f.route.hop.iface); d != nil { // "RPF_Interface(S) becomes I"
		d.prune.Clear(d)
	}
	f.reviewOriginator()
}

// graftActions carries out what a route's Graft machine decides.
type graftActions struct{ upstreamActions }

// SendGraft relies on [route.repeatJoin], which knows a Join from a Graft.
func (a graftActions) SendGraft(to *peer) { a.SendJoin(to) }

func (a graftActions) Floods(p *peer) bool { return a.route.denseOn(p.iface) }

func (a graftActions) PruneLimit(p *peer) time.Duration { return p.iface.settings.joinHoldTime() }

func (a graftActions) PruneLimitChanged() { a.route.mark() }

// mayFlood reports whether any group can be dense on the link.
func (i *iface) mayFlood() bool { return i.settings.Dense || len(i.tib.config.Dense) > 0 }

// denseFor reports whether the link would flood a group, if that is in dense mode.
func (i *iface) denseFor(group netip.Addr) bool {
	return i.settings.Dense || i.tib.config.Dense.Contains(group)
}

// floods is [route.denseOn] for a group that may have no route.
func (i *iface) floods(group netip.Addr) bool {
	return i.denseFor(group) && i.tib.modeOf(group) == Dense
}

// receiveDensePrune keeps no Prune for a silent source, which its sender is about to forget.
func (d *downstream) receiveDensePrune(holdTime time.Duration) {
	d.remindOfAssert()
	if d.route.flow == nil {
		d.join.ReceivePrune(d)
	} else {
		d.prune.ReceivePrune(d, holdTime)
	}
}

// receiveGraft acknowledges even what it refuses, or the sender would never stop.
func (p *peer) receiveGraft(m wire.Graft) {
	i := p.iface
	joins := wire.JoinPrune{Upstream: i.link.Addr, HoldTime: i.settings.joinHoldTime()}
	ack := wire.GraftAck{Upstream: p.Addr}
	for _, set := range m.Groups {
		joins.Groups = append(joins.Groups, wire.GroupSet{Group: set.Group, Joins: set.Joins})
		withoutAttributes := wire.GroupSet{Group: set.Group}
		for _, s := range set.Joins {
			withoutAttributes.Joins = append(withoutAttributes.Joins, wire.Source{Addr: s.Addr})
		}
		ack.Groups = append(ack.Groups, withoutAttributes)
	}
	p.receiveJoinPrune(joins)
	i.sendTo(p.Addr, ack)
}

func (p *peer) receiveGraftAck(m wire.GraftAck) {
	for _, set := range m.Groups {
		for _, s := range set.Joins {
			if r := p.iface.tib.find(channelOf(set.Group.Addr(), s)); r != nil && r.flood != nil {
				r.flood.graft.ReceiveGraftAck(p)
			}
		}
	}
}
