package msdp

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	clock  timer.Clock
	config Config
	out    Output

	peers peerTable
	rpf   rpfCheck
	line  line
	cache cache
}

// peerTable holds the configured peers.
type peerTable struct {
	byAddr  map[netip.Addr]*peer
	enabled []*peer // the highest address first
	changed []*peer // since the last flush
}

// New returns an engine with no peers. It asks the kernel only for routes, and tracks none.
func New(kernel engine.Kernel) *Engine {
	e := &Engine{}
	e.peers.byAddr = map[netip.Addr]*peer{}
	e.rpf = rpfCheck{kernel: kernel, clock: &e.clock, config: &e.config, peers: &e.peers}
	e.line = line{clock: &e.clock, sweeps: &e.cache.sweeps}
	e.cache = cache{clock: &e.clock, config: &e.config, line: &e.line, out: &e.out}
	return e
}

// SetConfig moves to new settings. A session ends only if its addresses or its password change.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	if reflect.DeepEqual(config, e.config) {
		return
	}
	e.config = config
	for _, addr := range slices.SortedFunc(maps.Keys(e.peers.byAddr), netip.Addr.Compare) {
		if _, stays := config.Peers[addr]; !stays {
			e.peers.byAddr[addr].remove()
			delete(e.peers.byAddr, addr)
		}
	}
	e.peers.enabled = nil
	for _, addr := range slices.Backward(slices.SortedFunc(maps.Keys(config.Peers), netip.Addr.Compare)) {
		p := e.peers.byAddr[addr]
		if p == nil {
			p = newPeer(addr, &e.clock, &e.peers, &e.out)
			e.peers.byAddr[addr] = p
		}
		p.configure(config.Peers[addr])
		if !p.config.Disabled {
			e.peers.enabled = append(e.peers.enabled, p)
		}
	}
	e.rpf.findBoundaries()
	e.line.ready = true
	e.cache.reviewAll()
}

// Connected tells that the connection which was last asked for is open.
func (e *Engine) Connected(now engine.Instant, addr netip.Addr) {
	e.clock.Tick(now)
	if p := e.peers.byAddr[addr]; p != nil {
		p.connected()
		e.line.ready = true
	}
}

// Disconnected tells that a connection has failed, or could not be opened.
func (e *Engine) Disconnected(now engine.Instant, addr netip.Addr, cause error) {
	e.clock.Tick(now)
	if p := e.peers.byAddr[addr]; p != nil {
		p.fail(cause.Error())
	}
}

// Receive handles the next part of the stream from a peer. It costs in proportion to the
// data, which it does not keep.
func (e *Engine) Receive(now engine.Instant, addr netip.Addr, data []byte) {
	e.clock.Tick(now)
	if p := e.established(addr); p != nil {
		e.rpf.findBoundaries()
		receiver{peer: p, rpf: &e.rpf, cache: &e.cache}.receive(data)
	}
}

// Written tells that the connection has taken so many more octets of the writes.
func (e *Engine) Written(now engine.Instant, addr netip.Addr, octets int) {
	e.clock.Tick(now)
	if p := e.established(addr); p != nil {
		p.written(octets)
		e.line.ready = true
	}
}

func (e *Engine) established(addr netip.Addr) *peer {
	if p := e.peers.byAddr[addr]; p != nil && p.isEstablished() {
		return p
	}
	return nil
}

// Originate tells of an active source of which this router is the RP. The packet is its
// first, or nil. Both addresses of the channel must be IPv4.
func (e *Engine) Originate(now engine.Instant, c inet.Channel, rp netip.Addr, packet []byte) {
	e.clock.Tick(now)
	if len(e.peers.byAddr) > 0 {
		e.cache.originate(c, rp, packet)
	}
}

// StopOriginating ends that. MSDP has no message to say so, and the peers' entries expire.
func (e *Engine) StopOriginating(now engine.Instant, c inet.Channel) {
	e.clock.Tick(now)
	e.cache.stopOriginating(c)
}

// Recall puts out the cached sources of a group again, for PIM's first listener (§3).
func (e *Engine) Recall(now engine.Instant, group netip.Addr) {
	e.clock.Tick(now)
	e.cache.recall(group)
}

// Busy reports whether some large work is under way. Each [Engine.Flush] does a slice of it.
func (e *Engine) Busy() bool { return e.cache.sweeps.Pending() || len(e.cache.changed) > 0 }

// Deadline returns when [Engine.Advance] and [Engine.Flush] next have work to do.
func (e *Engine) Deadline() engine.Instant {
	if e.Busy() || e.line.ready || len(e.peers.changed) > 0 {
		return e.clock.Now()
	}
	return e.clock.Deadline()
}

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	e.cache.sweeps.RunSlice()
	e.cache.sweeps.NextTurn()
	e.cache.publish()
	if e.line.ready {
		e.rpf.findBoundaries()
		e.line.advertise(e.peers.enabled)
	}
	for _, p := range e.peers.changed {
		p.flush()
	}
	e.peers.changed = e.peers.changed[:0]

	taken := e.out
	e.out = Output{Sources: slots.Reuse(taken.Sources), Entries: slots.Reuse(taken.Entries)}
	return taken
}
