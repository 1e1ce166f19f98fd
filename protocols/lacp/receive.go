package lacp

import (
	"errors"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

// Receive is the state of the receive machine.
type Receive uint8

// The states.
const (
	PortDisabled Receive = iota
	LACPDisabled
	Expired
	Defaulted
	Current
)

// Receive handles a frame of the slow protocols.
func (e *Engine) Receive(now engine.Instant, name string, payload []byte) {
	e.clock.Tick(now)
	p := e.port(name)
	if p == nil || !p.enabled {
		return
	}
	m, err := wire.Decode(payload)
	if errors.Is(err, inet.DropUnsupported) {
		p.counters.Unknown++
	} else if err != nil {
		p.counters.Illegal++
	}
	switch m := m.(type) {
	case wire.PDU:
		p.counters.Received++
		if p.received != LACPDisabled {
			p.record(m)
		}
	case wire.Marker:
		const perSecond = 5
		if !m.Response && p.markers.Allow(&e.clock, perSecond) {
			m.Response = true
			p.send(m.Encode())
			p.counters.Markers++
		}
	}
}

// restart follows a change of carrier.
func (p *port) restart() {
	p.detach()
	p.clock.Stop(&p.currentWhile)
	p.clock.Stop(&p.fallbackWhile)
	p.partner, p.sent = wire.PDU{}, nil
	switch {
	case !p.enabled:
		p.received = PortDisabled
	case p.config.Static:
		p.received = LACPDisabled
	default:
		p.expire()
		p.clock.Start(&p.fallbackWhile, p.config.FallbackTimeout, func() {})
	}
}

func (p *port) expire() {
	if p.received == Current {
		p.counters.Timeouts++
		p.clock.Start(&p.fallbackWhile, p.config.FallbackTimeout, func() {})
	}
	p.received = Expired
	p.partner.Actor.State = p.partner.Actor.State&^wire.InSync | wire.ShortTimeout
	p.actor.State = p.actor.State.With(wire.Defaulted, !p.hasPartner()) | wire.Expired
	p.clock.Start(&p.currentWhile, shortTimeout, p.takeDefaults)
}

// takeDefaults keeps up the fast rate, so that a partner finds us as it starts.
func (p *port) takeDefaults() {
	p.detach()
	p.received, p.partner = Defaulted, wire.PDU{Actor: wire.Info{State: wire.ShortTimeout}}
	p.actor.State = p.actor.State&^wire.Expired | wire.Defaulted
}

// identity is what update_Selected and recordPDU compare.
func identity(i wire.Info) wire.Info {
	i.State &= wire.Aggregatable
	return i
}

func (p *port) record(pdu wire.PDU) {
	if identity(pdu.Actor) != identity(p.partner.Actor) {
		p.detach()
	}
	knowsUs := identity(pdu.Partner) == identity(p.actor)
	const echoed = wire.Active | wire.ShortTimeout | wire.InSync
	p.needToTransmit = p.needToTransmit || !knowsUs || pdu.Partner.State&echoed != p.actor.State&echoed

	theirs := pdu.Actor.State
	maintained := theirs.Has(wire.Active) || p.actor.State.Has(wire.Active) && pdu.Partner.State.Has(wire.Active)
	if !maintained || !knowsUs && theirs.Has(wire.Aggregatable) {
		pdu.Actor.State &^= wire.InSync
	}
	p.received, p.partner = Current, pdu
	p.actor.State &^= wire.Expired | wire.Defaulted
	p.clock.Start(&p.currentWhile, p.config.timeout(), p.expire)
}

func (p *port) hasPartner() bool { return identity(p.partner.Actor) != wire.Info{} }
