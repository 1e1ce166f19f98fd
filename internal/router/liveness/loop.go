package liveness

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The loop feeds the engine its packets and timers, and carries out what it returns.
type loop struct {
	epoch   time.Time
	kernel  *forward.BFD
	send    func(ifindex int, to netip.Addr, packet []byte) error
	mail    *mailbox
	stopped chan struct{}

	engine  *bfd.Engine
	indexes map[string]int
	names   map[int]string
	peers   map[bfd.Key]forward.BFDPeer // as the dataplane knows them
}

func newLoop(epoch time.Time, kernel *forward.BFD, send func(int, netip.Addr, []byte) error) *loop {
	return &loop{
		epoch:   epoch,
		kernel:  kernel,
		send:    send,
		mail:    newMailbox(),
		stopped: make(chan struct{}),
		engine:  bfd.New(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
		indexes: map[string]int{},
		names:   map[int]string{},
		peers:   map[bfd.Key]forward.BFDPeer{},
	}
}

func (l *loop) now() engine.Instant { return engine.Instant(time.Since(l.epoch)) }

func (l *loop) run(ctx context.Context, takeOrders func() orders) error {
	defer close(l.stopped)
	for ctx.Err() == nil {
		const longestWait = time.Hour
		deadline := min(l.engine.Deadline(), l.now().Add(longestWait))
		if err := l.kernel.Read(l.epoch.Add(time.Duration(deadline)), l.receive); err != nil {
			return err
		}
		// Whatever came before now is read before a timer can expire for the want of it.
		now := l.now()
		if err := l.kernel.Drain(l.receive); err != nil {
			return err
		}
		l.engine.Advance(now)
		o := takeOrders()
		l.obey(o)
		l.flush()
		for _, done := range o.done {
			close(done)
		}
	}
	return nil
}

func (l *loop) receive(p forward.BFDPacket) {
	d, err := inet.Parse(p.Data)
	switch {
	case err != nil:
	case p.Outbound:
		l.engine.Overhear(l.now(), l.names[p.Ifindex], d)
	default:
		l.engine.Receive(l.now(), l.names[p.Ifindex], d)
	}
}

func (l *loop) obey(o orders) {
	if len(o.links) == 0 {
		return
	}
	l.engine.Restore(o.memos)
	for key, order := range o.links {
		if order.link != nil {
			l.setIndex(key.name, order.ifindex)
		}
		refused := l.engine.SetLink(l.now(), key.name, key.family, order.link)
		if refused > 0 {
			l.mail.postFailure(fmt.Errorf("%d neighbours on %s have no session, since the limit is %d", refused, key.name, bfd.MaxSessions))
		}
	}
}

func (l *loop) setIndex(name string, index int) {
	if old := l.indexes[name]; l.names[old] == name {
		delete(l.names, old)
	}
	l.indexes[name] = index
	l.names[index] = name
}

// flush tells the dataplane first, so that it never answers for a session that has been declared down.
func (l *loop) flush() {
	out := l.engine.Flush()
	for _, c := range out.Sessions {
		l.install(c.Key, c.State)
	}
	for _, p := range out.Packets {
		_ = l.send(l.indexes[p.Interface], p.Dst, p.Marshal()) // the peer notices, which is the purpose
	}
	l.mail.post(out.Sessions)
}

func (l *loop) install(key bfd.Key, s *bfd.State) {
	peer := forward.BFDPeer{Ifindex: l.indexes[key.Interface], Addr: key.Peer}
	if old, known := l.peers[key]; known && (s == nil || old != peer) {
		l.mail.postFailure(l.kernel.Remove(old))
		delete(l.peers, key)
	}
	if s == nil {
		return
	}
	var session forward.BFDSession
	if s.Role == bfd.Speaking {
		session = forward.BFDSession{Ours: true, SourcePort: s.Source.Port(), Answer: s.Local}
	}
	if session.Ours && s.Local.State == wire.Up {
		// Answers can come no more often than the peer's packets, so the peer must not expect them to.
		session.Answer.DesiredMinTx = max(s.Local.DesiredMinTx, s.Local.RequiredMinRx, s.Remote.DesiredMinTx)
		session.Interval = s.TxInterval
	}
	l.peers[key] = peer
	l.mail.postFailure(l.kernel.Set(peer, session))
}
