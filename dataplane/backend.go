// Package dataplane is the seam between the routing engines and whatever forwards their
// packets. The engines return forwarding entries, and the router hands them to a [Backend].
//
// Package forward is the back end that runs in the kernel, as eBPF. Package bundle is the
// dataplane of link aggregation, which has tables of its own.
package dataplane

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Backend forwards multicast by a table of entries. It knows nothing of the protocols
// that made them.
type Backend interface {
	// Apply makes some changes. It goes on after an error, and returns them all.
	// It keeps none of the update's slices, but may keep what their elements point to.
	Apply(Update) error
	// Traffic returns what an entry has accepted, which is zero if there is none.
	// The count runs on when the entry is replaced.
	Traffic(c inet.Channel) inet.Traffic
}

// An Update is what has changed in one address family. A change with no state is a removal.
type Update struct {
	Family inet.Family
	// Discovery is nil if it is the same.
	Discovery  *forwarding.Discovery
	Interfaces []InterfaceChange
	// Boundaries are by interface, which need not be there yet. They take effect before the entries.
	Boundaries []engine.Change[string, forwarding.Boundary]
	// Patience is that of the standbys, by interface.
	Patience []engine.Change[string, forwarding.Patience]
	// Reservations take effect before the entries, which may rely on them. Only the queues
	// of a great many may come later.
	Reservations []engine.Change[ReservationKey, Reservation]
	// Streams are the redundant ones, by their first legs. They take effect before the entries.
	Streams []engine.Change[inet.Channel, forwarding.RedundantStream]
	// Each packet sees either the old entry of its channel or the new one.
	Entries []engine.Change[inet.Channel, forwarding.Entry]
}

// An InterfaceChange turns an option of an interface on or off.
type InterfaceChange struct {
	Interface string
	Option    InterfaceOption
	On        bool
}

// An InterfaceOption concerns this machine's own listeners on an interface.
type InterfaceOption uint8

// The options.
const (
	// DeliverLocally gives this machine's sockets what is forwarded on the interface.
	DeliverLocally InterfaceOption = iota
	// HoldReports keeps the kernel's IGMPv3 or MLDv2 reports off the link, and hands
	// them to the daemon, which reports in the kernel's place.
	HoldReports
)

// A ReservationKey names a channel on an outgoing interface.
type ReservationKey struct {
	Channel   inet.Channel
	Interface string
}

// A Reservation is the QoS of a channel's copies on one interface. It applies if the
// channel's entry is Reserved. That of (*,G) serves the sources that have none.
type Reservation struct {
	// Guaranteed and Limit are in kbit/s. Zero means none.
	Guaranteed, Limit uint32
	// DSCP marks the copies and ranks their queue. Zero leaves the mark as it is.
	DSCP uint8
	// WithGroup puts the copies in the queue of (*,G), in place of one of their own.
	WithGroup bool
	// QueueDepth is the packets that their own queue holds. Zero leaves that to the interface.
	QueueDepth uint16
}
