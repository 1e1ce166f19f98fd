package lacp

import (
	"errors"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

// The Receive machine records what the partner says. Each LACPDU makes the port CURRENT
// and starts current_while. When that expires the port is EXPIRED, and takes the partner
// to be out of sync. After one more short timeout it is DEFAULTED, and forgets the partner.

// ReceiveState is the state of a port's Receive machine.
type ReceiveState uint8

// The states.
const (
	PortDisabled ReceiveState = iota // no carrier
	LACPDisabled                     // the aggregate is static
	Expired
	Defaulted
	Current
)

// String returns the standard's name of the state.
func (s ReceiveState) String() string {
	return [...]string{"PORT_DISABLED", "LACP_DISABLED", "EXPIRED", "DEFAULTED", "CURRENT", "unknown"}[min(s, Current+1)]
}

func (p *port) runsLACP() bool { return p.receive != PortDisabled && p.receive != LACPDisabled }

func (p *port) receiveFrame(payload []byte) {
	m, err := wire.Decode(payload)
	if errors.Is(err, inet.DropUnsupported) {
		p.counters.Unknown++
	} else if err != nil {
		p.counters.Illegal++
	}
	switch m := m.(type) {
	case wire.PDU:
		p.counters.Received++
		if p.runsLACP() {
			p.enterCurrent(m)
		}
	case wire.Marker:
		p.answerMarker(m)
	}
}

// initialize forgets the partner. It follows a change of carrier, or to or from static.
func (p *port) initialize() {
	p.detach()
	p.clock.Stop(&p.currentWhile)
	p.clock.Stop(&p.fallbackWhile)
	p.partner = wire.PDU{}
	p.lastSent = nil
	p.syncSent = false
	p.acknowledged = false
	switch {
	case !p.enabled:
		p.receive = PortDisabled
	case p.config.Static:
		p.receive = LACPDisabled
	default:
		p.enterExpired()
	}
}

func (p *port) enterExpired() {
	p.receive = Expired
	p.partner.Actor.State &^= wire.InSync
	p.partner.Actor.State |= wire.ShortTimeout
	p.setActorState(wire.Expired, true)
	p.setActorState(wire.Defaulted, !p.hasPartner())
	p.clock.Start(&p.currentWhile, shortTimeoutTime, p.enterDefaulted)
	p.clock.Start(&p.fallbackWhile, p.config.FallbackTimeout, wake)
}

// enterDefaulted assumes a partner with the short timeout. So the port goes on sending
// every second, and a partner that starts finds it at once.
func (p *port) enterDefaulted() {
	p.receive = Defaulted
	p.detach()
	p.partner = wire.PDU{Actor: wire.Info{State: wire.ShortTimeout}}
	p.setActorState(wire.Expired, false)
	p.setActorState(wire.Defaulted, true)
}

func (p *port) enterCurrent(pdu wire.PDU) {
	p.receive = Current
	p.updateSelected(pdu)
	p.updateNTT(pdu)
	p.recordAcknowledgment(pdu)
	p.recordPDU(pdu)
	p.setActorState(wire.Expired|wire.Defaulted, false)
	p.clock.Start(&p.currentWhile, p.config.timeout(), p.partnerTimedOut)
}

func (p *port) partnerTimedOut() {
	p.counters.Timeouts++
	p.enterExpired()
}

// timeoutChanged follows a change of [Config.Fast]. It allows one period more, since the
// partner needs an LACPDU of ours before it can keep to the new time.
func (p *port) timeoutChanged() {
	if p.receive == Current {
		p.clock.Start(&p.currentWhile, p.config.timeout()+fastPeriodicTime, p.partnerTimedOut)
	}
}

// identity returns the fields that tell one end of a link from another.
func identity(i wire.Info) wire.Info {
	i.State &= wire.Aggregatable
	return i
}

// describesUs reports whether the sender of a PDU knows who is at this end of its link.
func (p *port) describesUs(pdu wire.PDU) bool { return identity(pdu.Partner) == identity(p.actor) }

// updateSelected takes the port out of the aggregator if its partner is a new one.
func (p *port) updateSelected(pdu wire.PDU) {
	if identity(pdu.Actor) != identity(p.partner.Actor) {
		p.detach()
	}
}

// updateNTT calls for an LACPDU if the partner's idea of us is out of date.
func (p *port) updateNTT(pdu wire.PDU) {
	const echoed = wire.Active | wire.ShortTimeout | wire.InSync
	if !p.describesUs(pdu) || pdu.Partner.State&echoed != p.actor.State&echoed {
		p.needToTransmit = true
	}
}

// recordPDU believes the partner's InSync bit only if some end keeps the link up actively,
// and the partner either knows us or aggregates this link with no other.
func (p *port) recordPDU(pdu wire.PDU) {
	maintained := pdu.Actor.State.Has(wire.Active) || p.actor.State.Has(wire.Active) && pdu.Partner.State.Has(wire.Active)
	individual := !pdu.Actor.State.Has(wire.Aggregatable)
	matched := p.describesUs(pdu) || individual
	if !maintained || !matched {
		pdu.Actor.State &^= wire.InSync
	}
	p.partner = pdu
}
