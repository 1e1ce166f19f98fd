package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/pim/internal/admission"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Quality of service: what each interface is asked for, and what a route asks of its
// upstream neighbours. A source on the shared tree has the reservations of its (*,G).

// A reservation is a route's on one interface. Its exported methods are for admission.
type reservation struct {
	admission.Reservation

	route     *route
	iface     *iface
	station   netip.Addr
	listeners wire.Needs // their part of the request
	published *ReservationState
}

func (v *reservation) Clock() *timing.Clock { return v.route.tib().clock }

func (v *reservation) Budget() qos.Budget { return v.route.tib().budget }

func (v *reservation) RetryAdmission() { v.route.mark() }

// inForce is false from the end of its request until the next flush drops it.
func (v *reservation) inForce() bool { return v.Asked != qos.Request{} }

// reservation returns nil if there is none.
func (d *downstream) reservation() *reservation {
	if x := d.route.extension; x != nil {
		for _, v := range x.reservations {
			if v.iface == d.iface {
				return v
			}
		}
	}
	return nil
}

func (d *downstream) addReservation() *reservation {
	x := extend(d.route)
	v := &reservation{route: d.route, iface: d.iface}
	x.reservations = append(x.reservations, v)
	return v
}

// refused reports whether QoS keeps the route from forwarding on the interface.
func (d *downstream) refused() bool {
	v := d.reservation()
	return v != nil && v.Refused
}

func reviewReservations(r *route) {
	config := &r.tib().config.QoS
	if r.extension == nil && !config.Enabled {
		return
	}
	for _, d := range r.downstream {
		asked, listeners := d.needs()
		v := d.reservation()
		if v == nil && asked.Options() == 0 {
			continue
		}
		if v == nil {
			v = d.addReservation()
		}
		v.station = asked.Station
		v.listeners = listeners

		name := d.iface.link.Name
		offer := config.Links[name]
		link := admission.Link{
			Name: name, MTU: d.iface.link.MTU, Reservable: offer.Reservable, Latency: offer.Latency,
			MaxPriority: config.MaxPriority, MaxDepth: offer.MaxDepth,
		}
		v.Admit(v, link, asked.Request, d.bandwidthOfGroup(link, asked.Request))
		if config.ReleaseOnFailure && r.tib().failures.Concerns(r.channel(), asked.Options()) {
			v.Release(v, link)
		}
	}
}

// bandwidthOfGroup returns what (*,G) has on the interface, if its queue will do for a request.
func (d *downstream) bandwidthOfGroup(link admission.Link, asked qos.Request) qos.Rate {
	all := d.parent()
	if all == nil || all.reservation() == nil {
		return 0
	}
	group := all.reservation()
	if asked.Depth > group.Depth && asked.Depth <= link.MaxDepth {
		return 0
	}
	return group.Protected
}

// needs merges the requests on an interface, and returns the listeners' part too. Whoever
// makes no request is not to be cut off by another's.
func (d *downstream) needs() (all, listeners wire.Needs) {
	r := d.route
	config := &r.tib().config.QoS
	switch {
	case !config.Enabled:
		return all, listeners
	case d.towardsRP() && r.inUse:
		return needsTowardsRP(r)
	case d.lostAssert() && !d.mayBackUp(), r.mode == Bidir && !d.responsible():
		return all, listeners
	}

	// Flooded neighbours that lack the extension say nothing.
	someAskNothing := d.flooded() && !d.iface.everyPeer(func(p *peer) bool { return p.common().QoS != 0 })
	add := func(n wire.Needs) {
		all.Request = all.With(n.Request)
		all.Station = lowerAddr(all.Station, n.Station)
		someAskNothing = someAskNothing || n.Options() == 0
	}
	if d.included() && (d.responsible() || d.joined() || d.mayBackUp()) {
		policy := longestMatch(config.Policies, r.group)
		listeners = wire.Needs{Request: policy.With(d.iface.needs[r.group]), Station: config.Station}
		add(listeners)
	}
	for a := range d.adjacencies {
		add(a.needs)
	}
	if someAskNothing || r.extension != nil && r.extension.overflow.Running() {
		all.Continue = true
	}
	all.Request = all.Tidy()
	return all, listeners
}

// needsTowardsRP is what the tree below a bidirectional route asks for. Where there are only
// senders no Join brings a request, so the router's own policy stands in.
func needsTowardsRP(r *route) (all, own wire.Needs) {
	all = upstreamNeeds(r)
	if all.Options() != 0 || r.flow == nil {
		return all, own
	}
	config := &r.tib().config.QoS
	own = wire.Needs{Request: longestMatch(config.Policies, r.group).Tidy(), Station: config.Station}
	return own, own
}

// lowerAddr passes over an invalid address.
func lowerAddr(a, b netip.Addr) netip.Addr {
	if !a.IsValid() || b.IsValid() && b.Less(a) {
		return b
	}
	return a
}

// upstreamNeeds returns what a route asks of its upstream neighbours.
func upstreamNeeds(r *route) (all wire.Needs) {
	var branches qos.Branches
	for d := range r.interfaces {
		if !needsInherited(d) {
			continue
		}
		var asked qos.Request
		for _, requester := range d.requesters() {
			v := requester.reservation()
			if v == nil {
				asked.Continue = true
				continue
			}
			asked = asked.With(v.Upstream)
			all.Station = lowerAddr(all.Station, v.station)
		}
		branches.Add(asked.Tidy())
	}
	all.Request = branches.Request()
	if !all.Notify {
		all.Station = netip.Addr{}
	}
	return all
}

// requesters returns the states on whose account a route forwards on the interface: its
// own, that of (*,G), or both.
func (d *downstream) requesters() (requesters []*downstream) {
	if d.joined() || d.included() || d.flooded() {
		requesters = append(requesters, d)
	}
	if d.requestedAsAny() || d.backsUpAsAny() {
		requesters = append(requesters, d.parent())
	}
	return requesters
}

func (x *extension) publishReservations() {
	x.reservations = slices.DeleteFunc(x.reservations, func(v *reservation) bool {
		var state *ReservationState
		if v.inForce() {
			state = new(ReservationState(v.Grant))
		}
		if !sameValue(state, v.published) {
			v.published = state
			addChange(&x.route.tib().out.Reservations, ReservationKey{x.route.channel(), v.iface.link.Name}, state)
		}
		return state == nil
	})
}

// isReserved reports whether the dataplane must look for a route's reservations.
func isReserved(r *route) bool {
	hasAny := func(r *route) bool {
		return r != nil && r.extension != nil && slices.ContainsFunc(r.extension.reservations, (*reservation).inForce)
	}
	return hasAny(r) || hasAny(r.parent())
}
