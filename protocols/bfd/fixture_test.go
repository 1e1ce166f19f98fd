package bfd_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const ms = time.Millisecond

var (
	here, there = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	fast        = bfd.Timers{DesiredMinTx: 50 * ms, RequiredMinRx: 50 * ms, DetectMult: 3}
)

// A link joins programs at two addresses. Each hears what is sent to its own address.
type link struct {
	tb       rapid.TB
	now      engine.Instant
	programs []*program
	deaf     map[netip.Addr]bool
}

type program struct {
	*bfd.Engine

	link       *link
	addr, peer netip.Addr
	// blind programs do not overhear the others on their machine, and so never follow.
	blind, stopped bool

	state *bfd.State
	sent  []sent
}

type sent struct {
	wire.Packet

	at engine.Instant
}

func newLink(tb rapid.TB) *link { return &link{tb: tb, deaf: map[netip.Addr]bool{}} }

// up returns two programs whose session has settled.
func up(tb rapid.TB, ours, theirs bfd.Timers) (l *link, us, them *program) {
	tb.Helper()
	l = newLink(tb)
	us, them = l.start(here, ours), l.start(there, theirs)
	l.run(10 * time.Second)
	us.is(bfd.Speaking, wire.Up, engine.Alive)
	them.is(bfd.Speaking, wire.Up, engine.Alive)
	us.sent, them.sent = nil, nil
	return l, us, them
}

func (l *link) start(addr netip.Addr, timers bfd.Timers, memos ...bfd.Memo) *program {
	p := &program{link: l, addr: addr, peer: map[netip.Addr]netip.Addr{here: there, there: here}[addr]}
	p.Engine = bfd.New(rand.New(rand.NewPCG(uint64(len(l.programs)), 0)))
	l.programs = append(l.programs, p)
	p.Restore(memos)
	p.want(timers, p.peer)
	return p
}

func (p *program) want(timers bfd.Timers, peers ...netip.Addr) {
	p.SetLink(p.link.now, "eth0", inet.IPv4, &bfd.Link{Local: p.addr, Timers: timers, Peers: peers})
}

func (l *link) run(d time.Duration) {
	end := l.now.Add(d)
	for {
		for l.deliver() {
		}
		if l.now == end {
			return
		}
		next := end
		for _, p := range l.programs {
			if !p.stopped {
				next = min(next, p.Deadline())
			}
		}
		l.now = max(l.now, next)
		for _, p := range l.programs {
			if !p.stopped {
				p.Advance(l.now)
			}
		}
	}
}

func (l *link) deliver() (busy bool) {
	for _, from := range l.programs {
		out := from.Flush()
		for _, c := range out.Sessions {
			if c.Key.Peer == from.peer {
				from.state = c.State
			}
		}
		for _, packet := range out.Packets {
			busy = true
			l.carry(from, packet.Datagram)
		}
	}
	return busy
}

func (l *link) carry(from *program, d inet.Datagram) {
	packet, err := wire.Decode(d)
	if err != nil {
		l.tb.Fatalf("%v sent a bad packet: %v", from.addr, err)
	}
	from.sent = append(from.sent, sent{packet, l.now})
	for _, to := range l.programs {
		switch {
		case to == from, to.stopped:
		case to.addr == d.Dst && !l.deaf[to.addr]:
			to.Receive(l.now, "eth0", d)
		case to.addr == d.Src && !to.blind:
			to.Overhear(l.now, "eth0", d)
		}
	}
}

// hear gives the program a packet as if from its peer.
func (p *program) hear(packet wire.Packet) {
	p.Receive(p.link.now, "eth0", packet.Datagram(netip.AddrPortFrom(p.peer, wire.MinSourcePort), p.addr))
	p.link.run(0)
}

func (p *program) is(role bfd.Role, state wire.State, liveness engine.Liveness) {
	p.link.tb.Helper()
	if s := p.state; s == nil || s.Role != role || s.Local.State != state || s.Liveness != liveness {
		p.link.tb.Fatalf("at %v, %v has %+v; want role %v, %v and liveness %v", p.link.now.Sub(0), p.addr, s, role, state, liveness)
	}
}

func (p *program) hasFailed(times uint64) {
	p.link.tb.Helper()
	if got := p.state.Counters.Failures; got != times {
		p.link.tb.Fatalf("%v counts %d failures, want %d", p.addr, got, times)
	}
}

// gaps returns the shortest and the longest time between the packets sent.
func (p *program) gaps() (shortest, longest time.Duration) {
	shortest = time.Hour
	for n := range len(p.sent) - 1 {
		gap := p.sent[n+1].at.Sub(p.sent[n].at)
		shortest, longest = min(shortest, gap), max(longest, gap)
	}
	return shortest, longest
}
