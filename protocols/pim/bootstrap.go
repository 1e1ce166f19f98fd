package pim

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// What every router does with Bootstrap messages: RFC 5059 §3.1. candidate.go has
// the parts of a candidate.

const bootstrapPeriod = 60 * time.Second

// A zone is the global scope, or one that a Bootstrap has named.
type zone struct {
	*Engine

	scope       netip.Prefix // invalid for the global zone
	bsr         weight       // the zero value in the states Accept Any and Pending
	hashMaskLen uint8
	timer       timer.Timer

	tag    uint16
	ranges []wire.RangeRPs // the latest message, from all its fragments
	learnt []*learnt
}

// A weight ranks BSRs.
type weight struct {
	priority uint8
	addr     netip.Addr
}

func (w weight) compare(v weight) int {
	return cmp.Or(cmp.Compare(w.priority, v.priority), w.addr.Compare(v.addr))
}

// learnt is an RP's offer for a range, until it runs out.
type learnt struct {
	wire.RP

	groups wire.Range // never Scoped
	expiry timer.Timer
}

func (e *Engine) globalZone() *zone { return e.zones[0] }

// zoneOf returns nil if there are too many.
func (e *Engine) zoneOf(m wire.Bootstrap) *zone {
	var scope netip.Prefix
	if len(m.Ranges) > 0 && m.Ranges[0].Scoped {
		scope = m.Ranges[0].Groups.Masked()
		if e.family == inet.IPv6 {
			scope, _ = scope.Addr().Prefix(16)
		}
	}
	return e.zone(scope)
}

func (e *Engine) zone(scope netip.Prefix) *zone {
	if at := slices.IndexFunc(e.zones, func(z *zone) bool { return z.scope == scope }); at >= 0 {
		return e.zones[at]
	}
	e.zones = slices.DeleteFunc(e.zones, func(z *zone) bool { return z.scope.IsValid() && !z.timer.Running() && len(z.learnt) == 0 })
	if len(e.zones) >= maxZones {
		return nil
	}
	e.zones = append(e.zones, &zone{Engine: e, scope: scope})
	return e.zones[len(e.zones)-1]
}

func (i *iface) receiveBootstrap(from *neighbor, m wire.Bootstrap) {
	switch {
	case i.settings.BSRBorder:
		i.drop(from.addr, inet.DropFiltered)
		return
	case inet.FamilyOf(m.BSR) != i.family || !inet.IsRoutableSource(m.BSR):
		i.drop(from.addr, inet.DropBadAddress)
		return
	case i.own[m.BSR], !m.NoForward && !i.leadsTo(from, m.BSR): // §3.1.3; flooding makes these normal
		return
	}
	z := i.zoneOf(m)
	if z == nil {
		i.drop(from.addr, inet.DropLimit)
		return
	}
	theirs, ours := weight{m.Priority, m.BSR}, z.candidacy()
	switch elected := z.bsr.addr.IsValid(); {
	case m.NoForward && elected && (z.bsr != theirs || z.tag != m.Tag): // only the first, in all its fragments
	case ours.compare(theirs) > 0:
		z.challenge(m)
	case m.BSR == z.bsr.addr || theirs.compare(z.bsr) > 0:
		z.accept(m)
	}
}

// leadsTo reports whether a neighbour is our RPF neighbour for an address.
func (i *iface) leadsTo(n *neighbor, addr netip.Addr) bool {
	o := i.origin(addr)
	defer o.release()
	h := o.choose(addr, nil)
	return h.iface == i && (h.neighbor == n || h.direct && i.neighborAt(addr) == n)
}

func (z *zone) accept(m wire.Bootstrap) {
	if !m.NoForward {
		z.flood(m)
	}
	z.store(m)
	z.clock.Start(&z.timer, z.timeout(), z.expire)
}

// timeout is BS_Timeout. Only a candidate is told of a period that is not the default.
func (z *zone) timeout() time.Duration {
	period := bootstrapPeriod
	if z.candidacy().addr.IsValid() {
		period = z.config.CandidateBSR.Interval
	}
	return 2*period + 10*time.Second
}

// expire gives the mappings a new lease, to last through the next election.
func (z *zone) expire() {
	for _, r := range z.ranges {
		z.storeRange(r)
	}
	last := z.bsr
	z.setBSR(weight{})
	z.ranges = nil
	z.standAgainst(last)
}

func (z *zone) setBSR(w weight) {
	moved := w.addr != z.bsr.addr
	z.bsr = w
	if z.scope.IsValid() {
		return
	}
	state := z.global()
	state.BSR, state.BSRPriority = w.addr, w.priority
	if moved {
		z.bsrChanged()
	}
}

