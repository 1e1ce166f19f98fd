package lacp

import (
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

// Mux is the state of the mux machine, with independent control.
type Mux uint8

// The states, in order.
const (
	Detached Mux = iota
	Waiting
	Attached
	Collecting
	Distributing
)

func (p *port) detach() { p.enter(Detached) }

func (p *port) enter(m Mux) {
	if m == p.mux {
		return
	}
	p.mux, p.since = m, p.clock.Now()
	if m == Waiting {
		p.clock.Start(&p.waitWhile, aggregateWait, func() {})
	}
	p.actor.State = p.actor.State.With(wire.InSync, m >= Attached).With(wire.Collecting, m >= Collecting).With(wire.Distributing, m == Distributing)
}

func (p *port) runMux() {
	alone := p.selected == FallenBack || p.received == LACPDisabled
	// The portal's verdict on a new candidate comes in the next round.
	unjudged := p.mux == Detached && p.config.PortalSystem != 0
	if p.selected >= TooFewLinks && p.mux == Detached {
		p.enter(Waiting)
	}
	switch {
	case p.selected < TooFewLinks:
		p.detach()
	case p.selected < Selected, p.mux == Waiting && (unjudged || p.verdict.Settling || !alone && !p.ready()):
		p.enter(Waiting)
	case alone, p.partner.Actor.State.Has(wire.InSync | wire.Collecting):
		p.enter(Distributing)
	case p.partnerInSync():
		p.enter(Collecting)
	default:
		p.enter(Attached)
	}
	watched := p.received >= Expired && p.selected != FallenBack
	p.actorChurn.run(&p.clock, watched && p.mux < Attached)
	p.partnerChurn.run(&p.clock, watched && !p.partnerInSync())
}

// ready ends the wait early when there is nothing to wait for: the aggregator is in
// use already, or no other port is still listening for its first PDU.
func (p *port) ready() bool {
	return !p.waitWhile.Running() || slices.ContainsFunc(p.ports, func(o *port) bool { return o.mux >= Attached }) ||
		!slices.ContainsFunc(p.ports, func(o *port) bool { return o.received == Expired && !o.hasPartner() })
}

// churn detects an end of a link that stays out of sync.
type churn struct {
	timer    timer.Timer
	detected bool
}

func (c *churn) run(clock *timer.Clock, outOfSync bool) {
	if !outOfSync {
		clock.Stop(&c.timer)
		c.detected = false
	} else if !c.detected && !c.timer.Running() {
		clock.Start(&c.timer, churnTime, func() { c.detected = true })
	}
}
