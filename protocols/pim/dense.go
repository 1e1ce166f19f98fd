package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Flood and prune: RFC 3973 §4.4. A dense route is a sparse one that every neighbour
// has joined until it says otherwise. Its own Join is a Graft, and is repeated only
// to a neighbour that takes LHR lists or QoS from it.

const graftRetry = 3 * time.Second

// A flood is what an (S,G) route has in dense mode.
type flood struct {
	route *route
	slot  slots.Slot // in the engine

	arrivedBy *iface      // unasked, until the route first settles
	unacked   []*neighbor // the state AckPending
	prunedAt  *neighbor
	limit     timer.Timer // on Prunes to that

	refresh   timer.Timer
	refreshes int
	relayed   engine.Instant
}

func (f *flood) Slot() *slots.Slot { return &f.slot }

func (r *route) endFlood() {
	if f := r.flood; f != nil {
		r.origin.clock.Stop(&f.limit)
		r.origin.clock.Stop(&f.refresh)
		r.origin.floods.Remove(f)
		r.flood = nil
	}
}

// flooded is pim_nbrs (-) prunes(S,G).
func (b *branch) flooded() bool {
	return b.route.flood != nil && b.route.stands(b.iface) && !b.pruned()
}

// refreshes reports whether a neighbour is sent periodic Joins.
func (r *route) refreshes(n *neighbor) bool {
	return !r.dense(n.iface) || n.common() != wire.Extensions{}
}

func (r *route) awaitsAck(n *neighbor) bool {
	return r != nil && r.flood != nil && slices.Contains(r.flood.unacked, n)
}

// reviewGrafts follows a change of the joined neighbours. It reports whether the
// stream has just come from the only one, which then needs no word from us.
func (f *flood) reviewGrafts(old upstream) (needless bool) {
	r, u := f.route, &f.route.upstream
	f.unacked = slices.DeleteFunc(f.unacked, func(n *neighbor) bool { return !u.has(n) || !r.dense(n.iface) })
	for _, n := range u.joined {
		switch {
		case n == nil || old.has(n) || !r.dense(n.iface):
		case n.iface == f.arrivedBy:
			needless = u.joined[1] == nil && !r.refreshes(n)
		default:
			f.unacked = append(f.unacked, n)
		}
	}
	switch n := r.rpfNeighbor(r.hop); {
	case !u.any() && old.has(n):
		f.limitPrunes(n)
	case u.any() || n != f.prunedAt:
		r.origin.clock.Stop(&f.limit)
	}
	f.arrivedBy = nil
	return needless
}

// wouldPrune reports whether the next packet calls for a Prune.
func (r *route) wouldPrune() bool {
	return r.flood != nil && !r.upstream.any() && !r.flood.limit.Running() && r.dense(r.hop.iface) && r.rpfNeighbor(r.hop) != nil
}

func (r *route) pruneUnwanted() {
	if r.wouldPrune() {
		n := r.rpfNeighbor(r.hop)
		n.iface.request(n.addr, r.request(true))
		r.flood.limitPrunes(n)
		r.unsettle()
	}
}

func (f *flood) limitPrunes(n *neighbor) {
	f.prunedAt = n
	n.iface.clock.Start(&f.limit, n.iface.settings.joinHoldTime(), f.route.unsettle)
}

// hearDensePrune keeps nothing for a silent source, which its sender is about to forget.
func (b *branch) hearDensePrune(holdTime time.Duration) {
	i := b.iface
	b.remindOfAssert()
	if b.route.flow == nil {
		i.receivePrune(b.route.channel())
		return
	}
	b.startPruning(holdTime, func() {
		b.endJoin()
		i.request(i.link.Addr, b.route.request(true)) // the PruneEcho
	})
	if b.pruned() {
		b.endJoin()
	}
}

// remindOfAssert has the winner speak up, for a neighbour that has missed it (§4.6.4).
func (b *branch) remindOfAssert() {
	if b != nil && b.lostAssert() {
		b.iface.send(wire.Assert{Group: b.route.group, Source: b.route.source(), Metric: b.ownClaim().Metric})
	}
}

// reflood is for a neighbour that is new or has restarted, and knows of no source.
func (i *iface) reflood() {
	for f := range i.floods.All() {
		f.route.find(i).endPruning()
		if f.route.hop.iface == i {
			i.clock.Stop(&f.limit)
			f.route.unsettle()
		}
	}
}

// receiveGraft acknowledges even what it refuses, or the sender would never stop.
func (i *iface) receiveGraft(from *neighbor, m wire.Graft) {
	ack := wire.GraftAck{Upstream: from.addr}
	joins := wire.JoinPrune{Upstream: i.link.Addr, HoldTime: i.settings.joinHoldTime()}
	for _, set := range m.Groups {
		echo := wire.GroupSet{Group: set.Group}
		for _, s := range set.Joins {
			echo.Joins = append(echo.Joins, wire.Source{Addr: s.Addr})
		}
		ack.Groups, joins.Groups = append(ack.Groups, echo), append(joins.Groups, wire.GroupSet{Group: set.Group, Joins: set.Joins})
	}
	i.receiveJoinPrune(from, joins)
	i.sendTo(from.addr, ack)
}

func (i *iface) receiveGraftAck(from *neighbor, m wire.GraftAck) {
	for _, set := range m.Groups {
		for _, s := range set.Joins {
			i.find(channelOf(set.Group.Addr(), s)).acknowledged(from)
		}
	}
}

func (r *route) acknowledged(by *neighbor) {
	if r.awaitsAck(by) {
		r.flood.unacked = slices.DeleteFunc(r.flood.unacked, func(n *neighbor) bool { return n == by })
		r.scheduleJoin()
	}
}

// floodsGroup is [route.dense] for a route that may not exist.
func (i *iface) floodsGroup(group netip.Addr) bool {
	return i.denseFor(group) && i.modeOf(group) == Dense
}

// comesBy reports whether the interface is the reverse path of a channel that has no route.
func (i *iface) comesBy(c inet.Channel) bool {
	o := i.origin(c.Source)
	defer o.release()
	return o.choose(c.Group, nil).iface == i
}

func (i *iface) mayFlood() bool { return i.settings.Dense || len(i.config.Dense) > 0 }
