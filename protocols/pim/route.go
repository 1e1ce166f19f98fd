package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/internal/rpt"
)

// A route is (*,G) state, or (S,G) state together with (S,G,rpt). Whoever edits it calls mark.
type route struct {
	root  *root // the source, or the RP
	group netip.Addr
	since engine.Instant
	epoch epoch // of its last review

	downstream []*downstream // sorted by interface
	hop        hop           // towards the root
	upstream   joinprune.Upstream[*peer]

	// Most routes have none of these.
	pathSwitch *pathSwitch // while it has a second path
	flow       *flow       // while its source is sending
	flood      *flood      // in dense mode
	extension  *extension  // with join attributes

	published *snapshot

	slot          slots.Slot           // in the root
	rptUpstream   [2]rpt.UpstreamState // towards each neighbour that (*,G) has joined
	packetsAtJoin uint32               // the low bits of its count
	mode          Mode
	wildcard      bool
	// sptBit is SPTbit(S,G). It is clear only while the source comes down the shared tree or
	// in Registers, so a source that has neither starts with it set.
	sptBit       bool
	hadData      bool // it has been seen to carry packets
	announces    bool // by an Assert, at its next packet; see handover.go
	solicits     bool // it is (*,G) at the RP, and wants the sources that MSDP knows
	joinWithheld bool // by a boundary
	inUse        bool // by a source, a listener or a Join; kept for dense and bidirectional routes only

	amongJoined, marked, changed, deleted bool

	// Most routes have one downstream interface, and a group to themselves. These spare
	// them three objects, by which the garbage collector's work goes.
	inline struct {
		first      downstream
		downstream [1]*downstream
		group      [1]*route
	}
}

// Slot is for the root's sets.
func (r *route) Slot() *slots.Slot { return &r.slot }

func (r *route) tib() *tib { return r.root.tib }

// source is the unspecified address for (*,G).
func (r *route) source() netip.Addr {
	if r.wildcard {
		return r.tib().family.Zero()
	}
	return r.root.addr
}

func (r *route) channel() inet.Channel { return inet.Channel{Source: r.source(), Group: r.group} }

// rp is RP(G). It is invalid if the group has none.
func (r *route) rp() netip.Addr { return r.tib().rps.Of(r.group) }

// parent returns the (*,G) route from which an (S,G) route inherits, or nil.
func (r *route) parent() *route {
	t := r.tib()
	if t.wildcards == 0 || r.wildcard {
		return nil
	}
	if routes := t.groups.Get(r.group); len(routes) > 0 && routes[0].wildcard {
		return routes[0]
	}
	return nil
}

// sources returns the (S,G) routes of a (*,G) route.
func (r *route) sources() []*route { return r.tib().groups.Get(r.group)[1:] }

// onRPT reports whether it is an (S,G) route that takes its packets from (*,G) or from Registers.
func (r *route) onRPT() bool { return !r.wildcard && !r.sptBit }

// bidirectional reports whether it is the (*,G) route of a bidirectional group.
func (r *route) bidirectional() bool { return r.mode == Bidir && r.wildcard }

// dormant reports whether it is an (S,G) route in a bidirectional group. That only
// remembers what listeners said of the source, and is neither joined nor published.
func (r *route) dormant() bool { return r.mode == Bidir && !r.wildcard }

// denseOn reports whether the route speaks dense mode on an interface, which may be nil.
// On any other it joins and is joined as in sparse mode, which is how the two kinds meet.
func (r *route) denseOn(i *iface) bool { return r.mode == Dense && i != nil && i.denseFor(r.group) }

func (r *route) search(i *iface) (at int, found bool) {
	return slices.BinarySearchFunc(r.downstream, i, func(d *downstream, i *iface) int { return d.iface.compare(i) })
}

// on returns the route's state on an interface. It is nil if there is none, or no interface.
func (r *route) on(i *iface) *downstream {
	if i == nil {
		return nil
	}
	if at, found := r.search(i); found {
		return r.downstream[at]
	}
	return nil
}

// obtainOn returns the route's state on an interface, which is new if there was none.
func (r *route) obtainOn(i *iface) *downstream {
	at, found := r.search(i)
	if found {
		return r.downstream[at]
	}
	d := &r.inline.first
	if d.route == nil {
		r.downstream = r.inline.downstream[:0]
	} else {
		d = &downstream{}
	}
	d.route = r
	d.iface = i
	r.downstream = slices.Insert(r.downstream, at, d)
	i.downstream.Add(d)
	r.mark()
	return d
}

// interfaces yields the route's state on each interface where it or its parent has any,
// in order. Where only the parent has, that is a blank which is not stored.
func (r *route) interfaces(yield func(*downstream) bool) {
	own := r.downstream
	var inherited []*downstream
	if p := r.parent(); p != nil {
		inherited = p.downstream
	}
	for len(own)+len(inherited) > 0 {
		var d *downstream
		if len(inherited) == 0 || len(own) > 0 && own[0].iface.compare(inherited[0].iface) <= 0 {
			d = own[0]
			own = own[1:]
		} else {
			d = &downstream{route: r, iface: inherited[0].iface}
		}
		if len(inherited) > 0 && inherited[0].iface == d.iface {
			inherited = inherited[1:]
		}
		if !yield(d) {
			return
		}
	}
}

// anyInterface reports whether a macro of olist.go is not empty.
func (r *route) anyInterface(inList func(*downstream) bool) bool {
	for d := range r.interfaces {
		if inList(d) {
			return true
		}
	}
	return false
}

// dependents yields the channels whose packets depend on the route's incoming interface.
func (r *route) dependents(yield func(inet.Channel) bool) {
	if !r.wildcard || r.bidirectional() {
		yield(r.channel())
		return
	}
	for _, source := range r.sources() {
		if source.onRPT() && !yield(source.channel()) {
			return
		}
	}
}

// packets counts those of its dependents.
func (r *route) packets() (packets uint64) {
	for c := range r.dependents {
		packets += r.tib().kernel.Traffic(c).Packets
	}
	return packets
}

// mark has the route reviewed at the end of the event.
func (r *route) mark() {
	if !r.marked && !r.deleted {
		r.marked = true
		r.tib().marked = append(r.tib().marked, r)
	}
}

// touch has the route published by the next flush.
func (r *route) touch() {
	if !r.changed {
		r.changed = true
		r.tib().publisher.changed = append(r.tib().publisher.changed, r)
	}
}
