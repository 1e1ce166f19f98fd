package membership

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The querier election (§6.6.2). Every router starts as the querier, and sends general
// queries. One that hears a general query from a lower address falls silent, and adopts
// that router's Robustness Variable and Query Interval. It becomes the querier again
// when the Other Querier Present Timer expires.
//
// Beyond the RFC, a reluctant router ranks after all others, whatever its address.

// querierState is a router's role on a link, as named in RFC 2236 §7.
type querierState uint8

const (
	stateInitial querierState = iota // the link is down
	stateQuerier
	stateNonQuerier
)

// A querier is the election on one interface.
type querier struct {
	clock            *timer.Clock
	config           *Config
	sendGeneralQuery func()

	reluctant []netip.Addr // may include this router

	state querierState
	self  netip.Addr
	addr  netip.Addr // of the link's querier
	// timer is the General Query Timer in stateQuerier, and the Other Querier
	// Present Timer in stateNonQuerier.
	timer timer.Timer

	startupLeft uint8 // startup queries still to send
	// relearning sends each startup query as soon as the answers to the last are due.
	relearning bool

	// What the other querier announces, or zero (§4.1.6, §4.1.7).
	otherRobustness uint8
	otherInterval   time.Duration
}

func (q *querier) elected() bool { return q.state == stateQuerier }

// start claims the role from any state, with a round of startup queries.
func (q *querier) start(self netip.Addr) {
	q.self = self
	q.startupLeft = cmp.Or(q.config.StartupCount, q.config.Robustness)
	q.becomeQuerier()
}

// relearn follows start after a restart. The first query has been sent by then.
func (q *querier) relearn() {
	q.relearning = true
	q.startupLeft = q.config.Robustness - 1
	if q.startupLeft > 0 {
		q.clock.Lower(&q.timer, q.config.ResponseInterval)
	}
}

func (q *querier) stop() {
	q.clock.Stop(&q.timer)
	*q = querier{clock: q.clock, config: q.config, sendGeneralQuery: q.sendGeneralQuery, reluctant: q.reluctant}
}

func (q *querier) becomeQuerier() {
	q.state = stateQuerier
	q.addr = q.self
	q.otherRobustness, q.otherInterval = 0, 0
	q.generalQuery()
}

func (q *querier) becomeNonQuerier() {
	q.state = stateNonQuerier
	q.startupLeft = 0
	q.clock.Start(&q.timer, q.otherQuerierInterval(), q.becomeQuerier)
}

// queryNow sends a general query ahead of its time, if this router is the querier.
func (q *querier) queryNow() {
	if q.elected() {
		q.generalQuery()
	}
}

func (q *querier) generalQuery() {
	q.sendGeneralQuery()
	if q.startupLeft > 0 {
		q.startupLeft--
	}
	next := q.config.QueryInterval
	switch {
	case q.startupLeft == 0:
		q.relearning = false
	case q.relearning:
		next = q.config.ResponseInterval
	default:
		next = cmp.Or(q.config.StartupInterval, q.config.QueryInterval/4)
	}
	q.clock.Start(&q.timer, next, q.generalQuery)
}

// outranks reports whether a wins the election against b.
func (q *querier) outranks(a, b netip.Addr) bool {
	if reluctant := slices.Contains(q.reluctant, b); reluctant != slices.Contains(q.reluctant, a) {
		return reluctant
	}
	return a.Less(b)
}

func (q *querier) setReluctant(routers []netip.Addr) {
	willingAgain := slices.Contains(q.reluctant, q.self) && !slices.Contains(routers, q.self)
	q.reluctant = routers
	switch {
	case q.state == stateNonQuerier && q.outranks(q.self, q.addr):
		q.becomeQuerier()
	case willingAgain && q.elected():
		// The others have been ignoring our queries, and this one may overtake the news.
		q.generalQuery()
		q.clock.Lower(&q.timer, time.Second)
	}
}

// lose does not wait for the Other Querier Present Timer, if that router was the querier.
func (q *querier) lose(router netip.Addr) {
	if q.state == stateNonQuerier && q.addr == router {
		q.becomeQuerier()
	}
}

func (q *querier) receiveGeneralQuery(from netip.Addr, query wire.Query) {
	if !q.outranks(from, q.self) {
		return
	}
	// A third router that has just started queries too, until it hears the real querier.
	// So a higher address than the querier's counts only once that has missed a query.
	missed := !q.clock.Longer(&q.timer, q.otherQuerierInterval()-q.queryInterval())
	if !q.outranks(q.addr, from) || missed {
		q.addr = from
		q.otherRobustness = query.Robustness
		q.otherInterval = query.AdoptedInterval(q.config.QueryInterval, q.config.Robustness)
	}
	q.becomeNonQuerier()
}

// limitOtherQuerierTimer follows a change of settings. If the intervals have become
// shorter, new members would otherwise expire before this router took over.
func (q *querier) limitOtherQuerierTimer() {
	if q.state == stateNonQuerier {
		q.clock.Lower(&q.timer, q.otherQuerierInterval())
	}
}

// robustness is the Robustness Variable (§8.1).
func (q *querier) robustness() uint8 { return cmp.Or(q.otherRobustness, q.config.Robustness) }

// queryInterval is the Query Interval (§8.2).
func (q *querier) queryInterval() time.Duration {
	return cmp.Or(q.otherInterval, q.config.QueryInterval)
}

// queryRounds is the product of those two, which several intervals begin with.
func (q *querier) queryRounds() time.Duration {
	return time.Duration(q.robustness()) * q.queryInterval()
}

// otherQuerierInterval is the Other Querier Present Interval (§8.5).
func (q *querier) otherQuerierInterval() time.Duration {
	return cmp.Or(q.config.OtherQuerierInterval, q.queryRounds()+q.config.ResponseInterval/2)
}
