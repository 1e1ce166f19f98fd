// Package mrd is the router's side of Multicast Router Discovery (RFC 4286).
//
// A snooping switch sends all streams and reports to the ports that lead to routers, and
// to no others. It finds a querier by its queries. Every other router has to announce
// itself, or it would hear neither the link's sources nor its listeners.
//
// One [Engine] serves one address family.
package mrd

import (
	"math/rand/v2"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The variables of §3.1, and MAX_RESPONSE_DELAY of §6.
const (
	maxInitialAdvertisements = 3
	maxInitialInterval       = 2 * time.Second
	maxResponseDelay         = 2 * time.Second
	minSpacing               = time.Second / 10 // by MaxMessageRate
)

// Config holds the settings of one interface.
type Config struct {
	// Interval is the AdvertisementInterval, in whole seconds from 4 to 180.
	Interval time.Duration
}

// Membership is what IGMP or MLD uses on a link. It is zero where neither runs.
type Membership struct {
	QueryInterval time.Duration
	Robustness    uint8
}

// Engine runs the protocol on every interface. See package engine for how to drive it.
type Engine struct {
	rand       *rand.Rand
	clock      timer.Clock
	ifaces     map[string]*iface // those that are up
	membership map[string]Membership
	out        Output
}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets []engine.Packet
}

type iface struct {
	engine *Engine
	link   engine.Link
	config Config

	timer       timer.Timer // for the next Advertisement
	initialLeft int
	solicited   bool // the next Advertisement is an answer
}

// New returns an engine with no interfaces.
func New(random *rand.Rand) *Engine {
	return &Engine{rand: random, ifaces: map[string]*iface{}, membership: map[string]Membership{}}
}

// SetInterface starts to advertise on an interface, or tells of a change to its link or settings.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config Config) {
	e.clock.Tick(now)
	i := e.ifaces[link.Name]
	if i != nil && i.link.Addr == link.Addr && i.config == config {
		i.link = link
		return
	}
	e.forget(link.Name)
	if link.Up() {
		i = &iface{engine: e, link: link, config: config, initialLeft: maxInitialAdvertisements}
		e.ifaces[link.Name] = i
		// The RFC allows 2 s, during which the switch would hide the link's sources.
		i.advertiseAfter(e.random(minSpacing))
	}
}

// RemoveInterface sends a Termination (§5.3), and stops advertising on an interface.
func (e *Engine) RemoveInterface(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil {
		i.send(termination(i.link.Addr))
		e.forget(name)
	}
}

func (e *Engine) forget(name string) {
	if i := e.ifaces[name]; i != nil {
		e.clock.Stop(&i.timer)
		delete(e.ifaces, name)
	}
}

// SetMembership gives the values for an interface's further Advertisements.
func (e *Engine) SetMembership(name string, m Membership) {
	if m == (Membership{}) {
		delete(e.membership, name)
	} else {
		e.membership[name] = m
	}
}

// Receive answers a Solicitation (§3.4). It ignores other routers' messages, which are for switches.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	i := e.ifaces[name]
	if i == nil || i.solicited || !isSolicitation(d) {
		return
	}
	i.solicited = true
	e.clock.Lower(&i.timer, e.spacedDelay(maxResponseDelay))
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	out := e.out
	e.out = Output{}
	return out
}

func (e *Engine) random(limit time.Duration) time.Duration {
	return time.Duration(e.rand.Int64N(max(int64(limit), 1)))
}

// spacedDelay returns a delay below a limit that keeps to the rate of messages.
func (e *Engine) spacedDelay(limit time.Duration) time.Duration {
	return minSpacing + e.random(limit-minSpacing)
}

func (i *iface) advertiseAfter(delay time.Duration) {
	i.engine.clock.Start(&i.timer, delay, i.advertise)
}

func (i *iface) advertise() {
	e := i.engine
	i.send(advertisement(i.link.Addr, i.config.Interval, e.membership[i.link.Name]))
	i.solicited = false
	i.initialLeft = max(0, i.initialLeft-1)
	if i.initialLeft > 0 {
		i.advertiseAfter(e.spacedDelay(maxInitialInterval))
		return
	}
	jitter := i.config.Interval / 40 // §3.1.2
	i.advertiseAfter(max(minSpacing, i.config.Interval-jitter+e.random(2*jitter)))
}

func (i *iface) send(d inet.Datagram) {
	i.engine.out.Packets = append(i.engine.out.Packets, engine.Packet{Interface: i.link.Name, Datagram: d})
}
