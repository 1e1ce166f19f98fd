package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Sending join attributes: RFC 5384 §3.1, §3.3.4.

// A telling is what our Joins say to one upstream neighbour.
type telling struct {
	to      *neighbor
	foreign []wire.Attribute
	terms

	owesList bool
}

type terms struct {
	wire.Extensions // that it can be sent

	generation uint32 // the neighbour's
	needs      wire.Needs
	incomplete bool
	// spare is the second branch of live-live, which gets an empty list. Two routers
	// that were each other's spare would otherwise keep each other's LHRs for ever.
	spare bool
}

// telling returns nil if that or the route is missing.
func (r *route) telling(n *neighbor) *telling {
	if r != nil && r.extension != nil {
		if at := slices.IndexFunc(r.extension.told, func(t *telling) bool { return t.to == n }); at >= 0 {
			return r.extension.told[at]
		}
	}
	return nil
}

func (t *telling) hasAttributes() bool {
	return t != nil && (t.LHR != 0 || t.needs != wire.Needs{} || len(t.foreign) > 0)
}

func (r *route) reviewTellings() {
	x := r.extension
	var told []*telling
	for at, n := range r.upstream.joined {
		if n == nil {
			continue
		}
		old, next := r.telling(n), r.tell(n, at == 1 && r.handover.live)
		told = append(told, next)
		if old == nil {
			old = &telling{}
		}
		next.owesList = old.owesList || next.LHR != old.LHR || next.generation != old.generation || next.spare != old.spare
		listChanged := next.LHR != 0 && !next.spare && len(x.added)+len(x.removed) > 0
		if (old.hasAttributes() || next.hasAttributes()) && (listChanged || next.terms != old.terms || !sameAttributes(next.foreign, old.foreign)) {
			n.iface.request(n.addr, r.request(false))
		}
	}
	x.told = told
}

func (r *route) tell(n *neighbor, spare bool) *telling {
	x, t := r.extension, &telling{to: n}
	if !n.iface.attributes { // §3.2
		return t
	}
	t.Extensions, t.spare = n.common(), spare
	if n.hello.GenerationID != nil {
		t.generation = *n.hello.GenerationID
	}
	t.incomplete = t.LHR != 0 && !spare && (!x.state.Complete || int(x.reported.Count) < len(x.lhrs))
	if t.QoS != 0 {
		t.needs = r.needs()
	}
	t.foreign = slices.DeleteFunc(x.foreignAttributes(), func(a wire.Attribute) bool {
		return a.Type != 0 && (a.Type == t.LHR || a.Type == t.QoS) // it would be taken for ours
	})
	return t
}

// resendList has the next Join to a neighbour carry the whole list.
func (r *route) resendList(n *neighbor) {
	if t := r.telling(n); t != nil && t.LHR != 0 {
		t.owesList = true
		n.iface.request(n.addr, r.request(false))
	}
}

// attributesFor returns those of each entry that a Join takes, given the room for them
// in a message. Every entry repeats the attributes that are not the list's.
func (r *route) attributesFor(n *neighbor, room int) (entries [][]wire.Attribute) {
	t := r.telling(n)
	if !t.hasAttributes() || !n.iface.attributes {
		return nil
	}
	repeated := slices.Clip(t.foreign)
	if t.needs != (wire.Needs{}) {
		repeated = slices.Clip(append(repeated, t.needs.Attribute(t.QoS, n.iface.family)))
	}
	entries = [][]wire.Attribute{repeated}
	for _, a := range r.listAttributes(t) {
		last := &entries[len(entries)-1]
		if len(*last) > len(repeated) && wire.Len(*last...)+wire.Len(a) > room {
			entries = append(entries, append(repeated, a))
		} else {
			*last = append(*last, a)
		}
	}
	return entries
}

func (r *route) listAttributes(t *telling) (all []wire.Attribute) {
	if t.LHR == 0 {
		return nil
	}
	c, f := &r.extension.census, r.origin.family
	if t.spare {
		c = &census{}
	}
	add := func(l wire.LHRs, lhrs []wire.LHR) {
		for _, l.Important = range []bool{false, true} {
			l.Addrs = nil
			for _, lhr := range lhrs {
				if lhr.Important == l.Important {
					l.Addrs = append(l.Addrs, lhr.Addr)
				}
			}
			slices.SortFunc(l.Addrs, netip.Addr.Compare)
			all = append(all, l.Attributes(t.LHR, f)...)
		}
	}
	if t.owesList {
		var whole []wire.LHR
		for _, l := range c.lhrs {
			if l.reported.Addr.IsValid() {
				whole = append(whole, l.reported)
			}
		}
		add(wire.LHRs{Op: wire.Span, First: true, Last: true}, whole)
	} else {
		add(wire.LHRs{Op: wire.Remove}, c.removed)
		add(wire.LHRs{Op: wire.Add}, c.added)
	}
	t.owesList = false
	return append(all, wire.LHRs{Op: wire.Check, Summary: c.reported, Incomplete: t.incomplete}.Attributes(t.LHR, f)...)
}
