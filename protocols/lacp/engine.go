package lacp

import (
	"cmp"
	"maps"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Engine runs the protocol on the members of one aggregate. After some events, call
// [Engine.Settle], [Engine.Plan] and [Engine.Flush], in that order.
type Engine struct {
	clock timer.Clock
	// The ports read these three.
	config        Config
	conversations wire.Conversations // with no link number
	directive     lag.Directive

	ports  []*port // sorted by name
	chosen lagID   // of the ports that the aggregator takes
	frames []lag.Frame
}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Frames []lag.Frame
	// Ports is for telemetry and Memos for a restart. Both are sorted by name.
	Ports []PortState
	Memos []Memo
}

// New returns an engine with no members.
func New() *Engine { return &Engine{} }

// SetConfig changes the settings, and disturbs no port that they leave the same.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	old := e.config
	for _, p := range e.ports {
		if _, stays := config.Members[p.name]; !stays || config.Static != old.Static {
			p.detach()
			p.leave(e.discardsWrongConversation())
		}
	}
	e.ports = slices.DeleteFunc(e.ports, func(p *port) bool {
		_, stays := config.Members[p.name]
		return !stays
	})

	e.config = config
	e.conversations = wire.Conversations{Algorithm: config.Algorithm, Lists: config.Lists.Digest(), Mapping: config.Services.Digest()}
	for _, name := range slices.Sorted(maps.Keys(config.Members)) {
		p := e.findPort(name)
		switch {
		case p == nil:
			e.addPort(name, e.freeSlot())
		case config.Static != old.Static:
			p.initialize()
		case config.Fast != old.Fast:
			p.timeoutChanged()
		}
	}
}

func (e *Engine) addPort(name string, slot int) {
	e.ports = append(e.ports, &port{
		clock:         &e.clock,
		config:        &e.config,
		conversations: &e.conversations,
		directive:     &e.directive,
		outbox:        &e.frames,
		name:          name,
		slot:          slot,
		since:         e.clock.Now(),
	})
	slices.SortFunc(e.ports, func(a, b *port) int { return cmp.Compare(a.name, b.name) })
}

func (e *Engine) freeSlot() (slot int) {
	for e.anyPort(func(p *port) bool { return p.slot == slot }) {
		slot++
	}
	return slot
}

// findPort returns the port, or nil.
func (e *Engine) findPort(name string) *port {
	for _, p := range e.ports {
		if p.name == name {
			return p
		}
	}
	return nil
}

func (e *Engine) anyPort(holds func(*port) bool) bool { return slices.ContainsFunc(e.ports, holds) }

// SetCarrier tells whether a member's link works.
func (e *Engine) SetCarrier(now engine.Instant, name string, up bool) {
	e.clock.Tick(now)
	if p := e.findPort(name); p != nil && p.enabled != up {
		p.enabled = up
		p.initialize()
	}
}

// Receive handles a frame of the slow protocols, from after its EtherType.
func (e *Engine) Receive(now engine.Instant, name string, payload []byte) {
	e.clock.Tick(now)
	if p := e.findPort(name); p != nil && p.enabled {
		p.receiveFrame(payload)
	}
}

// SendFailed counts a frame that a member refused.
func (e *Engine) SendFailed(name string) {
	if p := e.findPort(name); p != nil {
		p.counters.SendFailed++
	}
}

// Refresh has every port send an LACPDU at the next [Engine.Flush].
func (e *Engine) Refresh() {
	for _, p := range e.ports {
		p.needToTransmit = true
	}
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Settle runs the Selection Logic and the Mux machines after some events. The directive
// is ignored outside a portal.
func (e *Engine) Settle(now engine.Instant, directive lag.Directive) lag.AggregatorState {
	e.clock.Tick(now)
	e.directive = directive
	if e.config.PortalSystem == 0 {
		e.directive = lag.Directive{Key: e.config.Key, MayFallBack: true}
	}
	for _, p := range e.ports {
		p.updateActor()
	}
	state := e.selectPorts()
	for _, p := range e.ports {
		p.runMux(e.nothingToWaitFor(), e.inUseBesides(p))
		p.detectChurn()
		if p.distributes() {
			state.Ports = append(state.Ports, lag.Port{PortID: p.actor.Port, Link: p.linkNumber()})
		}
	}
	return state
}

// Flush hands over the output. It takes the port that each conversation has been given,
// which version 2 announces to the partner.
func (e *Engine) Flush(ports *lag.Directions) Output {
	e.updateMasks(ports)
	discardWrong := e.discardsWrongConversation()
	var out Output
	for _, p := range e.ports {
		p.runPeriodic()
		p.transmit(discardWrong)
		out.Ports = append(out.Ports, p.state())
		out.Memos = append(out.Memos, p.memo())
	}
	out.Frames = e.frames
	e.frames = nil
	return out
}
