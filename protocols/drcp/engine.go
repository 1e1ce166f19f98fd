// Package drcp is the Distributed Relay Control Protocol, for one system of one
// portal.
//
// Each IPP has a receive machine (receive.go), which checks its neighbour's
// settings (compatible.go), and periodic and transmit machines (transmit.go). The
// portal system machine (system.go) makes a view of the whole portal out of what
// they hear. The gateway, IPP and sharing machines (gateway.go) turn that into the
// way to each conversation's gateway.
//
// A view is a version of each system's state. A system stops at once what a new
// view takes from it, and starts what it gives only when all the others have
// announced that very view. Versions never repeat, so no late or lost PDU can
// make two gateways pass one conversation.
package drcp

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lag"
)

const (
	fastPeriod   = time.Second
	slowPeriod   = 30 * time.Second
	shortTimeout = 3 * fastPeriod

	// Lease is how long a dataplane may go on without its daemon. It ends before a
	// neighbour, which last heard us up to a period ago, can give up on us.
	Lease = shortTimeout - fastPeriod - 250*time.Millisecond
	// LastLease is that for a daemon that sends a PDU as it stops.
	LastLease = Lease + fastPeriod
)

// Config holds the settings.
type Config struct {
	Portal  lag.System
	Number  uint8
	Systems uint8  // in the portal; zero accepts any number
	Key     uint16 // the low 14 bits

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

	Neighbor  uint8
	LoopBreak bool
}

// A Link is an IPP's interface.
type Link struct {
	Up  bool
	MAC lag.MAC
	// Blocked means that no bridge forwards on it.
	Blocked bool
}

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	clock  timer.Clock
	config Config
	ipps   []*ipp // sorted by name

	home      wire.System
	skip      uint32 // versions that an earlier daemon may have used
	view      view
	key       uint16 // that the portal last agreed on
	forming   timer.Timer
	gatewayUp bool
	delay     timer.Timer
	fallback  bool
	lost      [4]timer.Timer // by system, until it must have missed us too

	gateways lag.Ways
	owned    [4]lag.Mask // by system
	stale    bool        // some of those wait for agreement, or are of older settings
	frames   []lag.Frame
}

type ipp struct {
	*Engine
	IPP

	name     string
	link     Link
	settings wire.Settings

	received     Receive
	heard        wire.PDU
	from         lag.MAC
	mismatches   []Mismatch
	currentWhile timer.Timer
	use          lag.Use

	periodic timer.Timer
	sent     []byte
	sentAt   engine.Instant
	limit    timer.Limit
	counters Counters
}

// New returns a system that waits for its neighbours before it acts alone.
func New(now engine.Instant, config Config, random *rand.Rand) *Engine {
	e := &Engine{home: wire.System{Version: random.Uint32()>>1 | 1}}
	e.SetConfig(now, config)
	e.clock.Start(&e.forming, shortTimeout, func() {})
	return e
}

// SetConfig changes the settings. An IPP that they leave the same is not disturbed.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	old := e.ipps
	e.config, e.ipps, e.stale = config, nil, true
	for _, name := range slices.Sorted(maps.Keys(config.IPPs)) {
		i := &ipp{Engine: e, name: name}
		if at := slices.IndexFunc(old, func(i *ipp) bool { return i.name == name }); at >= 0 {
			i = old[at]
			old = slices.Delete(old, at, at+1)
		}
		i.IPP = config.IPPs[name]
		i.settings = i.describe()
		if i.received >= Mismatched {
			i.check()
		}
		e.ipps = append(e.ipps, i)
	}
	for _, i := range old {
		i.lose(0)
		i.leave()
	}
}

// Leave says goodbye on every IPP, so that the neighbours need not time out.
func (e *Engine) Leave() []lag.Frame {
	for _, i := range e.ipps {
		i.leave()
	}
	return e.frames
}

func (e *Engine) ipp(name string) *ipp {
	if at := slices.IndexFunc(e.ipps, func(i *ipp) bool { return i.name == name }); at >= 0 {
		return e.ipps[at]
	}
	return nil
}

// SetLink tells of an IPP's interface.
func (e *Engine) SetLink(now engine.Instant, name string, link Link) {
	e.clock.Tick(now)
	if i := e.ipp(name); i != nil {
		wasUp := i.link.Up
		i.link = link
		if link.Up != wasUp {
			i.restart()
		}
	}
}

// SetGateway tells whether our gateway leads anywhere.
func (e *Engine) SetGateway(now engine.Instant, up bool) {
	e.clock.Tick(now)
	if up && !e.gatewayUp {
		e.clock.Start(&e.delay, e.config.GatewayDelay, func() {})
	}
	e.gatewayUp = up
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush returns the PDUs to send. They vouch for the tables, so install those first.
func (e *Engine) Flush() []lag.Frame {
	for _, i := range e.ipps {
		i.transmit()
	}
	frames := e.frames
	e.frames = nil
	return frames
}
