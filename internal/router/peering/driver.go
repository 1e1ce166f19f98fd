// Package peering is MSDP's driver: it has the TCP connections that the engine asks for.
//
// All its state belongs to the router's loop, as the engine does. Goroutines do only what may
// block: connecting, accepting, reading and writing. Each hands its result to the loop and
// waits for that turn to end, so nothing is queued between them. A peer that sends faster
// is held back by TCP, and one that takes too much of the loop's time is made to wait (pace.go).
package peering

import (
	"errors"
	"log/slog"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

// Options are what a driver is given.
type Options struct {
	Engine *msdp.Engine
	Now    func() engine.Instant
	// Do runs a job in the loop, and returns at the end of that turn. It fails once the loop has stopped.
	Do  func(job func()) error
	Log func(level slog.Level, message string, attrs ...slog.Attr)
}

// A Driver serves one engine. Only the loop may call its methods.
type Driver struct {
	options   Options
	sockets   socketOptions
	peers     map[netip.Addr]*peer
	listeners map[netip.Addr]*listener // by local address
}

// A peer is one that the engine has.
type peer struct {
	addr    netip.Addr
	pace    pace
	request *msdp.Connection // nil while none is wanted
	session *session         // nil unless it is connecting or connected
	logged  msdp.PeerState
}

// New returns a driver that has no socket yet.
func New(o Options) *Driver {
	return &Driver{options: o, sockets: socketOptions{port: wire.Port}, peers: map[netip.Addr]*peer{}, listeners: map[netip.Addr]*listener{}}
}

// Apply carries out the engine's output. It may tell the engine of a failure at once.
func (d *Driver) Apply(out *msdp.Output, device Device) {
	d.followDevice(device)
	for _, c := range out.Connections {
		p := d.obtain(c.Key)
		p.closeSession()
		p.request = c.State
		if c.State != nil && !c.State.Passive {
			d.connect(p)
		}
	}
	if len(out.Connections) > 0 {
		d.followPassivePeers()
	}
	for _, w := range out.Writes {
		if p := d.peers[w.Peer]; p != nil && p.session != nil {
			p.session.write(w.Data)
		}
	}
	for _, c := range out.Peers {
		if c.State == nil {
			delete(d.peers, c.Key)
		} else {
			d.logChange(d.obtain(c.Key), *c.State)
		}
	}
}

func (d *Driver) obtain(addr netip.Addr) *peer {
	if d.peers[addr] == nil {
		d.peers[addr] = &peer{addr: addr, pace: newPace()}
	}
	return d.peers[addr]
}

func (p *peer) closeSession() {
	if p.session != nil {
		p.session.close()
		p.session = nil
	}
}

// followDevice ends all that was bound to another.
func (d *Driver) followDevice(device Device) {
	if device == d.sockets.device {
		return
	}
	d.sockets.device = device
	d.Close()
	for _, p := range d.peers {
		d.fail(p, errors.New("the VRF's device has changed"))
	}
}

// Close closes every socket. The goroutines end as soon as the loop answers them, or has stopped.
func (d *Driver) Close() {
	for _, p := range d.peers {
		p.closeSession()
	}
	for _, l := range d.listeners {
		l.close()
	}
	clear(d.listeners)
}

// fail leaves it to the engine to ask again.
func (d *Driver) fail(p *peer, err error) {
	p.closeSession()
	p.request = nil
	d.options.Engine.Disconnected(d.options.Now(), p.addr, plainly(err))
}

func (d *Driver) logChange(p *peer, state msdp.PeerState) {
	was := p.logged
	p.logged = state
	who := slog.String("peer", p.addr.String())
	switch {
	case state.Sessions > was.Sessions:
		d.options.Log(slog.LevelInfo, "an MSDP session is up", who)
	case was.State == msdp.Established && state.State == msdp.Disabled:
		d.options.Log(slog.LevelInfo, "an MSDP session is closed", who)
	case was.State == msdp.Established && state.State != msdp.Established:
		d.options.Log(slog.LevelWarn, "an MSDP session is down", who, slog.String("error", state.LastError))
	case state.LastError != was.LastError:
		d.options.Log(slog.LevelWarn, "an MSDP session does not come up", who, slog.String("error", state.LastError))
	}
	if state.Drops.Limit > was.Drops.Limit {
		d.options.Log(slog.LevelWarn, "an MSDP peer is at its limit of entries", who, slog.Int("entries", state.Entries))
	}
}
