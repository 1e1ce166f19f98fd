// Package host is the listener's side of IGMP (RFC 9776) and MLD (RFC 9777). It merges
// what the sockets of an interface want, reports changes, and answers queries.
//
// Each socket has an INCLUDE record, an EXCLUDE record or both for a group. Unlike a
// standard host, the interface merges them without mixing the two. It reports them in
// one of three formats, or in the version of an older querier.
//
// A proxy is one more socket. So is the kernel, whose own reports would contradict
// the engine's: the driver keeps them off the link and passes them to [Engine.HoldBack].
//
// No call visits every group. An event that concerns many, such as a general query, is
// carried out in slices, one in each turn, while [Engine.Busy] reports true.
//
// One [Engine] serves one address family. Versions are numbered as in IGMP, and
// sections are those of RFC 9776.
package host

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Format is how an interface reports its two records.
type Format uint8

// The formats.
const (
	// Compatible follows each dual change with the standard one.
	Compatible Format = iota
	// Dual sends dual changes only, which standard routers skip.
	Dual
	// Standard merges the two records, and sends no hints.
	Standard
)

// Config holds the settings of one interface.
type Config struct {
	Format  Format
	Version wire.Version // the newest to speak
	// NeedAlert drops IGMP without a Router Alert option, as RFC 9776 §9.1 advises for
	// queries of versions 2 and 3. Version 1 has no such option, and is dropped too.
	NeedAlert bool
	// OffSubnet holds the queriers that count as the link's own although they are outside its subnets.
	OffSubnet []netip.Prefix
	// Boundary keeps requests for what may not come in out of the reports.
	Boundary forwarding.Boundary
	// These two hold unless the querier announces its own.
	Robustness    uint8
	QueryInterval time.Duration
}

// DefaultConfig returns the settings that the RFCs suggest.
func DefaultConfig() Config {
	return Config{Version: wire.V3, Robustness: 2, QueryInterval: 125 * time.Second}
}

// A Socket names a listener.
type Socket uint64

// Proxy is the socket that stands for downstream links. Any other is a program's.
const Proxy Socket = 0

// Engine runs the protocol on every interface. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	rand   *rand.Rand
	clock  timer.Clock
	ifaces map[string]*iface
	sweeps sweep.Queue[sweepKey]
	out    outbox
}

// New returns an engine with no interfaces.
func New(f inet.Family, random *rand.Rand) *Engine {
	return &Engine{family: f, rand: random, ifaces: map[string]*iface{}}
}

// findOrAddIface leaves a new interface disabled.
func (e *Engine) findOrAddIface(name string) *iface {
	i := e.ifaces[name]
	if i == nil {
		i = &iface{
			family: e.family, rand: e.rand, clock: &e.clock, sweeps: &e.sweeps, out: &e.out,
			link:   engine.Link{Name: name},
			groups: table.NewSorted[*group](table.GroupKeys()),
		}
		e.ifaces[name] = i
	}
	return i
}

// SetInterface starts to speak on an interface, or tells of a change to its link
// or settings.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config Config) {
	e.clock.Tick(now)
	e.findOrAddIface(link.Name).update(link, config)
}

// RemoveInterface sends the changes that are waiting on an interface, and stops speaking
// there. Its sockets stay, and the kernel speaks for them again.
func (e *Engine) RemoveInterface(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.enabled {
		i.disable()
	}
}

// Listen replaces a socket's records for a group. The interface need not be set yet.
func (e *Engine) Listen(now engine.Instant, socket Socket, name string, group netip.Addr, records engine.Records) {
	e.clock.Tick(now)
	g := e.findOrAddIface(name).findOrAddGroup(group)
	g.listen(socket, records)
	g.review()
}

// Receive handles an IGMP or MLD packet from the link.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.link.Up() && !i.link.Owns(d.Src) {
		i.receive(d)
	}
}

// Report answers a general query that nobody sent, for a link that may have lost the last reports.
func (e *Engine) Report(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.link.Up() {
		i.scheduleResponse(wire.Query{Group: e.family.Zero(), MaxResponse: unaskedResponseTime})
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
	e.sweeps.RunSlice()
	for _, i := range e.out.changedIfaces {
		i.sendReports()
	}
	for _, g := range e.out.changedGroups {
		g.publish()
	}
	for _, i := range e.out.changedIfaces {
		i.publish()
		if !i.enabled && i.groups.Len() == 0 {
			delete(e.ifaces, i.link.Name)
		}
	}
	return e.out.take()
}
