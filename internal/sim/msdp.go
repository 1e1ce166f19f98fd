package sim

// A model of MSDP's connections. One delivers in order while unicast routing has a way
// between its ends, and holds its data while there is none.

import (
	"errors"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
)

const (
	segmentDelay   = 3 * time.Millisecond
	retransmission = time.Second
)

var (
	errRefused = errors.New("connection refused")
	errReset   = errors.New("connection reset")
)

// A Speaker is a router's MSDP, as its driver and its telemetry have it.
type Speaker struct {
	Peers map[netip.Addr]*msdp.PeerState
	Cache map[inet.Channel]*msdp.EntryState

	requests map[netip.Addr]*msdp.Connection
	sockets  map[netip.Addr]*socket
}

func newSpeaker() Speaker {
	return Speaker{
		Peers: map[netip.Addr]*msdp.PeerState{}, Cache: map[inet.Channel]*msdp.EntryState{},
		requests: map[netip.Addr]*msdp.Connection{}, sockets: map[netip.Addr]*socket{},
	}
}

// A socket is one end of a connection.
type socket struct {
	router      *Router
	local, peer netip.Addr
	far         *socket  // nil until it is connected
	segments    [][]byte // on their way; nil is the end of the stream
}

func (r *Router) servePeers(out *msdp.Output) {
	record(r.MSDP.Peers, out.Peers)
	record(r.MSDP.Cache, out.Entries)
	record(r.MSDP.requests, out.Connections)
	for _, c := range out.Connections {
		r.closeSocket(c.Key)
		if c.State != nil && !c.State.Passive {
			s := r.openSocket(c.State.Local, c.Key)
			r.after(segmentDelay, func() { s.connect(c.State.Password) })
		}
	}
	for _, w := range out.Writes {
		if s := r.MSDP.sockets[w.Peer]; s != nil {
			s.send(w.Data)
		}
	}
}

func (r *Router) openSocket(local, peer netip.Addr) *socket {
	r.closeSocket(peer)
	r.MSDP.sockets[peer] = &socket{router: r, local: local, peer: peer}
	return r.MSDP.sockets[peer]
}

func (r *Router) closeSocket(peer netip.Addr) {
	if s := r.MSDP.sockets[peer]; s != nil {
		delete(r.MSDP.sockets, peer)
		s.send(nil)
	}
}

// closeSockets is what the kernel does for a daemon that has gone.
func (r *Router) closeSockets() {
	clear(r.MSDP.requests)
	for _, peer := range addrset.Keys(r.MSDP.sockets) {
		r.closeSocket(peer)
	}
}

func (s *socket) isOpen() bool { return s.router.MSDP.sockets[s.peer] == s }

// tell gives the engine an event, unless the socket has been closed.
func (s *socket) tell(event func(e *msdp.Engine, now engine.Instant)) {
	if r := s.router; s.isOpen() {
		event(r.plane.MSDP(), r.Now())
		r.flush()
	}
}

func (s *socket) fail(cause error) {
	s.tell(func(e *msdp.Engine, now engine.Instant) { e.Disconnected(now, s.peer, cause) })
}

// reach returns the machine that has the peer's address, or nil if no segment gets there and back.
func (s *socket) reach() *Router {
	for _, other := range s.router.routers {
		isPeer := other.isUp() && other.path(s.peer).Local
		if isPeer && s.router.isUp() && len(s.router.path(s.peer).Hops) > 0 && len(other.path(s.local).Hops) > 0 {
			return other
		}
	}
	return nil
}

func (s *socket) connect(password msdp.Password) {
	if !s.isOpen() {
		return
	}
	other := s.reach()
	var listening *msdp.Connection
	if other != nil {
		listening = other.MSDP.requests[s.local]
	}
	switch {
	case other == nil, listening != nil && listening.Password != password:
		s.router.after(retransmission, func() { s.connect(password) })
	case listening == nil || !listening.Passive:
		s.fail(errRefused)
	default:
		s.far = other.openSocket(s.peer, s.local)
		s.far.far = s
		for _, end := range []*socket{s, s.far} {
			end.tell(func(e *msdp.Engine, now engine.Instant) { e.Connected(now, end.peer) })
		}
	}
}

func (s *socket) send(segment []byte) {
	if s.far == nil {
		return
	}
	s.segments = append(s.segments, segment)
	if len(s.segments) == 1 {
		s.router.after(segmentDelay, s.deliver)
	}
}

func (s *socket) deliver() {
	if s.reach() == nil {
		if s.isOpen() {
			s.router.after(retransmission, s.deliver)
		}
		return
	}
	segments := s.segments
	s.segments = nil
	for _, segment := range segments {
		switch {
		case segment == nil:
			s.far.fail(errReset)
		case !s.far.isOpen():
			s.fail(errReset)
		default:
			s.far.tell(func(e *msdp.Engine, now engine.Instant) { e.Receive(now, s.local, segment) })
			s.tell(func(e *msdp.Engine, now engine.Instant) { e.Written(now, s.peer, len(segment)) })
		}
	}
}
