package pim

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/changes"
)

// Redundant streams. While anyone wants the first leg, both legs are joined on their sources'
// own trees. That holds for a listener to any source too, since the first may never send.

// A legPair is one redundant stream.
type legPair struct {
	forwarding.RedundantStream

	tib *tib
	// As of the last review of either route.
	wanted bool
	hops   [forwarding.Legs]hop
}

type legTable struct {
	tib       *tib
	byChannel map[inet.Channel]*legPair
	byGroup   map[netip.Addr][]*legPair // of the first leg
}

func (t *legTable) configure(old, next []forwarding.RedundantStream) {
	changed := changes.Between(old, next)
	if len(changed) == 0 {
		return
	}
	t.byChannel, t.byGroup = map[inet.Channel]*legPair{}, map[netip.Addr][]*legPair{}
	for _, s := range next {
		pair := &legPair{RedundantStream: s, tib: t.tib}
		t.byChannel[s.First], t.byChannel[s.Spare] = pair, pair
		t.byGroup[s.First.Group] = append(t.byGroup[s.First.Group], pair)
		pair.wanted = t.tib.find(s.Spare) != nil && pair.isWanted()
	}
	for _, s := range changed {
		t.tib.markGroup(s.First.Group)
		t.tib.markGroup(s.Spare.Group)
	}
}

// of returns the stream of which a route is a leg, or nil.
func (t *legTable) of(r *route) *legPair {
	if len(t.byChannel) == 0 || r.mode == Bidir {
		return nil
	}
	return t.byChannel[r.channel()]
}

func (p *legPair) isWanted() bool {
	first := p.tib.find(p.First)
	return first != nil && first.mode != Bidir && first.anyInterface(needsInherited)
}

// wants reports whether a route is to be joined as a leg.
func (t *legTable) wants(r *route) bool {
	pair := t.of(r)
	return pair != nil && pair.isWanted()
}

// keeps reports whether a route must stay although it has no state of its own.
func (t *legTable) keeps(r *route) bool {
	pair := t.of(r)
	if pair != nil && r.channel() == pair.First {
		return r.mode == Sparse && r.parent() != nil
	}
	return pair != nil && pair.isWanted()
}

// obtainFirsts gives a (*,G) route the first legs that are in its group.
func (t *legTable) obtainFirsts(all *route) {
	if all.mode != Sparse {
		return
	}
	for _, pair := range t.byGroup[all.group] {
		t.tib.obtain(pair.First)
	}
}

// review follows that of a route, and has the other leg reviewed if it must change too.
func (t *legTable) review(r *route) {
	pair := t.of(r)
	if pair == nil {
		return
	}
	wanted, hops := pair.isWanted(), pair.chooseHops()
	if wanted == pair.wanted && hops == pair.hops {
		return
	}
	pair.wanted, pair.hops = wanted, hops
	if wanted && t.tib.routable(pair.Spare) && t.tib.modeOf(pair.Spare.Group) != Bidir {
		t.tib.obtain(pair.Spare)
	}
	for leg := range forwarding.Legs {
		if other := t.tib.find(pair.Channel(leg)); other != nil {
			other.mark()
		}
	}
}

// markSparesOn marks the spare legs that are to be joined by an interface.
func (t *legTable) markSparesOn(i *iface) {
	for _, s := range t.tib.config.Redundant {
		if s.SpareInterface != i.link.Name {
			continue
		}
		if spare := t.tib.find(s.Spare); spare != nil {
			spare.mark()
		}
	}
}

// chooseHops puts the legs on different interfaces if it can. They are zero unless both have routes.
func (p *legPair) chooseHops() (hops [forwarding.Legs]hop) {
	first, spare := p.tib.find(p.First), p.tib.find(p.Spare)
	if first == nil || spare == nil {
		return hops
	}
	apart := func(r *route, from hop) hop {
		if other := r.root.choose(r.group, from.iface); other.leadsOn() {
			return other
		}
		return r.root.choose(r.group, nil)
	}
	firstHop := first.root.choose(first.group, nil)
	spareHop := p.tib.hopBy(engine.Hop{Interface: p.SpareInterface, Gateway: p.SpareNeighbor})
	if !spareHop.leadsOn() || spare.root.connected() {
		spareHop = apart(spare, firstHop)
	}
	if spareHop.iface == firstHop.iface {
		firstHop = apart(first, spareHop)
	}
	return [...]hop{firstHop, spareHop}
}

// hopOf returns a leg's best hop, given the one that it would have alone.
func (p *legPair) hopOf(r *route, alone hop) hop {
	hops := p.chooseHops()
	chosen := hops[forwarding.FirstLeg]
	if r.channel() == p.Spare {
		chosen = hops[forwarding.SpareLeg]
	}
	if !chosen.leadsOn() {
		return alone
	}
	return chosen
}
