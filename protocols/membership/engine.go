// Package membership is the router's side of IGMP (RFC 9776) and MLD (RFC 9777). It
// elects the querier of each link, learns from reports which channels the listeners
// want, and tells routing. Package host is the listener's side.
//
// A standard router keeps one record per interface and group, so a single
// listener in EXCLUDE mode makes it forget the sources that others named. This
// one keeps two side by side: INCLUDE(A), and optionally EXCLUDE(X,Y). It
// forwards A, and, while the second record exists, everything but Y. Sources in
// A reach routing by name, which can join them without a rendezvous point.
//
// No call but [Engine.Restore] visits every group. An event that concerns many is
// carried out in slices, one in each turn, while [Engine.Busy] reports true.
//
// One [Engine] serves one address family. Versions are numbered as in IGMP, and
// sections are those of RFC 9776.
package membership

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Engine runs the protocol on every interface. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	clock  timer.Clock
	ssm    SSM
	ifaces map[string]*iface
	sweeps sweeper
	out    outbox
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
	added := newlyInRange(e.family, e.ssm.Ranges, ssm.Ranges)
	e.ssm = ssm
	for _, name := range slices.Sorted(maps.Keys(e.ifaces)) {
		e.ifaces[name].policyChanged(added)
	}
}

// SetInterface adds an interface, or tells of a change to its link or settings.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config Config) {
	e.clock.Tick(now)
	i := e.ifaces[link.Name]
	if i == nil {
		i = newIface(e.family, &e.clock, &e.ssm, &e.sweeps, &e.out)
		e.ifaces[link.Name] = i
	}
	i.update(link, config)
}

// RemoveInterface forgets an interface and its memberships.
func (e *Engine) RemoveInterface(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil {
		i.remove()
	}
}

// Receive handles an IGMP or MLD packet.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.link.Up() {
		i.receive(d)
	}
}

// Query sends a general query on an interface, if this router is its querier. Streams may be
// waiting for the answers, so those are due within the Last Member Query Interval.
func (e *Engine) Query(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.querier.elected() {
		i.send(wire.Query{Group: i.family.Zero(), MaxResponse: min(i.config.ResponseInterval, i.config.LastMemberInterval)})
	}
}

// SetReluctant names the routers on an interface, perhaps this one too, that are to be its
// querier only if no other is. The engine keeps the slice.
func (e *Engine) SetReluctant(now engine.Instant, name string, routers []netip.Addr) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil {
		i.querier.setReluctant(routers)
	}
}

// LoseRouter tells that another router on an interface has failed.
func (e *Engine) LoseRouter(now engine.Instant, name string, router netip.Addr) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil {
		i.querier.lose(router)
	}
}

// Republish hands over the groups and the interests of an interface once more, for a
// routing protocol that has just taken charge of it. They come with the next flushes.
func (e *Engine) Republish(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil {
		i.republish()
	}
}

// Busy reports whether an earlier event still has groups to visit. The deadline is
// then due, and each [Engine.Advance] lets the next [Engine.Flush] visit some more.
func (e *Engine) Busy() bool { return e.sweeps.Pending() }

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant {
	if e.Busy() {
		return min(e.clock.Now(), e.clock.Deadline())
	}
	return e.clock.Deadline()
}

// Advance begins a turn, and runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) {
	e.clock.Advance(now)
	e.sweeps.NextTurn()
}

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	e.sweeps.run()
	for _, i := range e.out.changedIfaces {
		if i.removed && i.groups.Len() == 0 {
			delete(e.ifaces, i.link.Name)
		}
	}
	return e.out.flush()
}
