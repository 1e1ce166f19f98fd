package lacp

import (
	"bytes"

	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The Transmit machine sends an LACPDU when another machine has set NTT, and whenever the
// PDU would differ from the last. One that exceeds the rate limit is put off, not lost.

// The limits, in PDUs a second. Version 2 has masks to agree on too, and may use all that
// a slow protocol is allowed.
const (
	version1Rate = 3
	version2Rate = 10
	markerRate   = 5
)

func (p *port) transmit(discardWrong bool) {
	if p.periodic == noPeriodic {
		p.needToTransmit = false
		p.lastSent = nil
		return
	}
	pdu := p.pdu(discardWrong).Encode()
	if !p.needToTransmit && bytes.Equal(pdu, p.lastSent) {
		return
	}
	rate := version1Rate
	if p.bothVersion2() {
		rate = version2Rate
	}
	allowed := p.pduLimit.Allow(p.clock, rate)
	if allowed {
		p.send(pdu)
		p.needToTransmit = false
		p.lastSent = pdu
		p.recordSent()
		p.counters.Sent++
	}
}

func (p *port) pdu(discardWrong bool) wire.PDU {
	pdu := wire.PDU{Version: p.config.Version, Actor: p.actor, Partner: p.echoedPartner()}
	if pdu.Version >= 2 {
		pdu.Conversations = *p.conversations
		pdu.Link = p.actor.Port.Number
		pdu.Long = p.bothVersion2()
		pdu.Carried = wire.Carried{Agreed: p.masksAgree(), Isolated: p.directive.Isolated, DiscardWrong: discardWrong, Mask: p.mask}
	}
	return pdu
}

// answerMarker is the Marker Responder.
func (p *port) answerMarker(m wire.Marker) {
	if m.Response {
		return
	}
	allowed := p.markerLimit.Allow(p.clock, markerRate)
	if allowed {
		m.Response = true
		p.send(m.Encode())
		p.counters.Markers++
	}
}

func (p *port) send(payload []byte) {
	*p.outbox = append(*p.outbox, lag.Frame{Interface: p.name, EtherType: wire.EtherType, To: wire.Destination(), Payload: payload})
}
