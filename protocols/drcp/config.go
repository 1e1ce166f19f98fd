package drcp

import (
	"time"

	"github.com/coppice-net/coppice/protocols/lag"
)

// The timers of IEEE 802.1AX.
const (
	fastPeriodicTime = time.Second
	slowPeriodicTime = 30 * time.Second
	shortTimeoutTime = 3 * fastPeriodicTime
	mismatchTime     = 2 * shortTimeoutTime
)

const (
	// Lease is how long a dataplane may go on without its daemon. It ends before a
	// neighbour, which last heard us up to a period ago, can give up on us.
	Lease = shortTimeoutTime - fastPeriodicTime - 250*time.Millisecond
	// LastLease is the lease of a daemon that has sent a PDU as it stopped.
	LastLease = Lease + fastPeriodicTime
)

// Config holds the settings.
type Config struct {
	Portal  lag.System
	Number  uint8  // this system's, from 1 to 3
	Systems uint8  // in the portal; zero accepts any number
	Key     uint16 // the low 14 bits of the administrative key

	GatewayAlgorithm, PortAlgorithm lag.Algorithm
	Gateways, Links                 lag.Lists
	Services                        lag.Services
	// GatewayDelay is how long a gateway that comes up leaves the work to the others.
	GatewayDelay time.Duration
	// TakeoverDelay is how much later than we a neighbour may find an IPL down.
	TakeoverDelay time.Duration

	IPPs map[string]IPP // up to two, with different neighbours
}

// IPP holds the settings of one intra-portal port.
type IPP struct {
	lag.Sharing

	Neighbor  uint8 // the number of the system at the other end
	LoopBreak bool  // in a whole ring, this IPL carries no data
}

// A Link is an IPP's interface.
type Link struct {
	Up  bool
	MAC lag.MAC
	// Blocked means that no bridge forwards on it.
	Blocked bool
}
