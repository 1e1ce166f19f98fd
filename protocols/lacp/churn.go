package lacp

import (
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

// The two Churn Detection machines report an end of a link that stays out of sync for a
// minute. That is for the operator, and has no effect on the protocol.

type churnState uint8

const (
	noChurn churnState = iota
	churnMonitor
	churn
)

type churnDetector struct {
	state churnState
	timer timer.Timer
}

func (p *port) detectChurn() {
	watched := p.runsLACP() && p.selection != FallenBack
	p.actorChurn.run(p.clock, watched && p.mux < Attached)
	p.partnerChurn.run(p.clock, watched && !p.partnerHas(wire.InSync))
}

func (c *churnDetector) run(clock *timer.Clock, outOfSync bool) {
	switch {
	case !outOfSync:
		c.state = noChurn
		clock.Stop(&c.timer)
	case c.state != churn && !c.timer.Running():
		c.state = churnMonitor
		clock.Start(&c.timer, churnDetectionTime, func() { c.state = churn })
	}
}
