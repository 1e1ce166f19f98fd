package pim

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Packing the Joins, Prunes and Grafts of one flush into few messages.

// scratch is what one flush leaves for the next to fill.
type scratch struct {
	requests []request
	sets     []wire.GroupSet
	joins    []wire.Source
}

func (i *iface) request(upstream netip.Addr, q request) {
	if i.outbox == nil {
		i.outbox = map[netip.Addr][]request{}
	}
	requests, begun := i.outbox[upstream]
	if !begun {
		requests, i.scratch.requests = i.scratch.requests, nil
	}
	i.outbox[upstream] = append(requests, q)
	i.touch()
}

// compare puts (*,G) last in its group, as [wire.JoinPrune.Pack] needs.
func (q request) compare(other request) int {
	switch {
	case q.group != other.group || !q.wildcard && !other.wildcard:
		return cmp.Or(q.group.Compare(other.group), q.root.Compare(other.root))
	case q.wildcard == other.wildcard:
		return 0
	case q.wildcard:
		return 1
	}
	return -1
}

// sendJoinPrunes empties the outbox. The last request for a route counts.
func (i *iface) sendJoinPrunes() {
	for _, upstream := range addrset.Keys(i.outbox) {
		requests := i.outbox[upstream]
		slices.SortStableFunc(requests, request.compare)
		var grafts []request
		plain := requests[:0]
		for n, q := range requests {
			switch {
			case n+1 < len(requests) && requests[n+1].compare(q) == 0:
			case !q.prune && i.floods.Len() > 0 && i.find(channelOf(q.group, q.source())).awaitsAck(i.neighbors[upstream]):
				grafts = append(grafts, q)
			default:
				plain = append(plain, q)
			}
		}
		for some := range bursts(plain) {
			for _, m := range i.pack(upstream, some) {
				i.send(m)
			}
		}
		for _, m := range i.pack(upstream, grafts) {
			m.HoldTime = 0
			i.sendTo(upstream, wire.Graft(m))
		}
		i.scratch.requests = slots.Reuse(requests)
	}
	i.outbox = nil
}

// bursts cuts sorted requests between groups. Packing takes ten times the memory of
// its packets, which a million routes must not need all at once.
func bursts(requests []request) iter.Seq[[]request] {
	return func(yield func([]request) bool) {
		for rest := requests; len(rest) > 0; {
			n := min(len(rest), 2*timer.Burst)
			for n < len(rest) && rest[n].group == rest[n-1].group {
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
func (i *iface) pack(upstream netip.Addr, requests []request) []wire.JoinPrune {
	all := wire.JoinPrune{Upstream: upstream, HoldTime: i.settings.joinHoldTime(), Groups: slices.Grow(i.scratch.sets, len(requests))}
	joins := slices.Grow(i.scratch.joins, len(requests))
	i.scratch.sets, i.scratch.joins = slots.Reuse(all.Groups), slots.Reuse(joins)
	var overflow []wire.GroupSet
	for _, q := range requests {
		group := netip.PrefixFrom(q.group, q.group.BitLen())
		if len(all.Groups) == 0 || all.Groups[len(all.Groups)-1].Group != group {
			n := len(all.Groups) // most groups have one Join, which then needs no slice of its own
			all.Groups = append(all.Groups, wire.GroupSet{Group: group, Joins: joins[n : n : n+1]})
		}
		if set := &all.Groups[len(all.Groups)-1]; q.prune {
			set.Prunes = append(set.Prunes, q.source())
		} else {
			overflow = append(overflow, i.addJoin(set, q, i.neighbors[upstream])...)
		}
	}
	messages := all.Pack(i.link.MTU)
	for at := range overflow {
		all.Groups = overflow[at : at+1]
		messages = append(messages, all.Pack(i.link.MTU)...)
	}
	return messages
}

// addJoin returns the sets that must follow, each in a message, if the attributes
// are too long for one. Each repeats the Prunes that its (*,G) Join would undo.
func (i *iface) addJoin(set *wire.GroupSet, q request, to *neighbor) (overflow []wire.GroupSet) {
	var prunes []wire.Source
	if q.wildcard {
		prunes = i.sharedPrunes(q.group, to)
		set.Prunes = slices.Concat(prunes, set.Prunes)
	}
	entry := q.source()
	set.Joins = append(set.Joins, entry)
	if i.extended == 0 {
		return nil
	}
	for n, attributes := range i.find(channelOf(q.group, entry)).attributesFor(to, wire.RoomForAttributes(i.family, i.link.MTU, 1+len(prunes))) {
		entry.Attributes = attributes
		if n == 0 {
			set.Joins[len(set.Joins)-1] = entry
		} else {
			overflow = append(overflow, wire.GroupSet{Group: set.Group, Joins: []wire.Source{entry}, Prunes: prunes})
		}
	}
	return overflow
}
