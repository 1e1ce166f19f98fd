package bfd

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Engine runs the sessions of one machine. Hand it the packets that are waiting before
// each [Engine.Advance], so that a late driver is not taken for a dead peer.
type Engine struct {
	shared

	sessions       map[Key]*session
	discriminators map[uint32]bool // ours, in use
	memos          map[Key]Memo    // of sessions that have yet to be asked for again
}

// shared is what every session may touch.
type shared struct {
	clock   timer.Clock
	random  *rand.Rand
	packets []engine.Packet
	changed map[Key]bool
}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets  []engine.Packet
	Sessions []engine.Change[Key, State] // sorted
}

// New returns an engine with no sessions.
func New(random *rand.Rand) *Engine {
	return &Engine{
		shared:         shared{random: random, changed: map[Key]bool{}},
		sessions:       map[Key]*session{},
		discriminators: map[uint32]bool{},
	}
}

// SetLink says which sessions are wanted on an interface. A nil link wants none, and ends
// the lingering ones too. It returns how many peers were beyond [MaxSessions].
func (e *Engine) SetLink(now engine.Instant, name string, f inet.Family, link *Link) (refused int) {
	e.clock.Tick(now)
	for _, s := range e.sessionsOn(name, f) {
		if link == nil {
			s.close()
			continue
		}
		s.configure(link.Local, link.Timers)
		s.alone = len(link.Peers) == 0
		if !addrset.Contains(link.Peers, s.key.Peer) {
			s.release()
		}
	}
	if link == nil {
		return 0
	}
	for _, peer := range link.Peers {
		key := Key{Interface: name, Peer: peer}
		switch {
		case e.sessions[key] != nil:
			e.sessions[key].retain()
		case len(e.sessions) < MaxSessions:
			e.open(key, link)
		default:
			refused++
		}
	}
	return refused
}

func (e *Engine) sessionsOn(name string, f inet.Family) (found []*session) {
	for key, s := range e.sessions {
		if key.Interface == name && inet.FamilyOf(key.Peer) == f {
			found = append(found, s)
		}
	}
	slices.SortFunc(found, func(a, b *session) int { return a.key.Compare(b.key) })
	return found
}

func (e *Engine) open(key Key, link *Link) {
	memo, remembered := e.memos[key]
	delete(e.memos, key)
	remembered = remembered && !e.discriminators[memo.LocalDiscriminator]
	discriminator := memo.LocalDiscriminator
	for discriminator == 0 || e.discriminators[discriminator] {
		discriminator = e.random.Uint32()
	}
	e.discriminators[discriminator] = true

	s := &session{shared: &e.shared, key: key, local: link.Local, timers: link.Timers, discriminator: discriminator}
	s.remove = func() {
		delete(e.sessions, key)
		delete(e.discriminators, discriminator)
	}
	e.sessions[key] = s
	s.listen()
	if remembered {
		s.restore(memo)
	}
}

// Receive handles a packet that came by an interface. One from a peer with no session is ignored.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	if s, p := e.demultiplex(now, name, d.Src, d); s != nil {
		s.receive(p)
	}
}

// Overhear handles a packet that another program on this machine sent by an interface.
func (e *Engine) Overhear(now engine.Instant, name string, d inet.Datagram) {
	if s, p := e.demultiplex(now, name, d.Dst, d); s != nil {
		s.overhear(p)
	}
}

// demultiplex returns no session for a packet that is to be discarded.
func (e *Engine) demultiplex(now engine.Instant, name string, peer netip.Addr, d inet.Datagram) (*session, wire.Packet) {
	e.clock.Tick(now)
	s := e.sessions[Key{Interface: name, Peer: peer}]
	p, err := wire.Decode(d)
	if s != nil && err != nil {
		s.countDiscard()
		return nil, p
	}
	return s, p
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush hands over the output.
func (e *Engine) Flush() Output {
	out := Output{Packets: e.packets}
	e.packets = nil
	for _, key := range slices.SortedFunc(maps.Keys(e.changed), Key.Compare) {
		change := engine.Change[Key, State]{Key: key}
		if s := e.sessions[key]; s != nil {
			change.State = s.snapshot()
		}
		out.Sessions = append(out.Sessions, change)
	}
	clear(e.changed)
	return out
}
