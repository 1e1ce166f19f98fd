package lacp

import "github.com/coppice-net/coppice/protocols/lacp/wire"

// The Periodic Transmission machine calls for an LACPDU at the rate that the partner asks
// for: every second if it has the short timeout, and otherwise every 30 s. Two passive
// ends send nothing.

// periodicState leaves out PERIODIC_TX, in which the machine never rests.
type periodicState uint8

const (
	noPeriodic periodicState = iota
	fastPeriodic
	slowPeriodic
)

// nextPeriodic does not depend on the present state. A portal that is forming is silent,
// since it does not know its key yet.
func (p *port) nextPeriodic() periodicState {
	bothPassive := p.config.Passive && !p.partnerHas(wire.Active)
	switch {
	case !p.runsLACP(), bothPassive, p.directive.Forming:
		return noPeriodic
	case p.partnerHas(wire.ShortTimeout):
		return fastPeriodic
	default:
		return slowPeriodic
	}
}

func (p *port) runPeriodic() {
	p.periodic = p.nextPeriodic()
	if p.periodic == noPeriodic {
		p.clock.Stop(&p.periodicTimer)
		return
	}
	period := slowPeriodicTime
	if p.periodic == fastPeriodic {
		period = fastPeriodicTime
	}
	// PERIODIC_TX. The timer is longer than the period when the partner has just asked
	// for the fast rate.
	if !p.periodicTimer.Running() || p.clock.Longer(&p.periodicTimer, period) {
		p.needToTransmit = true
		p.clock.Start(&p.periodicTimer, period, wake)
	}
}
