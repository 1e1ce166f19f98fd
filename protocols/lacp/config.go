package lacp

import (
	"time"

	"github.com/coppice-net/coppice/protocols/lag"
)

// The timers of IEEE 802.1AX.
const (
	fastPeriod    = time.Second
	slowPeriod    = 30 * time.Second
	shortTimeout  = 3 * fastPeriod
	longTimeout   = 3 * slowPeriod
	churnTime     = 60 * time.Second
	aggregateWait = 2 * time.Second
)

// Config holds the settings of one aggregate.
type Config struct {
	Static  bool // no protocol: a member with carrier is used
	Version uint8
	System  lag.System
	Key     uint16 // in a portal, the verdict has the key
	Passive bool
	Fast    bool // ask the partner for a PDU every second

	MinLinks int
	// Fallback lets one member forward alone, once it has heard nothing for FallbackTimeout.
	Fallback        bool
	FallbackTimeout time.Duration

	Algorithm lag.Algorithm
	Lists     lag.Lists
	Services  lag.Services
	Discard   Discard

	// PortalSystem is our number in a portal, or zero.
	PortalSystem uint8
	SplitRule    bool

	Members map[string]Member // up to lag.MaxMembers
}

// Member holds the settings of one port.
type Member struct {
	Priority uint16
	Number   uint16 // zero has one chosen
}

// Discard says when to drop a frame that came by another link than its conversation's.
type Discard uint8

// The choices.
const (
	WhenAgreed Discard = iota
	Always
	Never
)

func (c *Config) timeout() time.Duration {
	if c.Fast {
		return shortTimeout
	}
	return longTimeout
}
