package endpoint

import (
	"context"
	"net"
	"sync"
)

// A Socket is a listener that need not be bound yet, and that can be bound again. A server
// accepts from it throughout, and its owner calls [Socket.Bind] now and then.
type Socket struct {
	name   socketName
	listen func(context.Context) (net.Listener, error)
	isLost func() bool // reports that clients can no longer reach the bound listener

	mu       sync.Mutex
	changed  *sync.Cond
	listener net.Listener // nil until it is bound
	closed   bool
}

// A socketName is an address as the user gave it.
type socketName struct{ network, address string }

func (n socketName) Network() string { return n.network }
func (n socketName) String() string  { return n.address }

func newSocket(name socketName, listen func(context.Context) (net.Listener, error)) *Socket {
	s := &Socket{name: name, listen: listen, isLost: func() bool { return false }}
	s.changed = sync.NewCond(&s.mu)
	return s
}

// Name returns the address as it was given.
func (s *Socket) Name() string { return s.name.address }

// Bind binds the socket, unless clients can reach it already. It reports whether it did.
// Connections that were accepted earlier go on. Calls must not overlap.
func (s *Socket) Bind(ctx context.Context) (bound bool, err error) {
	if s.current() != nil && !s.isLost() {
		return false, nil
	}
	listener, err := s.listen(ctx)
	if err != nil {
		return false, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return false, listener.Close()
	}
	if s.listener != nil {
		_ = s.listener.Close() // nobody can reach it
	}
	s.listener = listener
	s.changed.Broadcast()
	return true, nil
}

func (s *Socket) current() net.Listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listener
}

// Accept waits until the socket is bound, and then for a connection.
func (s *Socket) Accept() (net.Conn, error) {
	for {
		listener := s.awaitBound()
		if listener == nil {
			return nil, net.ErrClosed
		}
		conn, err := listener.Accept()
		if err == nil || listener == s.current() {
			return conn, err
		}
	}
}

// awaitBound returns nil once the socket is closed.
func (s *Socket) awaitBound() net.Listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.listener == nil && !s.closed {
		s.changed.Wait()
	}
	return s.listener
}

// Addr returns the address that the socket is bound to, or else the one that it was given.
func (s *Socket) Addr() net.Addr {
	if listener := s.current(); listener != nil {
		return listener.Addr()
	}
	return s.name
}

// Close may be called more than once.
func (s *Socket) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.listener != nil {
		err = s.listener.Close()
	}
	s.listener = nil
	s.closed = true
	s.changed.Broadcast()
	return err
}
