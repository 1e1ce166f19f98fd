package pim

import (
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/internal/failure"
	"github.com/coppice-net/coppice/protocols/pim/internal/lhr"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// An extension is what a route has beyond RFC 7761: join attributes (RFC 5384), and the
// LHR lists and QoS that travel in them. This file sends the attributes, and adjacency.go
// receives them.
type extension struct {
	route *route

	adjacencies []*adjacency
	// overflow runs while some neighbour's Join has found no room among those.
	overflow timer.Timer
	sent     []*sentAttributes

	lhrs       lhr.Merged
	lhrSummary *LHRSummary // nil without LHR discovery
	// pastOctets is what a (*,G) route's deleted sources carried, or all once it is deleted itself.
	pastOctets uint64

	reservations   []*reservation
	faults         failure.Report
	upstreamFaults []*upstreamFault
}

// extend returns a route's extension, which is new if it had none.
func extend(r *route) *extension {
	if r.extension == nil {
		r.extension = &extension{route: r}
		r.tib().extended++
	}
	return r.extension
}

// publishExtension runs once per flush, so that many changes share one Join.
func publishExtension(r *route) {
	t := r.tib()
	enabled := t.config.anyExtension()
	if r.extension == nil && (r.deleted || !enabled) {
		return
	}
	x := extend(r)
	x.updateLHRs()
	x.updateSent()
	x.publishReservations()
	x.dropFormerUpstreamFaults()
	t.failures.Report(x, &x.faults, x.findFaults())
	if r.deleted || len(x.adjacencies)+len(x.reservations) == 0 && !enabled {
		t.clock.Stop(&x.overflow)
		r.extension = nil
		t.extended--
	}
}

// UpdateSoon is for the LHR list and the failure report.
func (x *extension) UpdateSoon() { x.route.touch() }

// sentAttributes is what our Joins say to one upstream neighbour.
type sentAttributes struct {
	to      *peer
	values  attributeValues
	unknown []wire.Attribute
	// listOwed has the next Join carry the whole LHR list, and not only its changes.
	listOwed bool
}

type attributeValues struct {
	types        wire.Extensions // those that the neighbour can be sent
	generationID uint32          // the neighbour's
	needs        wire.Needs
	incomplete   bool
	// spare is the second path of live-live, which gets an empty list. Two routers that were
	// each other's spare would otherwise keep each other's LHRs for ever.
	spare bool
}

// sentTo returns nil if the neighbour is not joined, or there is no extension.
func (x *extension) sentTo(p *peer) *sentAttributes {
	if x == nil {
		return nil
	}
	for _, s := range x.sent {
		if s.to == p {
			return s
		}
	}
	return nil
}

// hasAttributes is false for nil.
func (s *sentAttributes) hasAttributes() bool {
	return s != nil && (s.values.types.LHR != 0 || s.values.needs != wire.Needs{} || len(s.unknown) > 0)
}

// updateSent repeats the Join to each neighbour whose attributes have changed (§3.3.4).
func (x *extension) updateSent() {
	r := x.route
	var sent []*sentAttributes
	for at, p := range r.upstream.Neighbors() {
		if p == nil {
			continue
		}
		old := x.sentTo(p)
		if old == nil {
			old = &sentAttributes{}
		}
		next := x.attributesDue(p, at == 1 && r.pathSwitch.machine.Live())
		sent = append(sent, next)

		was, is := old.values, next.values
		next.listOwed = old.listOwed || is.types.LHR != was.types.LHR || is.generationID != was.generationID || is.spare != was.spare
		listChanged := is.types.LHR != 0 && !is.spare && x.lhrs.HasUnsentChanges()
		changed := listChanged || is != was || !sameAttributes(next.unknown, old.unknown)
		if changed && (old.hasAttributes() || next.hasAttributes()) {
			r.repeatJoin(p)
		}
	}
	x.sent = sent
}

func (x *extension) attributesDue(to *peer, spare bool) *sentAttributes {
	s := &sentAttributes{to: to}
	if !to.iface.allReadAttributes { // §3.2
		return s
	}
	v := &s.values
	v.types = to.common()
	v.spare = spare
	v.generationID = to.generationID()
	if v.types.LHR != 0 && !spare {
		v.incomplete = x.lhrSummary == nil || !x.lhrSummary.Complete || x.lhrs.Filtered()
	}
	if v.types.QoS != 0 {
		v.needs = upstreamNeeds(x.route)
	}
	s.unknown = slices.DeleteFunc(x.unknownAttributes(), func(a wire.Attribute) bool {
		return a.Type != 0 && (a.Type == v.types.LHR || a.Type == v.types.QoS) // it would be taken for ours
	})
	return s
}

// generationID is zero for a neighbour that sends none.
func (p *peer) generationID() uint32 {
	if p.Hello.GenerationID == nil {
		return 0
	}
	return *p.Hello.GenerationID
}

// unknownAttributes takes each type from the first neighbour that sends it (§3.3.3).
func (x *extension) unknownAttributes() (chosen []wire.Attribute) {
	var taken uint64 // a bit for each type
	for _, a := range x.adjacencies {
		fromEarlier := taken
		for _, attribute := range a.unknown {
			bit := uint64(1) << attribute.Type
			if fromEarlier&bit == 0 && wire.Len(chosen...)+wire.Len(attribute) <= maxUnknown {
				chosen = append(chosen, attribute)
				taken |= bit
			}
		}
	}
	return chosen
}

// resendList sends a neighbour a Join with the route's whole LHR list, if it takes one.
func resendList(r *route, to *peer) {
	if s := r.extension.sentTo(to); s != nil && s.values.types.LHR != 0 {
		s.listOwed = true
		r.repeatJoin(to)
	}
}

// attributesFor returns a Join's attributes, in parts that each fit some octets. Every part
// repeats those that are not the LHR list's. There may be no extension.
func (x *extension) attributesFor(to *peer, room int) [][]wire.Attribute {
	s := x.sentTo(to)
	if !s.hasAttributes() {
		return nil
	}
	repeated := slices.Clip(s.unknown)
	if needs := s.values.needs; needs != (wire.Needs{}) {
		repeated = slices.Clip(append(repeated, needs.Attribute(s.values.types.QoS, x.route.tib().family)))
	}
	parts := [][]wire.Attribute{repeated}
	for _, a := range x.listAttributes(s) {
		last := &parts[len(parts)-1]
		if len(*last) > len(repeated) && wire.Len(*last...)+wire.Len(a) > room {
			parts = append(parts, append(repeated, a))
		} else {
			*last = append(*last, a)
		}
	}
	return parts
}

func (x *extension) listAttributes(s *sentAttributes) []wire.Attribute {
	if s.values.types.LHR == 0 {
		return nil
	}
	list := &x.lhrs
	if s.values.spare {
		list = &lhr.Merged{}
	}
	encoding := lhr.Encoding{Family: x.route.tib().family, Type: s.values.types.LHR, Whole: s.listOwed, Incomplete: s.values.incomplete}
	s.listOwed = false
	return list.Attributes(encoding)
}
