package drcp

import (
	"time"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The Receive machine of an IPP records its neighbour's PDUs. One whose settings fit ours
// makes the IPP CURRENT, and the neighbour part of the portal. It stays so through a
// mismatch of up to twice the short timeout, which lets the systems be edited in turn. After
// a short timeout in silence the IPP is EXPIRED, and after another it is DEFAULTED.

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

// hasNeighbor reports whether the neighbour's state counts in our view.
func (i *ipp) hasNeighbor() bool { return i.receive == Current || i.toleratesMismatch() }

func (i *ipp) toleratesMismatch() bool { return i.mismatchWhile.Running() }

func (i *ipp) configure(config IPP) {
	i.config = config
	i.settings = announcedSettings(i.portal, config)
	if i.hearsNeighbor() {
		i.checkCompatibility()
	}
}

// initialize follows a change of carrier.
func (i *ipp) initialize() {
	i.dropNeighbor(0)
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
	switch {
	case len(i.mismatches) == 0:
		i.clock.Stop(&i.mismatchWhile)
		i.receive = Current
		return
	case !i.mismatchIsTolerable():
		i.dropNeighbor(0)
	case i.receive == Current:
		i.clock.Start(&i.mismatchWhile, mismatchTime, func() { i.lostNeighbor(i.config.Neighbor, 0) })
	}
	i.receive = Mismatched
}

func (i *ipp) neighborTimedOut() {
	// The neighbour may have heard us up to a period later than we last heard it.
	i.dropNeighbor(fastPeriodicTime)
	i.enterExpired()
}

// dropNeighbor comes before every transition that may take the neighbour out of our view.
func (i *ipp) dropNeighbor(extraDelay time.Duration) {
	if i.hasNeighbor() {
		i.lostNeighbor(i.config.Neighbor, extraDelay)
	}
	i.clock.Stop(&i.mismatchWhile)
}
