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

// systemSlots is the length of an array by system number. Index 0 stands for no system.
const systemSlots = 4

// Engine runs the protocol on the IPPs of one system. After some events, call
// [Engine.Settle], [Engine.Plan] and [Engine.Flush], in that order.
type Engine struct {
	clock         timer.Clock
	config        Config
	gatewayDigest lag.Digest
	ipps          []*ipp // sorted by name

	inForce     forwarding
	editPending bool

	// The Portal System machine.
	home         wire.System // our own state, as announced
	skipVersions uint32      // those that an earlier daemon may have used
	view         view
	agreedKey    uint16      // the operational key of the last view that all agreed on
	forming      timer.Timer // runs while a new system waits to hear its neighbours
	gatewayUp    bool
	drain        drain
	gatewayDelay timer.Timer
	// takeover runs for a system that we have lost, until it must have lost us too.
	takeover  [systemSlots]timer.Timer
	history   History
	directive lag.Directive

	// The Gateway machine.
	gateways      lag.Directions
	gatewayMasks  [systemSlots]lag.Mask // each system's conversations
	gatewaysStale bool                  // some wait for agreement, or are of older settings

	frames []lag.Frame
}

// An ipp is an intra-portal port, with its machines.
type ipp struct {
	// All IPPs share these.
	clock        *timer.Clock
	portal       *Config
	outbox       *[]lag.Frame
	lostNeighbor func(number uint8, extraDelay time.Duration)

	name     string
	config   IPP
	link     Link
	settings wire.Settings // as announced
	sharing  lag.Sharing   // in force
	inForce  uint64        // the digest of all settings in force
	use      lag.Use

	receive      ReceiveState
	currentWhile timer.Timer
	heard        wire.PDU // the neighbour's last
	neighborMAC  lag.MAC
	mismatches   []Mismatch
	// mismatchWhile runs while a mismatch is tolerated.
	mismatchWhile timer.Timer

	periodicTimer timer.Timer
	lastSent      []byte
	lastSentAt    engine.Instant
	limit         timer.Limit

	counters Counters
}

// wake is for a timer whose expiry the next Settle or Flush acts on.
func wake() {}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	// Frames tell the neighbours that the [Plan] is in force, so install that first.
	Frames []lag.Frame
	// State is for telemetry and Memos for a restart.
	State *State
	Memos []Memo
}

// New returns a system that waits for its neighbours before it acts alone.
func New(now engine.Instant, config Config, random *rand.Rand) *Engine {
	e := &Engine{home: wire.System{Version: random.Uint32()>>1 | 1}}
	e.SetConfig(now, config)
	e.applyEdit()
	e.clock.Start(&e.forming, shortTimeoutTime, wake)
	return e
}

// SetConfig changes the settings. An IPP that they leave the same is not disturbed.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	e.config = config
	e.gatewayDigest = config.Gateways.Digest()
	e.editPending = true

	var ipps []*ipp
	for _, name := range slices.Sorted(maps.Keys(config.IPPs)) {
		i := e.findIPP(name)
		isNew := i == nil
		if isNew {
			i = &ipp{clock: &e.clock, portal: &e.config, outbox: &e.frames, lostNeighbor: e.lostNeighbor, name: name}
		}
		i.configure(config.IPPs[name])
		if isNew {
			i.sharing = i.config.Sharing
		}
		ipps = append(ipps, i)
	}
	old := e.ipps
	e.ipps = ipps
	for _, i := range old {
		if !slices.Contains(ipps, i) {
			i.dropNeighbor(0)
			i.leave(e.pdu(i))
		}
	}
}

// findIPP returns the IPP, or nil.
func (e *Engine) findIPP(name string) *ipp {
	for _, i := range e.ipps {
		if i.name == name {
			return i
		}
	}
	return nil
}

// Leave ends the engine. It returns a last PDU for every IPP, so that the neighbours
// need not time out.
func (e *Engine) Leave() []lag.Frame {
	for _, i := range e.ipps {
		i.leave(e.pdu(i))
	}
	return e.frames
}

// SetLink tells of an IPP's interface.
func (e *Engine) SetLink(now engine.Instant, name string, link Link) {
	e.clock.Tick(now)
	if i := e.findIPP(name); i != nil {
		wasUp := i.link.Up
		i.link = link
		if link.Up != wasUp {
			i.initialize()
		}
	}
}

// SetGateway tells whether our gateway leads anywhere.
func (e *Engine) SetGateway(now engine.Instant, up bool) {
	e.clock.Tick(now)
	if up && !e.gatewayUp {
		e.clock.Start(&e.gatewayDelay, e.config.GatewayDelay, wake)
	}
	e.gatewayUp = up
}

// Receive handles a frame of DRCP's EtherType. It returns a membership report that
// another gateway heard, if that is what the frame holds.
func (e *Engine) Receive(now engine.Instant, name string, from lag.MAC, payload []byte) *wire.Copy {
	e.clock.Tick(now)
	i := e.findIPP(name)
	if i == nil || !i.link.Up {
		return nil
	}
	m, err := wire.Decode(payload)
	if err != nil {
		i.counters.Illegal++
	}
	switch m := m.(type) {
	case wire.PDU:
		i.receivePDU(from, m)
	case wire.Copy:
		if m.Portal == e.config.Portal.MAC && i.hasNeighbor() {
			e.passCopyOn(m, i)
			return &m
		}
	}
	return nil
}

// Refresh has every IPP send a PDU at the next [Engine.Flush].
func (e *Engine) Refresh() {
	for _, i := range e.ipps {
		i.lastSent = nil
	}
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush hands over the output. For telemetry it takes the port conversations of each
// link, by link number.
func (e *Engine) Flush(carried map[uint16]*lag.Mask) Output {
	for _, i := range e.ipps {
		i.transmit(e.pdu(i))
	}
	out := Output{Frames: e.frames, State: e.state(carried), Memos: e.memos()}
	e.frames = nil
	return out
}
