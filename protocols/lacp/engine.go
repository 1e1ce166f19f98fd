// Package lacp is the Link Aggregation Control Protocol of IEEE 802.1AX, versions
// 1 and 2, for one aggregate.
//
// Each port has the standard's machines, in files of their names: receive,
// selection, mux (with churn) and transmit (with periodic). An event edits what a
// port knows of its partner, and [Engine.Settle] then runs the rest. There is one
// aggregator, so ports that lead to another partner than the chosen one stay
// unselected. conversation.go is what version 2 adds.
//
// In a portal the engine gives DRCP its [lag.Share], and obeys a [lag.Verdict].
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

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	clock   timer.Clock
	config  Config
	ours    wire.Conversations // less the link
	verdict lag.Verdict

	ports  []*port // sorted by name
	chosen group
	frames []lag.Frame
}

type port struct {
	*Engine

	name    string
	slot    int // in the dataplane's table
	enabled bool

	actor    wire.Info
	partner  wire.PDU // as last heard, but for the bit InSync of its Actor
	received Receive
	selected Selection
	mux      Mux
	mask     lag.Mask

	currentWhile, waitWhile, fallbackWhile, periodic timer.Timer
	actorChurn, partnerChurn                         churn
	transmitter

	counters Counters
	since    engine.Instant
}

// SetConfig changes the settings, and disturbs no port that they leave the same.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	e.ports = slices.DeleteFunc(e.ports, func(p *port) bool {
		_, stays := config.Members[p.name]
		if !stays || config.Static != e.config.Static {
			p.leave()
		}
		return !stays
	})
	old := e.config
	e.config = config
	e.ours = wire.Conversations{Algorithm: config.Algorithm, Lists: config.Lists.Digest(), Mapping: config.Services.Digest()}
	for _, name := range slices.Sorted(maps.Keys(config.Members)) {
		if p := e.port(name); p == nil {
			e.add(name)
		} else if config.Static != old.Static {
			p.restart()
		} else if p.received == Current && config.Fast != old.Fast {
			// The partner needs one PDU of ours before it can keep to the new time.
			e.clock.Start(&p.currentWhile, config.timeout()+fastPeriod, p.expire)
		}
	}
}

func (e *Engine) add(name string) {
	p := &port{Engine: e, name: name, since: e.clock.Now()}
	for slices.ContainsFunc(e.ports, func(other *port) bool { return other.slot == p.slot }) {
		p.slot++
	}
	e.ports = append(e.ports, p)
	slices.SortFunc(e.ports, func(a, b *port) int { return cmp.Compare(a.name, b.name) })
}

func (e *Engine) port(name string) *port {
	if at := slices.IndexFunc(e.ports, func(p *port) bool { return p.name == name }); at >= 0 {
		return e.ports[at]
	}
	return nil
}

// leave tells the partner to stop using the link, so that it need not time out.
func (p *port) leave() {
	p.detach()
	if p.speaks() {
		p.send(p.pdu().Encode())
	}
	for _, t := range []*timer.Timer{&p.currentWhile, &p.waitWhile, &p.fallbackWhile, &p.periodic, &p.actorChurn.timer, &p.partnerChurn.timer} {
		p.clock.Stop(t)
	}
}

// SetCarrier tells whether a member's link works.
func (e *Engine) SetCarrier(now engine.Instant, name string, up bool) {
	e.clock.Tick(now)
	if p := e.port(name); p != nil && p.enabled != up {
		p.enabled = up
		p.restart()
	}
}

// Settle runs the machines after some events. The verdict is zero outside a portal.
func (e *Engine) Settle(now engine.Instant, verdict lag.Verdict) lag.Share {
	e.clock.Tick(now)
	e.verdict = verdict
	if e.config.PortalSystem == 0 {
		e.verdict = lag.Verdict{Key: e.config.Key, MayFallBack: true}
	}
	for _, p := range e.ports {
		p.identify()
	}
	share := e.selectPorts()
	for _, p := range e.ports {
		p.runMux()
		if p.carries(wire.Distributing) {
			share.Ports = append(share.Ports, lag.Port{PortID: p.actor.Port, Link: p.link()})
		}
	}
	return share
}

// identify brings the actor in line with the settings. A partner that knew it as
// another must agree again.
func (p *port) identify() {
	member, system := p.config.Members[p.name], uint16(p.config.PortalSystem)
	id := wire.Info{
		System: p.config.System, Key: p.verdict.Key, State: p.actor.State,
		Port: lag.PortID{Priority: member.Priority, Number: cmp.Or(member.Number, 100*system+uint16(p.slot)+1)},
	}
	if system != 0 {
		id.Port.Priority = id.Port.Priority&^3 | system
	}
	if id != p.actor {
		p.actor = id
		p.partner.Actor.State &^= wire.InSync
		p.detach()
	}
	p.actor.State = p.actor.State.With(wire.Active, !p.config.Passive).With(wire.ShortTimeout, p.config.Fast) | wire.Aggregatable
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush returns the PDUs to send. It follows [Engine.Settle], and takes the port
// of each conversation.
func (e *Engine) Flush(ports *lag.Ways) []lag.Frame {
	e.setMasks(ports)
	for _, p := range e.ports {
		p.transmit()
	}
	frames := e.frames
	e.frames = nil
	return frames
}