func (e *Engine) flood(m wire.Bootstrap) {
	for _, i := range e.sortedIfaces() {
		i.sendBootstrap(m)
	}
}

func (i *iface) sendBootstrap(m wire.Bootstrap) {
	if len(i.neighbors) > 0 && !i.settings.BSRBorder {
		for _, fragment := range m.Pack(i.link.MTU) {
			i.send(fragment)
		}
	}
}

// prime tells a new neighbour what it would otherwise wait a period for (§3.5).
func (i *iface) prime() {
	for _, z := range i.zones {
		if z.bsr.addr.IsValid() {
			i.sendBootstrap(wire.Bootstrap{NoForward: true, Tag: z.tag, HashMaskLen: z.hashMaskLen, Priority: z.bsr.priority, BSR: z.bsr.addr, Ranges: z.ranges})
		}
	}
}

// store is "Store RP-Set". A range counts once all its RPs have come.
func (z *zone) store(m wire.Bootstrap) {
	if m.Tag != z.tag || m.BSR != z.bsr.addr {
		z.tag, z.ranges = m.Tag, nil
	}
	z.setBSR(weight{m.Priority, m.BSR})
	z.hashMaskLen, z.mappingsStale = m.HashMaskLen, true
	size := 0
	for _, r := range z.ranges {
		size += 1 + len(r.RPs)
	}
	for _, r := range m.Ranges {
		size += 1 + len(r.RPs)
		if size > 2*maxMappings || !z.isGroupRange(r.Groups) {
			continue
		}
		at := slices.IndexFunc(z.ranges, func(have wire.RangeRPs) bool { return have.Range == r.Range })
		if at < 0 {
			at, z.ranges = len(z.ranges), append(z.ranges, wire.RangeRPs{Range: r.Range, Total: r.Total})
		}
		whole := &z.ranges[at]
		for _, rp := range r.RPs {
			if len(whole.RPs) < int(whole.Total) && !slices.Contains(whole.RPs, rp) {
				whole.RPs = append(whole.RPs, rp)
			}
		}
		if emptyScoped := len(m.Ranges) == 1 && r.Scoped && r.Total == 0; !emptyScoped {
			z.storeRange(*whole)
		}
	}
}

func (e *Engine) isGroupRange(p netip.Prefix) bool {
	return inet.FamilyOf(p.Addr()) == e.family && p.Masked().Addr().IsMulticast()
}

func (z *zone) storeRange(r wire.RangeRPs) {
	if len(r.RPs) < int(r.Total) {
		return
	}
	groups, stale := bare(r.Range), func() { z.mappingsStale = true }
	for _, l := range slices.Clone(z.learnt) {
		if l.groups == groups && !slices.ContainsFunc(r.RPs, func(rp wire.RP) bool { return rp.Addr == l.Addr }) {
			z.note(&z.learnt, groups, wire.RP{Addr: l.Addr}, stale)
		}
	}
	for _, rp := range r.RPs {
		z.note(&z.learnt, groups, rp, stale)
	}
}

func bare(r wire.Range) wire.Range { return wire.Range{Groups: r.Groups.Masked(), Bidir: r.Bidir} }

func compareRanges(a, b wire.Range) int {
	if c := a.Groups.Compare(b.Groups); c != 0 || a.Bidir == b.Bidir {
		return c
	} else if a.Bidir {
		return 1
	}
	return -1
}

// note adds or refreshes an offer, or, with a hold time of zero, removes it.
func (e *Engine) note(list *[]*learnt, groups wire.Range, rp wire.RP, changed func()) {
	at, known := slices.BinarySearchFunc(*list, rp, func(l *learnt, rp wire.RP) int {
		return cmp.Or(compareRanges(l.groups, groups), l.Addr.Compare(rp.Addr))
	})
	switch usable := rp.HoldTime > 0 && inet.FamilyOf(rp.Addr) == e.family && inet.IsRoutableSource(rp.Addr); {
	case known && !usable:
		e.clock.Stop(&(*list)[at].expiry)
		*list = slices.Delete(*list, at, at+1)
		changed()
		return
	case !usable, !known && len(*list) >= maxMappings:
		return
	case !known:
		*list = slices.Insert(*list, at, &learnt{groups: groups})
	}
	l := (*list)[at]
	differs := l.RP != rp
	l.RP = rp
	e.clock.Start(&l.expiry, rp.HoldTime, func() { e.note(list, groups, wire.RP{Addr: rp.Addr}, changed) })
	if differs {
		changed()
	}
}
