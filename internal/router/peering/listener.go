package peering

import (
	"errors"
	"maps"
	"net"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/msdp"
)

// acceptPause follows a failure to accept, such as for want of descriptors.
const acceptPause = 100 * time.Millisecond

// A listener serves the passive peers of one local address. It is replaced when they change,
// so that no connection is accepted under a password that is no longer the right one.
type listener struct {
	socket  net.Listener
	callers map[netip.Addr]caller
}

// A caller is a peer that may connect.
type caller struct {
	peer     *peer
	password msdp.Password
}

func (l *listener) close() { _ = l.socket.Close() }

// followPassivePeers leaves the sessions that are open as they are.
func (d *Driver) followPassivePeers() {
	wanted := map[netip.Addr]map[netip.Addr]caller{}
	for addr, p := range d.peers {
		if p.request == nil || !p.request.Passive {
			continue
		}
		if wanted[p.request.Local] == nil {
			wanted[p.request.Local] = map[netip.Addr]caller{}
		}
		wanted[p.request.Local][addr] = caller{p, p.request.Password}
	}
	for local, l := range d.listeners {
		if !maps.Equal(l.callers, wanted[local]) {
			l.close()
			delete(d.listeners, local)
		}
	}
	for local, callers := range wanted {
		if d.listeners[local] == nil {
			d.listen(local, callers)
		}
	}
}

// listen is the passive open.
func (d *Driver) listen(local netip.Addr, callers map[netip.Addr]caller) {
	opened, err := d.sockets.listen(local, callers)
	if err != nil {
		for _, c := range callers {
			if c.peer.session == nil {
				d.fail(c.peer, err)
			}
		}
		return
	}
	l := &listener{socket: opened, callers: callers}
	d.listeners[local] = l
	go d.accept(local, l)
}

// accept turns strangers away without troubling the loop.
func (d *Driver) accept(local netip.Addr, l *listener) {
	for {
		conn, err := l.socket.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		p := l.callers[remoteAddr(conn)].peer
		adopted := false
		if p != nil && !p.pace.isSpent() {
			_ = p.pace.charge(d.options.Do, func() { // it is not adopted if the loop has stopped
				adopted = d.listeners[local] == l && p.request != nil
				if adopted {
					d.adopt(p, conn)
				}
			})
		}
		if !adopted {
			_ = conn.Close()
		}
	}
}

func (d *Driver) adopt(p *peer, conn net.Conn) {
	s := d.newSession(p)
	s.own(conn)
	s.start(conn)
}

func remoteAddr(conn net.Conn) netip.Addr {
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	return remote.AddrPort().Addr().Unmap()
}
