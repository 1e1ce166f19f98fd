package forwarding

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
)

// A Course is how a channel comes to a router and leaves by one interface, or how it would if
// it were joined. A routing engine gives one to a multicast traceroute.
type Course struct {
	Origin Origin
	// Incoming is the RPF interface. It is empty if there is none.
	Incoming string
	// Upstream is the next router on it. It is invalid if there is none, or it is not known.
	Upstream netip.Addr
	// Path is the unicast route to the source or the RP, if the engine follows one.
	Path engine.Path

	Shared bool // it follows the group's tree, and not the source's
	Dense  bool
	Pruned bool // by this router, at the one upstream

	// Packets is what the router has accepted, if Counted. It is of all the group's sources if AllSources.
	Packets             uint64
	Counted, AllSources bool

	Delivery Delivery
	// LastHop says that it is for this router to serve listeners on the outgoing interface.
	LastHop bool
}

// Origin is where a [Course] comes from.
type Origin uint8

// The origins.
const (
	FromNowhere  Origin = iota // there is no reverse path
	FromUpstream               // another router
	FromLink                   // a source on the incoming interface
	FromMachine                // a source on this machine
	FromRP                     // this router is the root of the shared tree
)

// Delivery is what a [Course] does on the outgoing interface.
type Delivery uint8

// The deliveries.
const (
	Undelivered        Delivery = iota // nobody has asked, or the request was refused
	Delivered                          // the interface is an outgoing one
	PrunedDownstream                   // a neighbour has pruned it
	DeliveredByAnother                 // another router has won the link
)
