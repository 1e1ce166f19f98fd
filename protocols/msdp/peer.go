package msdp

// The connection state machine of RFC 3618 §11.

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

const (
	// firstRetry is the pause after a first failure. It doubles up to the ConnectRetry period,
	// so that a peer which has only restarted is not kept waiting for all of that.
	firstRetry = 250 * time.Millisecond
	// window is how many octets may wait for a connection to take them. The last message may go beyond it.
	window = 64 << 10
)

// A peer is one peering. Whoever edits its state calls touch.
type peer struct {
	addr   netip.Addr
	config PeerConfig
	clock  *timer.Clock
	table  *peerTable
	out    *Output

	state            PeerState
	changed, removed bool

	connectRetry, hold, keepAlive timer.Timer
	// stall is the Hold Timer's twin, for a peer that goes on sending and has stopped reading.
	stall timer.Timer
	pause time.Duration // before the next attempt

	boundaries []forwarding.Boundary // on the way to it

	// These are of the session.
	partial   []byte // the start of a message that has yet to come whole
	outbox    []byte // for the next flush
	unwritten int    // octets, here and in the driver
	place     uint64 // in the line: the entries before it have been sent
}

func newPeer(addr netip.Addr, clock *timer.Clock, table *peerTable, out *Output) *peer {
	p := &peer{addr: addr, clock: clock, table: table, out: out, state: PeerState{Since: clock.Now()}}
	p.touch()
	return p
}

func (p *peer) isEstablished() bool { return p.state.State == Established }

// isPassive is E3: the higher address listens.
func (p *peer) isPassive() bool { return p.addr.Less(p.config.Local) }

func (p *peer) configure(next PeerConfig) {
	old := p.config
	p.config = next
	switch {
	case next.Disabled:
		p.disable()
	case p.state.State == Disabled, next.Local != old.Local, next.Password != old.Password:
		p.pause = firstRetry
		p.open()
	case p.isEstablished():
		p.followSettings(old)
	}
}

// followSettings applies new settings to a session that goes on.
func (p *peer) followSettings(old PeerConfig) {
	if p.config.HoldTime != old.HoldTime {
		p.heard()
	}
	p.clock.Lower(&p.keepAlive, p.config.KeepAlive)
	if p.config.MeshGroup != old.MeshGroup || !reflect.DeepEqual(p.config.Out, old.Out) {
		p.place = 0 // it may now be owed entries that it has passed
	}
}

// disable is E7.
func (p *peer) disable() {
	if p.state.State != Disabled {
		p.enter(Disabled)
		p.askFor(nil)
	}
}

func (p *peer) remove() {
	p.disable()
	p.removed = true
	p.touch()
}

// open is A2 or A3.
func (p *peer) open() {
	if p.isPassive() {
		p.enter(Listen)
	} else {
		p.enter(Connecting)
		p.clock.Start(&p.connectRetry, p.config.ConnectRetry, p.connectRetryExpires)
	}
	p.askFor(&Connection{Local: p.config.Local, Passive: p.isPassive(), Password: p.config.Password})
}

// connectRetryExpires is E6. TCP MD5 drops what it cannot verify in silence, so a wrong password ends here too.
func (p *peer) connectRetryExpires() {
	p.state.LastError = "the peer does not answer; it may be down or unreachable, or have another password"
	p.open()
}

// connected is A4 and A5. A peer that connects again has lost the last session without a word.
func (p *peer) connected() {
	if p.state.State == Disabled || p.state.State == Inactive {
		return
	}
	p.enter(Established)
	p.state.Sessions++
	p.sendKeepAlive()
	p.clock.Start(&p.hold, p.config.HoldTime, p.holdExpires)
}

// heard follows each message that has the right format.
func (p *peer) heard() {
	p.pause = firstRetry
	p.clock.Start(&p.hold, p.config.HoldTime, p.holdExpires)
}

// holdExpires is E8.
func (p *peer) holdExpires() { p.fail("nothing came from the peer for the hold time") }

func (p *peer) stallExpires() { p.fail("the peer read nothing for the hold time") }

// fail is A8, and then E1 again. The peer's entries stay until they expire, so that its
// restart ends no stream.
func (p *peer) fail(cause string) {
	if p.state.State == Disabled || p.state.State == Inactive {
		return
	}
	p.state.LastError = cause
	if p.isEstablished() && p.isPassive() {
		p.open()
		return
	}
	p.enter(Inactive)
	p.askFor(nil)
	p.clock.Start(&p.connectRetry, p.pause, p.open)
	p.pause = min(2*p.pause, p.config.ConnectRetry)
}

// enter drops all that belonged to the last state.
func (p *peer) enter(next SessionState) {
	if p.isEstablished() || next == Established {
		p.state.Since = p.clock.Now()
	}
	p.state.State = next
	for _, t := range []*timer.Timer{&p.connectRetry, &p.hold, &p.keepAlive, &p.stall} {
		p.clock.Stop(t)
	}
	p.partial = nil
	p.outbox = nil
	p.unwritten = 0
	p.place = 0
	p.touch()
}

func (p *peer) askFor(c *Connection) {
	p.out.Connections = append(p.out.Connections, engine.Change[netip.Addr, Connection]{Key: p.addr, State: c})
}

// admits reports whether an entry may come from the peer, or go to it.
func (p *peer) admits(c inet.Channel, rp netip.Addr, d forwarding.Direction) bool {
	filter := &p.config.In
	if d == forwarding.Outbound {
		filter = &p.config.Out
	}
	stopped := slices.ContainsFunc(p.boundaries, func(b forwarding.Boundary) bool { return b.Stops(c, d) })
	return !stopped && filter.admits(c, rp)
}

// hasRoom reports whether the connection is ready for another message.
func (p *peer) hasRoom() bool { return p.isEstablished() && p.unwritten < window }

func (p *peer) sendKeepAlive() {
	if !p.hasRoom() { // what is waiting will do as well
		p.clock.Start(&p.keepAlive, p.config.KeepAlive, p.sendKeepAlive)
		return
	}
	p.send(wire.KeepAlive{})
	p.state.Sent.KeepAlives++
}

func (p *peer) send(m wire.Message) {
	if p.unwritten == 0 {
		p.clock.Start(&p.stall, p.config.HoldTime, p.stallExpires)
	}
	before := len(p.outbox)
	p.outbox = m.Append(p.outbox)
	p.unwritten += len(p.outbox) - before
	p.clock.Start(&p.keepAlive, p.config.KeepAlive, p.sendKeepAlive)
	p.touch()
}

func (p *peer) written(octets int) {
	p.unwritten = max(0, p.unwritten-octets)
	if p.unwritten == 0 {
		p.clock.Stop(&p.stall)
	} else {
		p.clock.Start(&p.stall, p.config.HoldTime, p.stallExpires)
	}
}

// touch has the peer visited by the next flush.
func (p *peer) touch() {
	if !p.changed {
		p.changed = true
		p.table.changed = append(p.table.changed, p)
	}
}

func (p *peer) flush() {
	p.changed = false
	if len(p.outbox) > 0 {
		p.out.Writes = append(p.out.Writes, Write{Peer: p.addr, Data: p.outbox})
		p.outbox = nil
	}
	change := engine.Change[netip.Addr, PeerState]{Key: p.addr, State: new(p.state)}
	if p.removed {
		change.State = nil
	}
	if !p.removed || p.table.byAddr[p.addr] == nil { // or a new peer has taken its address
		p.out.Peers = append(p.out.Peers, change)
	}
}
