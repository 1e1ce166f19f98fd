package pim

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Quality of service: what each branch is asked for, and what it grants. A source
// on the shared tree has the reservations of its (*,G).

// readmission is how often a request that found no bandwidth tries again. The other
// family may have released some, which this engine is not told of.
const readmission = time.Second

type reservation struct {
	iface *iface
	ReservationState

	station   netip.Addr
	listeners wire.Needs // their part of it
	passed    qos.Request
	retry     timer.Timer
	notBefore engine.Instant // may it have bandwidth
	published *ReservationState
}

// SetNeeds tells what the hosts on a link ask for in a group.
func (e *Engine) SetNeeds(now engine.Instant, key engine.GroupKey, request qos.Request) {
	e.clock.Tick(now)
	i := e.ifaces[key.Interface]
	if i == nil || i.needs[key.Group] == request {
		return
	}
	i.needs[key.Group] = request
	if request == (qos.Request{}) {
		delete(i.needs, key.Group)
	}
	for _, r := range e.groups.Get(key.Group) {
		r.unsettle()
	}
	e.settle()
}

// ShareBudget comes first, so that several engines reserve out of the same bandwidth.
func (e *Engine) ShareBudget(budget qos.Budget) { e.budget = budget }

// reservation returns nil if that or the branch is missing.
func (b *branch) reservation() *reservation {
	if b != nil && b.route.extension != nil {
		all := b.route.extension.reservations
		if at := slices.IndexFunc(all, func(v *reservation) bool { return v.iface == b.iface }); at >= 0 {
			return all[at]
		}
	}
	return nil
}

func (b *branch) refused() bool {
	v := b.reservation()
	return v != nil && v.Refused
}

func lowerAddr(a, b netip.Addr) netip.Addr {
	if !a.IsValid() || b.IsValid() && b.Less(a) {
		return b
	}
	return a
}

// askedFor merges the requests on a branch. Whoever makes none is not to be cut off.
func (b *branch) askedFor() (all, listeners wire.Needs) {
	config, plain := &b.iface.config.QoS, false
	switch {
	case config.Enabled && b.rootward() && b.route.held:
		return b.route.rootwardNeeds()
	case !config.Enabled, b.lostAssert(), b.route.mode == Bidir && !b.serves():
		return all, listeners
	case b.flooded(): // those without the extension say nothing
		plain = !b.iface.everyNeighbor(func(n *neighbor) bool { return n.common().QoS != 0 })
	}
	add := func(n wire.Needs) {
		all = wire.Needs{Request: all.With(n.Request), Station: lowerAddr(all.Station, n.Station)}
		plain = plain || n.Options() == 0
	}
	if b.wanted() && (b.serves() || b.joined) {
		listeners = wire.Needs{Request: b.route.qosPolicy().With(b.iface.needs[b.route.group]), Station: config.Station}
		add(listeners)
	}
	for a := range b.adjacencies {
		add(a.needs)
	}
	all.Continue = all.Continue || plain || b.route.extension != nil && b.route.extension.overflow.Running()
	all.Request = all.Tidy()
	return all, listeners
}

func (r *route) qosPolicy() qos.Request {
	return longestMatch(r.origin.config.QoS.Policies, r.group, func(p QoSPolicy) netip.Prefix { return p.Groups }).Request
}

func (r *route) reviewReservations() {
	if r.extension == nil && !r.origin.config.QoS.Enabled {
		return
	}
	for _, b := range r.branches {
		asked, listeners := b.askedFor()
		v := b.reservation()
		if v == nil && asked.Options() == 0 {
			continue
		} else if v == nil {
			v = &reservation{iface: b.iface}
			r.extend().reservations = append(r.extend().reservations, v)
		}
		v.station, v.listeners = asked.Station, listeners
		b.admit(v, asked.Request)
	}
}

func (b *branch) admit(v *reservation, asked qos.Request) {
	i, name := b.iface, b.iface.link.Name
	link, others := i.config.QoS.Links[name], i.budget[name]-uint64(v.Charged)
	granted := ReservationState{Asked: asked, Protected: asked.Min, Charged: asked.Min, Limit: asked.Max, Priority: asked.Priority}
	// Where the two trees share a link, the stream crosses it once.
	if all := b.parent().reservation(); all != nil && asked.Min > 0 && all.Protected >= asked.Min {
		granted.Protected, granted.Charged, granted.WithGroup = all.Protected, 0, true
	}
	full := others+uint64(granted.Charged) > uint64(link.Reservable) || i.clock.Now() < v.notBefore
	faults := qos.MinBandwidth.If(granted.Charged > 0 && link.Reservable > 0 && full) |
		qos.MaxBandwidth.If(asked.Max > 0 && asked.Min > asked.Max) |
		qos.PacketSize.If(int(asked.Size) > i.link.MTU) |
		qos.Latency.If(asked.Latency > 0 && asked.Latency <= link.Latency) |
		qos.Priority.If(asked.Priority > i.config.QoS.MaxPriority)

	v.passed = asked
	v.passed.Latency = max(0, asked.Latency-link.Latency)
	i.clock.Stop(&v.retry)
	if faults.Has(qos.MinBandwidth) {
		granted.Protected, granted.Charged = 0, 0
		i.clock.Start(&v.retry, readmission, b.route.unsettle)
	}
	if faults.Has(qos.MaxBandwidth) {
		granted.Limit, v.passed.Max = 0, 0
	}
	if faults.Has(qos.Priority) {
		granted.Priority = 0
	}
	if faults != 0 && !asked.Continue {
		granted = ReservationState{Asked: asked, Refused: true}
	}
	granted.Faults = faults
	v.ReservationState, v.passed, i.budget[name] = granted, v.passed.Tidy(), others+uint64(granted.Charged)
	if i.budget[name] == 0 {
		delete(i.budget, name)
	}
}

// needs returns what the route asks of its upstream neighbours.
func (r *route) needs() (all wire.Needs) {
	var branches qos.Branches
	for b := range r.views() {
		if !b.inherited() {
			continue
		}
		var asked qos.Request
		for _, part := range b.parts() {
			v := cmp.Or(part.reservation(), &reservation{passed: qos.Request{Continue: true}})
			asked, all.Station = asked.With(v.passed), lowerAddr(all.Station, v.station)
		}
		branches.Add(asked.Tidy())
	}
	all.Request = branches.Request()
	if !all.Notify {
		all.Station = netip.Addr{}
	}
	return all
}

// parts returns the branches on whose account this one forwards: itself, its parent, or both.
func (b *branch) parts() (parts []*branch) {
	if b.joined || b.wanted() || b.flooded() {
		parts = append(parts, b)
	}
	if b.inherits() {
		parts = append(parts, b.parent())
	}
	return parts
}

func (r *route) publishReservations() {
	e, x := r.origin.Engine, r.extension
	x.reservations = slices.DeleteFunc(x.reservations, func(v *reservation) bool {
		var next *ReservationState
		if v.Asked != (qos.Request{}) {
			next = new(v.ReservationState)
		}
		if !same(next, v.published) {
			v.published = next
			e.out.Reservations = append(e.out.Reservations, engine.Change[ReservationKey, ReservationState]{Key: ReservationKey{r.channel(), v.iface.link.Name}, State: next})
		}
		return next == nil
	})
}

// reserved reports whether the dataplane must look for the route's reservations.
func (r *route) reserved() bool {
	has := func(r *route) bool { return r != nil && r.extension != nil && len(r.extension.reservations) > 0 }
	return has(r) || has(r.parent())
}
