// Package outbox packs the Joins, Prunes and Grafts of one flush into few messages
// (RFC 7761 §4.9.5).
package outbox

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Kind is what a request asks of the upstream neighbour.
type Kind uint8

// The kinds.
const (
	Join Kind = iota
	Prune
	Graft
)

// A Request is one entry of a message.
type Request struct {
	Group    netip.Addr
	Root     netip.Addr // the source, or the RP
	Wildcard bool       // it is for (*,G)
	Kind     Kind

	arrival int32 // its place among the requests to one neighbour
}

// Source returns the request as it stands in a group's list.
func (q Request) Source() wire.Source {
	return wire.Source{Addr: q.Root, Wildcard: q.Wildcard, RPT: q.Wildcard}
}

// compare is zero for requests of one route. It puts (*,G) last in its group, as
// [wire.JoinPrune.Pack] needs.
func (q Request) compare(other Request) int {
	switch {
	case q.Group != other.Group || !q.Wildcard && !other.Wildcard:
		return cmp.Or(q.Group.Compare(other.Group), q.Root.Compare(other.Root))
	case q.Wildcard == other.Wildcard:
		return 0
	case q.Wildcard:
		return 1
	default:
		return -1
	}
}

// A Link is where an outbox is emptied. It supplies the parts of a Join that must be those
// of the moment of sending.
type Link interface {
	MTU() int
	JoinHoldTime() time.Duration
	// RPTPrunes returns the (S,G,rpt) Prunes that go with a (*,G) Join to a neighbour.
	RPTPrunes(to, group netip.Addr) []wire.Source
	// Attributes returns a Join's attributes, in as many parts as it takes to keep each
	// within some octets.
	Attributes(to netip.Addr, q Request, room int) [][]wire.Attribute
	// These two must not keep the message.
	SendJoinPrune(wire.JoinPrune)
	SendGraft(wire.Graft)
}

// Buffers is memory that the outboxes of one engine share from flush to flush.
type Buffers struct {
	requests []Request
	sets     []wire.GroupSet
	joins    []wire.Source
}

// An Outbox holds one interface's requests.
type Outbox struct {
	buffers  *Buffers
	requests map[netip.Addr][]Request // by upstream neighbour
}

// New returns an empty outbox.
func New(buffers *Buffers) Outbox { return Outbox{buffers: buffers} }

// Add queues a request. It replaces any earlier one for the same route and neighbour.
func (o *Outbox) Add(to netip.Addr, q Request) {
	if o.requests == nil {
		o.requests = map[netip.Addr][]Request{}
	}
	requests, begun := o.requests[to]
	if !begun {
		requests = o.buffers.requests
		o.buffers.requests = nil
	}
	q.arrival = int32(len(requests))
	o.requests[to] = append(requests, q)
}

// Clear drops what is waiting.
func (o *Outbox) Clear() { o.requests = nil }

// Flush sends what is waiting.
func (o *Outbox) Flush(link Link) {
	for _, to := range addrset.Keys(o.requests) {
		joinPrunes, grafts := latest(o.requests[to])
		for some := range batches(joinPrunes) {
			for _, m := range o.pack(link, to, some) {
				link.SendJoinPrune(m)
			}
		}
		for _, m := range o.pack(link, to, grafts) {
			m.HoldTime = 0
			link.SendGraft(wire.Graft(m))
		}
		o.buffers.requests = slots.Reuse(joinPrunes)
	}
	o.Clear()
}

// latest sorts requests in place, and keeps the last one of each route.
func latest(requests []Request) (joinPrunes, grafts []Request) {
	// A sweep queues them in reverse, which is the worst case of a stable sort.
	slices.SortFunc(requests, func(a, b Request) int { return cmp.Or(a.compare(b), cmp.Compare(a.arrival, b.arrival)) })
	joinPrunes = requests[:0]
	for at, q := range requests {
		replaced := at+1 < len(requests) && requests[at+1].compare(q) == 0
		switch {
		case replaced:
		case q.Kind == Graft:
			grafts = append(grafts, q)
		default:
			joinPrunes = append(joinPrunes, q)
		}
	}
	return joinPrunes, grafts
}

// batches cuts sorted requests between groups. Packing takes ten times the memory of its
// packets, which the million Joins of a restart must not need all at once.
func batches(requests []Request) iter.Seq[[]Request] {
	return func(yield func([]Request) bool) {
		for rest := requests; len(rest) > 0; {
			n := min(len(rest), 2*timer.Burst)
			for n < len(rest) && rest[n].Group == rest[n-1].Group {
				n++
			}
			if !yield(rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

// pack returns messages that are valid until it is next called.
func (o *Outbox) pack(link Link, to netip.Addr, requests []Request) []wire.JoinPrune {
	sets := slices.Grow(o.buffers.sets, len(requests))
	joins := slices.Grow(o.buffers.joins, len(requests))
	o.buffers.sets = slots.Reuse(sets)
	o.buffers.joins = slots.Reuse(joins)

	var overflow []wire.GroupSet
	for _, q := range requests {
		group := netip.PrefixFrom(q.Group, q.Group.BitLen())
		if n := len(sets); n == 0 || sets[n-1].Group != group {
			// Most groups have one Join, which then needs no slice of its own.
			sets = append(sets, wire.GroupSet{Group: group, Joins: joins[n : n : n+1]})
		}
		set := &sets[len(sets)-1]
		if q.Kind == Prune {
			set.Prunes = append(set.Prunes, q.Source())
		} else {
			overflow = append(overflow, addJoin(link, to, set, q)...)
		}
	}

	all := wire.JoinPrune{Upstream: to, HoldTime: link.JoinHoldTime(), Groups: sets}
	messages := all.Pack(link.MTU())
	for at := range overflow {
		all.Groups = overflow[at : at+1]
		messages = append(messages, all.Pack(link.MTU())...)
	}
	return messages
}

// addJoin returns the sets that must follow, each in a message, if the attributes are too
// long for one. Each repeats the Prunes that its (*,G) Join would undo.
func addJoin(link Link, to netip.Addr, set *wire.GroupSet, q Request) (overflow []wire.GroupSet) {
	var prunes []wire.Source
	if q.Wildcard {
		prunes = link.RPTPrunes(to, q.Group)
		set.Prunes = slices.Concat(prunes, set.Prunes)
	}
	entry := q.Source()
	set.Joins = append(set.Joins, entry)
	room := wire.RoomForAttributes(inet.FamilyOf(q.Group), link.MTU(), 1+len(prunes))
	for part, attributes := range link.Attributes(to, q, room) {
		entry.Attributes = attributes
		if part == 0 {
			set.Joins[len(set.Joins)-1] = entry
		} else {
			overflow = append(overflow, wire.GroupSet{Group: set.Group, Joins: []wire.Source{entry}, Prunes: prunes})
		}
	}
	return overflow
}
