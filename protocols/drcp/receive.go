package drcp

import (
	"time"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The Receive machine of an IPP records its neighbour's PDUs. One whose settings fit ours
// makes the IPP CURRENT, and only then is the neighbour part of the portal. After a short
// timeout in silence the IPP is EXPIRED, and after another it is DEFAULTED.

// ReceiveState is the state of an IPP's Receive machine.
type ReceiveState uint8

// The states.
const (
	Disabled ReceiveState = iota // no carrier
	Expired
	Defaulted
	Mismatched // the standard's REPORT_TO_MANAGEMENT
	Current
)

func (i *ipp) hearsNeighbor() bool { return i.receive == Current || i.receive == Mismatched }

func (i *ipp) configure(config IPP) {
	i.config = config
	i.settings = announcedSettings(i.portal, config)
	if i.hearsNeighbor() {
		i.checkCompatibility()
	}
}

// initialize follows a change of carrier.
func (i *ipp) initialize() {
	i.leaveCurrent(0)
	i.lastSent = nil
	i.enterExpired()
	if !i.link.Up {
		i.receive = Disabled
		i.clock.Stop(&i.currentWhile)
	}
}

func (i *ipp) enterExpired() {
	i.receive = Expired
	i.heard = wire.PDU{ShortTimeout: true}
	i.mismatches = nil
	i.clock.Start(&i.currentWhile, shortTimeoutTime, func() { i.receive = Defaulted })
}

// receivePDU ignores other portals that share the link, while it hears our own.
func (i *ipp) receivePDU(from lag.MAC, pdu wire.PDU) {
	ours := i.portal.Portal.MAC
	if pdu.Portal.MAC != ours && i.hearsNeighbor() && i.heard.Portal.MAC == ours {
		return
	}
	i.counters.Received++
	i.recordPDU(from, pdu)
}

func (i *ipp) recordPDU(from lag.MAC, pdu wire.PDU) {
	i.heard = pdu
	i.neighborMAC = from
	i.checkCompatibility()
	i.clock.Start(&i.currentWhile, shortTimeoutTime, i.neighborTimedOut)
}

// checkCompatibility is the states PORTAL_CHECK and COMPATIBILITY_CHECK.
func (i *ipp) checkCompatibility() {
	i.mismatches = i.findMismatches()
	if len(i.mismatches) == 0 {
		i.receive = Current
		return
	}
	i.leaveCurrent(0)
	i.receive = Mismatched
}

func (i *ipp) neighborTimedOut() {
	// The neighbour may have heard us up to a period later than we last heard it.
	i.leaveCurrent(fastPeriodicTime)
	i.enterExpired()
}

// leaveCurrent comes before every transition that may end the state CURRENT.
func (i *ipp) leaveCurrent(extraDelay time.Duration) {
	if i.receive == Current {
		i.lostNeighbor(i.config.Neighbor, extraDelay)
	}
}
