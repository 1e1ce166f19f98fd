package drcp

import (
	"bytes"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// perSecond is generous, since frames wait while the systems come to agree.
const perSecond = 100

// transmit sends a PDU whenever it would differ from the last, and every period.
func (i *ipp) transmit() {
	if !i.link.Up {
		i.clock.Stop(&i.periodic)
		return
	}
	period := slowPeriod
	if i.heard.ShortTimeout || i.received != Current {
		period = fastPeriod
	}
	pdu := i.pdu()
	encoded := pdu.Encode()
	due := !i.periodic.Running() || i.clock.Longer(&i.periodic, period)
	if (due || !bytes.Equal(encoded, i.sent)) && i.limit.Allow(&i.clock, perSecond) {
		i.send(pdu)
		i.sent, i.sentAt = encoded, i.clock.Now()
		i.counters.Sent++
		i.clock.Start(&i.periodic, period, func() {})
	}
}

// Refresh has every IPP send at the next Flush.
func (e *Engine) Refresh() {
	for _, i := range e.ipps {
		i.sent = nil
	}
}

func (i *ipp) pdu() wire.PDU {
	pdu := wire.PDU{
		Portal: i.config.Portal, Settings: i.settings, OperKey: i.view.key(), ShortTimeout: true, Expired: i.received == Expired, InSync: i.view.agreed, Home: i.home,
	}
	for _, o := range i.ipps {
		// Only what is heard first-hand is passed on, so nothing goes round a ring.
		if o.received == Current && o == i {
			pdu.Neighbor = o.heard.Home
		} else if o.received == Current {
			pdu.Other = o.heard.Home
		}
	}
	return pdu
}

// leave sends a last PDU, which hears nobody.
func (i *ipp) leave() {
	if i.link.Up {
		pdu := i.pdu()
		pdu.Home, pdu.Neighbor, pdu.Other = wire.System{Key: i.home.Key, Version: i.home.Version}, wire.System{}, wire.System{}
		i.send(pdu)
	}
	i.clock.Stop(&i.periodic)
	i.clock.Stop(&i.currentWhile)
}

func (i *ipp) send(m wire.Message) {
	i.frames = append(i.frames, lag.Frame{Interface: i.name, EtherType: wire.EtherType, To: wire.Destination(), Payload: m.Encode()})
}
