package drcp

import (
	"bytes"
	"time"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The Periodic Transmission and Transmit machines. An IPP with carrier sends a PDU
// whenever it would differ from the last, and otherwise once in each period.

// maxRate is in PDUs a second. It is generous, since frames wait until the systems agree.
const maxRate = 100

// period is the fast one unless a neighbour asks for the long timeout.
func (i *ipp) period() time.Duration {
	if i.receive == Current && !i.heard.ShortTimeout {
		return slowPeriodicTime
	}
	return fastPeriodicTime
}

func (i *ipp) transmit(pdu wire.PDU) {
	if !i.link.Up {
		i.clock.Stop(&i.periodicTimer)
		return
	}
	encoded := pdu.Encode()
	due := !i.periodicTimer.Running() || i.clock.Longer(&i.periodicTimer, i.period())
	if !due && bytes.Equal(encoded, i.lastSent) {
		return
	}
	allowed := i.limit.Allow(i.clock, maxRate)
	if allowed {
		i.send(encoded)
		i.lastSent = encoded
		i.lastSentAt = i.clock.Now()
		i.counters.Sent++
		i.clock.Start(&i.periodicTimer, i.period(), wake)
	}
}

// pdu returns what an IPP would send now.
func (e *Engine) pdu(i *ipp) wire.PDU {
	pdu := wire.PDU{
		Portal:       e.config.Portal,
		Settings:     i.settings,
		OperKey:      e.view.operKey(),
		ShortTimeout: true,
		Expired:      i.receive == Expired,
		InSync:       e.view.agreed,
		InForce:      i.inForce,
		Home:         e.home,
	}
	// Only what a neighbour says of itself is passed on, so nothing goes round a ring.
	for _, each := range e.ipps {
		switch {
		case !each.hasNeighbor():
		case each == i:
			pdu.Neighbor = each.heard.Home
		default:
			pdu.Other = each.heard.Home
		}
	}
	return pdu
}

// leave stops the IPP. Its last PDU shows a system with no gateway, ports or neighbours.
func (i *ipp) leave(pdu wire.PDU) {
	if i.link.Up {
		pdu.Home = wire.System{Key: pdu.Home.Key, Version: pdu.Home.Version}
		pdu.Neighbor, pdu.Other = wire.System{}, wire.System{}
		i.send(pdu.Encode())
	}
	i.clock.Stop(&i.periodicTimer)
	i.clock.Stop(&i.currentWhile)
	i.clock.Stop(&i.mismatchWhile)
}

func (i *ipp) send(payload []byte) {
	*i.outbox = append(*i.outbox, lag.Frame{Interface: i.name, EtherType: wire.EtherType, To: wire.Destination(), Payload: payload})
}
