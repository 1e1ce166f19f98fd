// Package membership is the router's side of IGMP and MLD.
//
// A standard router keeps one record per interface and group, so a single
// listener in EXCLUDE mode makes it forget the sources that others named. This
// one keeps two side by side: INCLUDE(A), and optionally EXCLUDE(X,Y). It
// forwards A, and, while the second record exists, everything but Y. Sources in
// A reach routing by name, which can join them without a rendezvous point.
//
// records.go is the table of what each record type does, and standard.go maps
// standard and older hosts onto it. specific.go decides what to query, and
// querier.go who does. tracking.go remembers hosts one by one, for fast leave.
// hints.go holds their wishes for a tree. Package host is the other side.
//
// One [Engine] serves one address family. Versions are numbered as in IGMP.
package membership

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	clock  timer.Clock
	ssm    SSM
	ifaces map[string]*iface

	draft  []netip.Addr
	latest *GroupState // the last to be published

	out           Output
	changedGroups []*group
	changedIfaces []*iface
}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets    []engine.Packet
	Interests  []engine.Interest
	Groups     []engine.Change[engine.GroupKey, GroupState]
	Interfaces []engine.Change[string, InterfaceState]
	Complaints []engine.Complaint
}

// New returns an engine with no interfaces and the standard SSM range.
func New(f inet.Family) *Engine {
	return &Engine{family: f, ssm: SSM{Ranges: inet.SSMRanges(f)}, ifaces: map[string]*iface{}}
}

// SetSSM changes the source-specific range and the mappings.
func (e *Engine) SetSSM(now engine.Instant, ssm SSM) {
	e.clock.Tick(now)
	if e.ssm.equal(ssm) {
		return
	}
	e.ssm = ssm
	for _, name := range slices.Sorted(maps.Keys(e.ifaces)) {
		e.ifaces[name].reviewPolicy()
	}
}

// SetInterface adds an interface, or tells of a change to its link or settings.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config Config) {
	e.clock.Tick(now)
	i := e.ifaces[link.Name]
	if i == nil {
		i = &iface{Engine: e, groups: table.New[*group](table.GroupKeys())}
		e.ifaces[link.Name] = i
	}
	i.update(link, config)
}

// RemoveInterface forgets an interface and its memberships.
func (e *Engine) RemoveInterface(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil {
		i.stop()
		i.removed = true
		delete(e.ifaces, name)
	}
}

// Receive handles an IGMP or MLD packet.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.link.Up() {
		i.receive(d)
	}
}

// Interests returns all that the listeners on an interface want at present.
func (e *Engine) Interests(name string) (interests []engine.Interest) {
	i := e.ifaces[name]
	if i == nil {
		return nil
	}
	for _, g := range i.groups.Ordered() {
		if g.told != engine.Indifferent {
			interests = append(interests, g.interest(e.family.Zero(), g.told))
		}
		for _, s := range g.sources {
			if s.told != engine.Indifferent {
				interests = append(interests, g.interest(s.addr, s.told))
			}
		}
	}
	return interests
}

// Republish has the next Flush hand over every group.
func (e *Engine) Republish() {
	for _, name := range slices.Sorted(maps.Keys(e.ifaces)) {
		e.ifaces[name].eachGroup((*group).touch)
	}
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	out := e.out
	out.Groups = slices.Grow(out.Groups, len(e.changedGroups))
	for _, g := range e.changedGroups {
		g.changed = false
		out.Groups = append(out.Groups, g.change())
	}
	for _, i := range e.changedIfaces {
		i.changed = false
		out.Interfaces = append(out.Interfaces, i.change())
	}
	e.out = Output{Interests: slots.Reuse(out.Interests), Groups: slots.Reuse(out.Groups)}
	e.changedGroups, e.changedIfaces = slots.Reuse(e.changedGroups), nil
	return out
}
