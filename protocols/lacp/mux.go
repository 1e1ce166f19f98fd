package lacp

import "github.com/coppice-net/coppice/protocols/lacp/wire"

// The Mux machine, with independent control, brings a selected port into the aggregator
// step by step. Once attached, the port tells its partner that it is in sync. It collects
// when the partner is in sync too, and distributes only when the partner collects, so
// that no frame is sent to an end that would drop it.

// MuxState is the state of a port's Mux machine.
type MuxState uint8

// The states, in the order in which a port that comes up passes through them.
const (
	Detached MuxState = iota
	Waiting
	Attached
	Collecting
	Distributing
)

// String returns the standard's name of the state.
func (s MuxState) String() string {
	return [...]string{"DETACHED", "WAITING", "ATTACHED", "COLLECTING", "DISTRIBUTING", "unknown"}[min(s, Distributing+1)]
}

// runMux takes transitions until there is none. With skipWait it does not wait for
// wait_while. With otherLinks, frames have another way.
func (p *port) runMux(skipWait, otherLinks bool) {
	mayDistribute := p.partnerIsReady() || !otherLinks || p.needsNoPartner()
	// In a portal, the directive that takes a new candidate into account comes with the
	// next Settle.
	held := p.directive.Settling || p.mux == Detached && p.config.PortalSystem != 0
	for {
		ready := !held && (skipWait || p.needsNoPartner() || !p.waitWhile.Running())
		next := p.nextMux(ready, mayDistribute)
		if next == p.mux {
			return
		}
		p.enterMux(next)
	}
}

// nextMux returns the present state if no transition applies.
func (p *port) nextMux(ready, mayDistribute bool) MuxState {
	selected := p.selection.selected()
	partnerInSync := p.needsNoPartner() || p.partnerHas(wire.InSync)
	partnerCollects := p.needsNoPartner() || p.partnerHas(wire.Collecting)
	switch p.mux {
	case Detached:
		if selected != isUnselected {
			return Waiting
		}
	case Waiting:
		if selected == isUnselected {
			return Detached
		}
		if selected == isSelected && ready {
			return Attached
		}
	case Attached:
		if selected != isSelected {
			return Detached
		}
		if partnerInSync {
			return Collecting
		}
	case Collecting:
		if selected != isSelected || !partnerInSync {
			return Attached
		}
		if partnerCollects && mayDistribute {
			return Distributing
		}
	case Distributing:
		if selected != isSelected || !partnerInSync || !partnerCollects {
			return Collecting
		}
	}
	return p.mux
}

func (p *port) enterMux(state MuxState) {
	if state == Attached && p.mux < Attached {
		p.clock.Start(&p.joinWhile, joinTime, wake)
	}
	p.mux = state
	p.since = p.clock.Now()
	if state == Waiting {
		p.clock.Start(&p.waitWhile, aggregateWaitTime, wake)
	}
	p.setActorState(wire.InSync, state >= Attached)
	p.setActorState(wire.Collecting, state >= Collecting)
	p.setActorState(wire.Distributing, state == Distributing)
}

// detach has the effect of the standard's "Selected = UNSELECTED", at once.
func (p *port) detach() {
	if p.mux != Detached {
		p.enterMux(Detached)
	}
}

// needsNoPartner holds for a port that is static or has fallen back.
func (p *port) needsNoPartner() bool { return p.selection == FallenBack || p.receive == LACPDisabled }

// nothingToWaitFor reports whether wait_while would be wasted: the aggregator is in use
// already, or no port is still listening for its first LACPDU.
func (e *Engine) nothingToWaitFor() bool {
	inUse := e.anyPort(func(p *port) bool { return p.mux >= Attached })
	listening := e.anyPort(func(p *port) bool { return p.receive == Expired && !p.hasPartner() })
	return inUse || !listening
}
