// Package df elects the designated forwarder of one link, for one bidirectional RP
// (RFC 5015 §3.5.3, Figure 3).
//
// The RFC's machine falls silent once it has a result, so an election whose messages were
// lost could leave two forwarders, or none, for good. Here the timer runs in Win and Lose
// too. A winner repeats itself each Hello period, and a loser that does not hear it for a
// hold time offers again.
package df

import (
	"math"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The constants of §3.6.
const (
	OfferPeriod   = 100 * time.Millisecond
	BackoffPeriod = time.Second
	Robustness    = 3
)

// State is the state of an election.
type State uint8

// The states. The router acts as the DF in Win and Backoff.
const (
	Offer State = iota
	Lose
	Win
	Backoff
)

// NoPath is the metric of a router that has no path to the RPA, or one by this very link.
func NoPath() wire.Metric { return wire.Metric{Preference: math.MaxInt32, Cost: math.MaxUint32} }

// A Link is where an election is held.
type Link interface {
	SendElection(wire.Election)
	IsNeighbor(netip.Addr) bool
	HasNeighbors() bool
	// Passive links have no other routers to ask.
	Passive() bool
	HelloInterval() time.Duration
	HelloHoldTime() time.Duration
}

// An Election is the machine. Metrics compare as those of Asserts do.
type Election struct {
	clock     *timing.Clock
	link      Link
	rpa       netip.Addr
	dfChanged func()

	state        State
	ours         assert.Metric
	df           assert.Metric // zero if there is none
	best         assert.Metric // the offer that we are backing off for
	messageCount int
	timer        timer.Timer
}

// New returns an election that begins at its first [Election.Update].
func New(clock *timing.Clock, link Link, rpa netip.Addr, dfChanged func()) *Election {
	return &Election{clock: clock, link: link, rpa: rpa, dfChanged: dfChanged}
}

// State returns the machine's state.
func (e *Election) State() State { return e.state }

// DF returns the designated forwarder. It is invalid while there is none.
func (e *Election) DF() netip.Addr { return e.df.Addr }

// IsDF reports whether this router acts as the designated forwarder.
func (e *Election) IsDF() bool { return e.state == Win || e.state == Backoff }

func (e *Election) hasPath() bool { return e.ours.Metric != NoPath() }

// Stop ends the election.
func (e *Election) Stop() { e.clock.Stop(&e.timer) }

// Update follows a change of our metric to the RPA, or of the link's neighbours.
func (e *Election) Update(ours assert.Metric) {
	begun := e.ours.Addr.IsValid()
	changed := ours != e.ours
	e.ours = ours
	pathLost := e.IsDF() && !e.hasPath()
	dfFailed := !e.IsDF() && e.DF().IsValid() && !e.link.IsNeighbor(e.DF())
	switch {
	case e.link.Passive() && e.hasPath():
		e.win(0)
	case !begun, pathLost, dfFailed:
		e.offer(assert.Metric{})
	case e.state == Backoff:
		if ours.Beats(e.best) || !e.link.IsNeighbor(e.best.Addr) {
			e.win(1)
		}
	case !changed:
	case e.state == Win:
		e.win(Robustness)
	case e.state == Offer, e.hasPath() && (!e.DF().IsValid() || ours.Beats(e.df)):
		e.offer(e.df)
	}
}

// Receive handles a neighbour's message.
func (e *Election) Receive(from netip.Addr, m wire.Election) {
	sender := assert.Metric{Metric: m.Metric, Addr: from}
	target := assert.Metric{Metric: m.TargetMetric, Addr: m.Target}
	switch m.Step {
	case wire.Offer:
		e.receiveOffer(sender)
	case wire.Winner:
		e.receiveDF(sender, e.betterThanUs(sender))
	case wire.Backoff:
		e.receiveBackoff(sender, target, m.Interval)
	case wire.Pass:
		e.receivePass(target)
	}
}

func (e *Election) betterThanUs(m assert.Metric) bool {
	return m.Addr != e.ours.Addr && (m.Beats(e.ours) || !e.hasPath())
}

func (e *Election) receiveOffer(sender assert.Metric) {
	df := e.df
	if df.Addr == sender.Addr { // it has given up
		df = assert.Metric{}
	}
	better := e.betterThanUs(sender)
	switch {
	case e.IsDF() && better:
		e.backOff(sender)
	case e.IsDF():
		e.win(1)
	case !e.hasPath(): // two routers with no path would answer each other for ever
		e.setDF(df)
	case better:
		e.offerAfter(Robustness*OfferPeriod, df) // OPhigh
	case e.state == Offer:
		e.enter(Offer, df)
		e.clock.Lower(&e.timer, e.opLow())
	default:
		e.offer(df)
	}
}

// receiveDF handles a message that names the acting DF.
func (e *Election) receiveDF(df assert.Metric, better bool) {
	if better {
		e.lose(df)
	} else {
		e.offer(df)
	}
}

func (e *Election) receiveBackoff(sender, target assert.Metric, interval time.Duration) {
	better := e.betterThanUs(target)
	if e.state == Offer && (better || target.Addr == e.ours.Addr) {
		e.offerAfter(interval+e.opLow(), sender)
		return
	}
	e.receiveDF(sender, better)
}

func (e *Election) receivePass(target assert.Metric) {
	switch {
	case target.Addr != e.ours.Addr:
		e.receiveDF(target, e.betterThanUs(target))
	case e.state == Offer && e.hasPath():
		e.win(0)
	default: // the sender has stopped forwarding, so there is no DF
		e.offer(assert.Metric{})
	}
}

// Announce tells a new neighbour that we are the DF, if we are.
func (e *Election) Announce() {
	if e.state == Win {
		e.win(1)
	}
}

// Restore takes up the result from before a restart. Another DF's metric counts as the
// best until that next speaks.
func (e *Election) Restore(df netip.Addr) {
	switch {
	case df == e.ours.Addr && e.hasPath():
		e.win(1)
	case e.link.IsNeighbor(df):
		e.lose(assert.Metric{Addr: df})
	}
}

func (e *Election) enter(state State, df assert.Metric) {
	e.state = state
	e.messageCount = 0
	e.setDF(df)
}

func (e *Election) setDF(df assert.Metric) {
	changed := df.Addr != e.df.Addr
	e.df = df
	if changed {
		e.dfChanged()
	}
}

func (e *Election) send(m wire.Election) {
	m.RP = e.rpa
	m.Metric = e.ours.Metric
	e.link.SendElection(m)
}

func (e *Election) opLow() time.Duration { return OfferPeriod/2 + e.clock.Random(OfferPeriod/2) }

func (e *Election) offer(df assert.Metric) { e.offerAfter(e.opLow(), df) }

func (e *Election) offerAfter(wait time.Duration, df assert.Metric) {
	e.enter(Offer, df)
	e.clock.Start(&e.timer, wait, e.offerTimerExpires)
}

func (e *Election) offerTimerExpires() {
	switch {
	case e.messageCount < Robustness:
		e.messageCount++
		e.send(wire.Election{Step: wire.Offer})
		e.clock.Start(&e.timer, e.opLow(), e.offerTimerExpires)
	case e.hasPath():
		e.win(1)
	default:
		e.lose(assert.Metric{})
	}
}

// win sends some Winner messages in quick succession, and then one each Hello period.
func (e *Election) win(announcements int) {
	e.enter(Win, e.ours)
	if announcements > 0 && e.link.HasNeighbors() {
		e.send(wire.Election{Step: wire.Winner})
	}
	wait := e.link.HelloInterval()
	if announcements > 1 {
		wait = e.opLow()
	}
	e.clock.Start(&e.timer, wait, func() { e.win(max(1, announcements-1)) })
}

func (e *Election) lose(df assert.Metric) {
	e.enter(Lose, df)
	e.clock.Start(&e.timer, e.link.HelloHoldTime(), func() { e.offer(e.df) })
}

// backOff keeps to the best offer so far, if the new one beats only ours.
func (e *Election) backOff(offer assert.Metric) {
	if e.state != Backoff || offer.Addr == e.best.Addr || offer.Beats(e.best) {
		e.enter(Backoff, e.ours)
		e.best = offer
		e.clock.Start(&e.timer, BackoffPeriod, e.pass)
	}
	e.send(wire.Election{Step: wire.Backoff, Target: e.best.Addr, TargetMetric: e.best.Metric, Interval: BackoffPeriod})
}

func (e *Election) pass() {
	e.send(wire.Election{Step: wire.Pass, Target: e.best.Addr, TargetMetric: e.best.Metric})
	e.lose(e.best)
}
