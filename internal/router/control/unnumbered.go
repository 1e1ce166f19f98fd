package control

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

// The source of IPv4 control packets on a link that is running, and has no address of its own.

// standIn gives such a link an address, and leaves any other as it is.
func (t *linkTable) standIn(link engine.Link, addr netip.Addr) engine.Link {
	_, attached := t.current[link.Name]
	if t.family == inet.IPv4 && attached && t.running[link.Name] && !link.Up() {
		link.Addr = addr
	}
	return link
}

// asRouter borrows the loopback's address.
func (p *Plane) asRouter(link engine.Link) engine.Link { return p.links.standIn(link, p.loopback()) }

// asHost reports from 0.0.0.0, which routers must accept (RFC 9776 §4.2.14).
func (t *linkTable) asHost(link engine.Link) engine.Link { return t.standIn(link, inet.IPv4.Zero()) }

// loopback returns the address to borrow, which is invalid if there is none. An RP's
// comes last, since a neighbour may have it too.
func (p *Plane) loopback() netip.Addr {
	config := &p.config.PIM
	if slices.Contains(p.machine.Loopbacks, config.RouterID) {
		return config.RouterID
	}
	var lastResort netip.Addr
	for _, addr := range p.machine.Loopbacks {
		isRP := slices.ContainsFunc(config.StaticRPs, func(rp pim.StaticRP) bool { return rp.Addr == addr })
		if !isRP {
			return addr
		}
		lastResort = addr
	}
	return lastResort
}

// followLoopback follows a change of the address to borrow.
func (p *Plane) followLoopback(now engine.Instant) {
	for _, name := range p.config.Interfaces() {
		if !p.links.get(name).Up() {
			p.apply(now, name)
		}
	}
}
