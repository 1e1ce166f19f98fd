package membership

import (
	"cmp"
	"errors"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// errQuerierVersion is the warning of RFC 9776 §7.3.1.
var errQuerierVersion = errors.New("another router queries in a different version; configure the oldest on all of them")

// querier is the election of RFC 9776 §6.6.2: the lowest address wins.
type querier struct {
	addr netip.Addr
	// timer paces our general queries, or else times the other querier out.
	timer   timer.Timer
	startup uint8 // startup queries still to send
	hasty   bool  // each as soon as the last is answered

	// What the other querier announces, or zero (§4.1.6, §4.1.7).
	robustness uint8
	interval   time.Duration
}

func (i *iface) isQuerier() bool { return i.link.Up() && i.querier.addr == i.link.Addr }

func (i *iface) startQuerier() {
	i.querier.startup = cmp.Or(i.config.StartupCount, i.config.Robustness)
	i.takeOver()
}

func (i *iface) takeOver() {
	q := &i.querier
	q.addr, q.robustness, q.interval = i.link.Addr, 0, 0
	i.generalQuery()
}

// Query sends a general query on an interface, if we are its querier.
func (e *Engine) Query(now engine.Instant, name string) {
	e.clock.Tick(now)
	if e.ifaces[name] != nil {
		e.ifaces[name].queryNow()
	}
}

// queryNow sends a general query ahead of its time, if that is our job.
func (i *iface) queryNow() {
	if i.isQuerier() {
		i.generalQuery()
	}
}

func (i *iface) generalQuery() {
	i.send(wire.Query{Group: i.family.Zero(), MaxResponse: i.config.ResponseInterval})
	next := i.config.QueryInterval
	if i.querier.startup > 0 {
		i.querier.startup--
	}
	switch {
	case i.querier.startup == 0:
		i.querier.hasty = false
	case i.querier.hasty:
		next = i.config.ResponseInterval
	default:
		next = cmp.Or(i.config.StartupInterval, next/4)
	}
	i.clock.Start(&i.querier.timer, next, i.generalQuery)
}

func (i *iface) receiveQuery(from netip.Addr, q wire.Query) {
	i.counters.QueriesReceived[q.Version]++
	if q.Group.IsUnspecified() {
		i.elect(from, q)
	} else if g := i.groups.Get(q.Group); g != nil && !q.Suppress {
		g.overhear(q)
	}
}

func (i *iface) elect(from netip.Addr, q wire.Query) {
	if from.IsUnspecified() { // a snooping switch standing in: RFC 4541 §2.1.1
		return
	}
	if q.Version != i.config.Version {
		i.complain(from, errQuerierVersion)
	}
	if !from.Less(i.link.Addr) {
		return
	}
	// A third router that has just started queries too, until it hears the real
	// querier. Believe a higher address only once that one has missed its turn.
	missed := !i.clock.Longer(&i.querier.timer, i.otherQuerierInterval()-i.queryInterval())
	if from.Compare(i.querier.addr) <= 0 || missed {
		i.querier.addr, i.querier.robustness, i.querier.interval = from, q.Robustness, q.Interval
	}
	i.querier.startup = 0
	i.clock.Start(&i.querier.timer, i.otherQuerierInterval(), i.takeOver)
}

// The variables of RFC 9776 §8.

func (i *iface) robustness() uint8 { return cmp.Or(i.querier.robustness, i.config.Robustness) }

func (i *iface) queryInterval() time.Duration {
	return cmp.Or(i.querier.interval, i.config.QueryInterval)
}

func (i *iface) membershipInterval() time.Duration {
	return cmp.Or(i.relearning, time.Duration(i.robustness())*i.queryInterval()+2*i.config.ResponseInterval)
}

func (i *iface) olderHostInterval() time.Duration {
	return cmp.Or(i.relearning, i.membershipInterval()-i.config.ResponseInterval)
}

func (i *iface) otherQuerierInterval() time.Duration {
	return cmp.Or(i.config.OtherQuerierInterval,
		time.Duration(i.robustness())*i.queryInterval()+i.config.ResponseInterval/2)
}

func (i *iface) lastMemberCount() uint8 { return cmp.Or(i.config.LastMemberCount, i.robustness()) }

func (i *iface) lastMemberTime() time.Duration {
	return time.Duration(i.lastMemberCount()) * i.config.LastMemberInterval
}
