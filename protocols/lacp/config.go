package lacp

import (
	"time"

	"github.com/coppice-net/coppice/protocols/lag"
)

// The timers of IEEE 802.1AX.
const (
	fastPeriodicTime   = time.Second
	slowPeriodicTime   = 30 * time.Second
	shortTimeoutTime   = 3 * fastPeriodicTime
	longTimeoutTime    = 3 * slowPeriodicTime
	churnDetectionTime = 60 * time.Second
	aggregateWaitTime  = 2 * time.Second
)

// Config holds the settings of one aggregate.
type Config struct {
	Static  bool  // no protocol: a member with carrier is used
	Version uint8 // 1 or 2
	System  lag.System
	Key     uint16 // in a portal, the directive has the key
	Passive bool   // send LACPDUs only to an active partner
	Fast    bool   // ask the partner for a PDU every second

	// MinLinks keeps all members out until so many could be used, in the whole portal.
	MinLinks int
	// Fallback lets one member forward alone, once it has heard nothing for FallbackTimeout.
	Fallback        bool
	FallbackTimeout time.Duration

	// How frames are given to links.
	Algorithm lag.Algorithm
	Lists     lag.Lists
	Services  lag.Services
	Discard   Discard

	// PortalSystem is our number in a portal, or zero.
	PortalSystem uint8
	// SplitRule stops one of the two pairs that form when facing portals both split.
	SplitRule bool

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
		return shortTimeoutTime
	}
	return longTimeoutTime
}
