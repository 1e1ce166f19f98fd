package autorp

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// maxUpdates is how often in a second PIM is told of new mappings. It then goes through them all.
const maxUpdates = 20

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	kernel engine.Kernel
	clock  timer.Clock
	config Config
	own    map[netip.Addr]bool

	interfaces map[string]*iface

	candidate, agent        speaker
	announcements, mappings cache
	updates                 timer.Limit

	out               Output
	global, published GlobalState
}

// New returns an engine with no role and no interfaces. It asks the kernel for the way to each
// message's sender, and tracks no address beyond that.
func New(kernel engine.Kernel) *Engine {
	e := &Engine{kernel: kernel, interfaces: map[string]*iface{}}
	e.candidate = speaker{kind: wire.Announcement, clock: &e.clock, send: e.originate}
	e.agent = speaker{kind: wire.Mapping, clock: &e.clock, send: e.originate}
	e.announcements = newCache(&e.clock, maxAnnouncements)
	e.mappings = newCache(&e.clock, maxMappings)
	return e
}

// SetConfig changes the settings. What a tightened filter refuses is forgotten at once.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	if reflect.DeepEqual(config, e.config) {
		return
	}
	e.config = config
	e.followRoles()
	e.mappings.removeIf(func(entry Entry) bool { return !config.Enabled() || !e.believes(entry.Sender) })
	e.finishEvent()
}

// SetAddresses tells of all this machine's addresses, any of which may be a role's.
func (e *Engine) SetAddresses(now engine.Instant, own map[netip.Addr]bool) {
	e.clock.Tick(now)
	if maps.Equal(own, e.own) {
		return
	}
	e.own = own
	e.followRoles()
	e.finishEvent()
}

func (e *Engine) followRoles() {
	e.followCandidacy()
	e.followAgency()
	e.global.Enabled = e.config.Enabled()
	e.global.IsCandidate = e.candidate.active()
	e.global.IsAgent = e.agent.active()
}

// SetInterface adds an interface on which PIM is spoken, or tells of a change to its link or settings.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config InterfaceConfig) {
	e.clock.Tick(now)
	i := e.interfaces[link.Name]
	if i == nil {
		i = &iface{}
		e.interfaces[link.Name] = i
	}
	i.link = link
	if config.Boundary.Equal(i.config.Boundary) {
		return
	}
	i.config = config
	stopped := func(entry Entry) bool { return entry.Interface == link.Name && !i.admitsEntry(entry) }
	e.announcements.removeIf(stopped)
	e.mappings.removeIf(stopped)
	e.hasten()
	e.finishEvent()
}

// RemoveInterface forgets an interface. What was learnt on it stays, since it may come by another.
func (e *Engine) RemoveInterface(name string) { delete(e.interfaces, name) }

// SetNeighbors tells how many PIM neighbours an interface has. Messages cross only links that have some.
func (e *Engine) SetNeighbors(now engine.Instant, name string, count int) {
	e.clock.Tick(now)
	i := e.interfaces[name]
	if i == nil {
		return
	}
	if count > i.neighbors {
		e.hasten()
	}
	i.neighbors = count
}

func (e *Engine) hasten() {
	e.candidate.hasten()
	e.agent.hasten()
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) {
	e.clock.Advance(now)
	e.finishEvent()
}

// finishEvent has the agent follow whatever an event has done to the announcements.
func (e *Engine) finishEvent() {
	if e.announcements.takeChanged() {
		e.agent.say(e.elect())
	}
}

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	out := e.out
	e.out = Output{}
	if e.mappings.changed && e.updates.Allow(&e.clock, maxUpdates) {
		out.MappingsChanged = e.mappings.takeChanged()
	}
	out.Entries = e.announcements.flush(out.Entries)
	out.Entries = e.mappings.flush(out.Entries)
	if e.global != e.published {
		e.published = e.global
		out.Global = new(e.global)
	}
	return out
}

func (e *Engine) drop(name string, from netip.Addr, err error) {
	e.global.Drops[engine.DropReason(err)]++
	e.out.Complaints = append(e.out.Complaints, engine.Complaint{Interface: name, From: from, Err: fmt.Errorf("in Auto-RP: %w", err)})
}
