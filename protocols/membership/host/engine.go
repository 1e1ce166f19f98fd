// Package host is the listener's side of IGMP and MLD, with dual records.
//
// Each socket has an INCLUDE record, an EXCLUDE record or both for a group. The
// interface merges them without mixing the two (group.go). It reports changes
// (change.go) and answers queries (answer.go) in one of three formats, or in an
// older querier's version (querier.go).
//
// A proxy is one more socket. So is the kernel, whose own reports would undo
// ours: the dataplane holds them back, and they are merged in (kernel.go).
//
// One [Engine] serves one address family. Versions are numbered as in IGMP.
package host

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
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
	Format    Format
	Version   wire.Version // the newest to speak
	NeedAlert bool         // RFC 9776 §9.1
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

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	rand   *rand.Rand
	clock  timer.Clock
	ifaces map[string]*iface

	out           Output
	changedGroups []*group
	changedIfaces []*iface
}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets    []engine.Packet
	Groups     []engine.Change[engine.GroupKey, engine.Records]
	Interfaces []engine.Change[string, InterfaceState]
	Complaints []engine.Complaint
}

// New returns an engine with no interfaces.
func New(f inet.Family, random *rand.Rand) *Engine {
	return &Engine{family: f, rand: random, ifaces: map[string]*iface{}}
}

// SetInterface starts to speak on an interface, or tells of a change to its link
// or settings.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config Config) {
	e.clock.Tick(now)
	e.iface(link.Name).update(link, config)
}

// RemoveInterface sends what is pending on an interface, and stops speaking there.
// Its sockets stay, and the kernel speaks for them again.
func (e *Engine) RemoveInterface(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.enabled {
		i.sendReports()
		i.update(engine.Link{Name: name}, i.config)
		i.enabled = false
	}
}

// Listen replaces a socket's records for a group. The interface need not be set yet.
func (e *Engine) Listen(now engine.Instant, socket Socket, name string, group netip.Addr, records engine.Records) {
	e.clock.Tick(now)
	g := e.iface(name).group(group)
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

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	for _, i := range e.changedIfaces {
		i.sendReports()
	}
	for _, g := range e.changedGroups {
		g.publish()
	}
	for _, i := range e.changedIfaces {
		i.publish()
	}
	out := e.out
	e.out = Output{Groups: slots.Reuse(out.Groups)}
	e.changedGroups, e.changedIfaces = slots.Reuse(e.changedGroups), nil
	return out
}
