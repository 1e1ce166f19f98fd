package peering

import (
	"context"
	"net"
)

// readSize bounds what one peer brings to a turn: about 340 entries.
const readSize = 4096

// A session is one connection, or one attempt to make it.
type session struct {
	driver *Driver
	peer   *peer
	ctx    context.Context // ends when it is closed
	close  context.CancelFunc

	conn    net.Conn // nil until it is connected
	waiting []byte   // to be written, as far as the engine's window allows
	writing bool
}

// newSession replaces the peer's last.
func (d *Driver) newSession(p *peer) *session {
	p.closeSession()
	ctx, cancel := context.WithCancel(context.Background())
	p.session = &session{driver: d, peer: p, ctx: ctx, close: cancel}
	return p.session
}

// connect is the active open. The engine ends an attempt that takes too long.
func (d *Driver) connect(p *peer) {
	s := d.newSession(p)
	sockets, request := d.sockets, *p.request
	go func() {
		conn, err := sockets.dial(s.ctx, request, p.addr)
		if err != nil {
			s.report(func() { d.fail(p, err) })
			return
		}
		s.own(conn)
		s.report(func() { s.start(conn) })
	}()
}

// own has the connection closed with the session, on a goroutine of its own.
func (s *session) own(conn net.Conn) { context.AfterFunc(s.ctx, func() { _ = conn.Close() }) }

// start runs in the loop.
func (s *session) start(conn net.Conn) {
	s.conn = conn
	s.driver.options.Engine.Connected(s.driver.options.Now(), s.peer.addr)
	go s.read()
}

// report runs a job in the loop, unless the session has been closed by then. It returns when
// the peer may have its next turn.
func (s *session) report(job func()) {
	err := s.peer.pace.charge(s.driver.options.Do, func() {
		if s.ctx.Err() == nil {
			job()
		}
	})
	if err != nil {
		s.close()
	}
	s.peer.pace.wait(s.ctx)
}

func (s *session) read() {
	o := &s.driver.options
	buffer := make([]byte, readSize)
	for s.ctx.Err() == nil {
		n, err := s.conn.Read(buffer)
		if err != nil {
			s.report(func() { s.driver.fail(s.peer, err) })
			return
		}
		s.report(func() { o.Engine.Receive(o.Now(), s.peer.addr, buffer[:n]) })
	}
}

// write runs in the loop, and never blocks it.
func (s *session) write(data []byte) {
	s.waiting = append(s.waiting, data...)
	if s.writing || len(s.waiting) == 0 || s.conn == nil {
		return
	}
	data = s.waiting
	s.waiting = nil
	s.writing = true
	go func() {
		s.peer.pace.wait(s.ctx)
		_, err := s.conn.Write(data)
		s.report(func() { s.wrote(len(data), err) })
	}()
}

func (s *session) wrote(octets int, err error) {
	if err != nil {
		s.driver.fail(s.peer, err)
		return
	}
	s.driver.options.Engine.Written(s.driver.options.Now(), s.peer.addr, octets)
	s.writing = false
	s.write(nil)
}
