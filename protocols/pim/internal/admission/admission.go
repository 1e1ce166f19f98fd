// Package admission decides what an interface grants of a QoS request, which docs/qos.md
// describes. It charges bandwidth to the interface's budget, and says which needs cannot
// be met and what is left to ask of the upstream neighbour.
package admission

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/qos"
)

// RetryPeriod is how often a request that found no bandwidth tries again. The other
// address family may have released some, which this engine is not told of.
const RetryPeriod = time.Second

// A Link is what an interface has to offer.
type Link struct {
	Name        string
	MTU         int
	Reservable  qos.Rate // zero for no limit
	Latency     time.Duration
	MaxPriority uint8
	MaxDepth    uint16
}

// A Grant is what was asked for, and the answer.
type Grant struct {
	Asked   qos.Request
	Faults  qos.Options
	Refused bool // it has faults, and was not asked to go on despite them

	Protected, Limit qos.Rate
	Priority         uint8
	Charged          qos.Rate // to the interface
	WithGroup        bool     // it is protected as part of (*,G), at no charge
	Depth            uint16   // of its queue
	Released         bool     // it holds nothing, since another router cannot meet the request
}

// An Owner has a [Reservation] on an interface.
type Owner interface {
	Clock() *timing.Clock
	Budget() qos.Budget
	// RetryAdmission asks for another call of [Reservation.Admit].
	RetryAdmission()
}

// A Reservation is one channel's on one interface. Its zero value holds nothing.
type Reservation struct {
	Grant
	// Upstream is what is left to ask of the rest of the path.
	Upstream qos.Request

	retry     timer.Timer
	notBefore engine.Instant
}

// Defer denies the reservation any bandwidth for one period. After a restart that lets
// those which had bandwidth get it first.
func (r *Reservation) Defer(now engine.Instant) { r.notBefore = now.Add(RetryPeriod) }

// Admit replaces the request. The zero request releases the reservation. ofGroup is the
// bandwidth that (*,G) has on the same interface, which a source of that group may share.
func (r *Reservation) Admit(o Owner, link Link, asked qos.Request, ofGroup qos.Rate) {
	clock := o.Clock()
	budget := o.Budget()
	others := budget[link.Name] - uint64(r.Charged)

	grant := Grant{Asked: asked, Protected: asked.Min, Charged: asked.Min, Limit: asked.Max, Priority: asked.Priority, Depth: asked.Depth}
	if asked.Min > 0 && ofGroup >= asked.Min { // the stream crosses the link only once
		grant.Protected = ofGroup
		grant.Charged = 0
		grant.WithGroup = true
	}
	full := others+uint64(grant.Charged) > uint64(link.Reservable) || clock.Now() < r.notBefore
	grant.Faults = qos.MinBandwidth.If(grant.Charged > 0 && link.Reservable > 0 && full) |
		qos.MaxBandwidth.If(asked.Max > 0 && asked.Min > asked.Max) |
		qos.PacketSize.If(int(asked.Size) > link.MTU) |
		qos.Latency.If(asked.Latency > 0 && asked.Latency <= link.Latency) |
		qos.Priority.If(asked.Priority > link.MaxPriority) |
		qos.QueueDepth.If(asked.Depth > link.MaxDepth)
	r.Grant = grant.withoutFaulty()

	upstream := asked
	upstream.Latency = max(0, asked.Latency-link.Latency)
	if r.Faults.Has(qos.MaxBandwidth) {
		upstream.Max = 0
	}
	r.Upstream = upstream.Tidy()

	setCharge(budget, link, others+uint64(r.Charged))
	clock.Stop(&r.retry)
	if r.Faults.Has(qos.MinBandwidth) {
		clock.Start(&r.retry, RetryPeriod, o.RetryAdmission)
	}
}

// Release gives back what [Reservation.Admit] has granted. The limit stays, since it takes
// nothing from others. So does the request upstream, which is how we learn that the fault
// there has passed.
func (r *Reservation) Release(o Owner, link Link) {
	budget := o.Budget()
	setCharge(budget, link, budget[link.Name]-uint64(r.Charged))
	r.Grant = Grant{Asked: r.Asked, Faults: r.Faults, Refused: r.Refused, Limit: r.Limit, Released: true}
}

func setCharge(budget qos.Budget, link Link, total uint64) {
	budget[link.Name] = total
	if total == 0 {
		delete(budget, link.Name)
	}
}

// withoutFaulty takes back what cannot be given, or everything if the request says so.
func (g Grant) withoutFaulty() Grant {
	if g.Faults != 0 && !g.Asked.Continue {
		return Grant{Asked: g.Asked, Faults: g.Faults, Refused: true}
	}
	if g.Faults.Has(qos.MinBandwidth) {
		g.Protected = 0
		g.Charged = 0
	}
	if g.Faults.Has(qos.MaxBandwidth) {
		g.Limit = 0
	}
	if g.Faults.Has(qos.Priority) {
		g.Priority = 0
	}
	if g.Faults.Has(qos.QueueDepth) {
		g.Depth = 0
	}
	return g
}
