package control

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/protocols/engine"
)

// routingKernel gives PIM and the proxy their paths from the MRIB. Tracks follow the unicast routes alone.
type routingKernel struct {
	sharedKernel

	mrib *mrib.RIB
}

func (k routingKernel) Track(addr netip.Addr) engine.Path { return k.mrib.Track(addr) }

func (k routingKernel) Untrack(addr netip.Addr) { k.mrib.Untrack(addr) }

// Path implements [mrib.Unicast].
func (k sharedKernel) Path(addr netip.Addr) engine.Path { return k.tracked[addr].path }

// SetRPFTable gives the routes that are consulted before the unicast ones.
func (p *Plane) SetRPFTable(table *mrib.Table) { p.mrib.SetTable(table) }

func (p *Plane) followReversePath(now engine.Instant, addr netip.Addr) {
	path := p.mrib.Path(addr)
	p.pim.SetPath(now, addr, path)
	p.proxy.SetPath(now, addr, path)
}
