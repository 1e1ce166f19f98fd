package lacp

import (
	"bytes"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// transmitter is the periodic and transmit machines.
type transmitter struct {
	needToTransmit bool
	sent           []byte // the last PDU; any change to it is a need to transmit
	limit, markers timer.Limit
}

// speaks is false in the state NO_PERIODIC.
func (p *port) speaks() bool {
	return p.received >= Expired && !p.verdict.Forming && (!p.config.Passive || p.partner.Actor.State.Has(wire.Active))
}

func (p *port) transmit() {
	if !p.speaks() {
		p.clock.Stop(&p.periodic)
		p.needToTransmit, p.sent = false, nil
		return
	}
	period := slowPeriod
	if p.partner.Actor.State.Has(wire.ShortTimeout) {
		period = fastPeriod
	}
	if !p.periodic.Running() || p.clock.Longer(&p.periodic, period) {
		p.needToTransmit = true
		p.clock.Start(&p.periodic, period, func() {})
	}
	// Version 2 has masks to agree on too, and may use all that a slow protocol is allowed.
	perSecond := 3
	if p.bothVersion2() {
		perSecond = 10
	}
	if pdu := p.pdu().Encode(); (p.needToTransmit || !bytes.Equal(pdu, p.sent)) && p.limit.Allow(&p.clock, perSecond) {
		p.send(pdu)
		p.needToTransmit, p.sent = false, pdu
		p.counters.Sent++
	}
}

// Refresh has every port send at the next Flush.
func (e *Engine) Refresh() {
	for _, p := range e.ports {
		p.needToTransmit = true
	}
}

func (p *port) pdu() wire.PDU {
	pdu := wire.PDU{Version: p.config.Version, Actor: p.actor, Partner: p.partner.Actor}
	if pdu.Version >= 2 {
		pdu.Conversations, pdu.Long = p.ours, p.bothVersion2()
		pdu.Link = p.actor.Port.Number
		pdu.Carried = wire.Carried{Agreed: p.masksAgree(), Isolated: p.verdict.Isolated, DiscardWrong: p.DiscardsWrong(), Mask: p.mask}
	}
	return pdu
}

func (p *port) send(payload []byte) {
	p.frames = append(p.frames, lag.Frame{Interface: p.name, EtherType: wire.EtherType, To: wire.Destination(), Payload: payload})
}

// SendFailed counts a frame that a member refused.
func (e *Engine) SendFailed(name string) {
	if p := e.port(name); p != nil {
		p.counters.SendFailed++
	}
}
