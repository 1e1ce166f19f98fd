package drcp

import (
	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// advance moves a table entry towards the view. A change passes through zero, which
// forwards nothing, until all systems have that view. It reports whether it has arrived.
func advance[T comparable](entry *T, wanted T, agreed bool) bool {
	if agreed {
		*entry = wanted
	} else if *entry != wanted {
		*entry = *new(T)
	}
	return *entry == wanted
}

// apart reports whether the link to the neighbour is the network's at present.
// Then no frame can cross between gateway and port, and each system is its own.
func (e *Engine) apart() bool {
	return len(e.ipps) == 1 && e.ipps[0].Method == lag.ByTime && !e.view.any(func(s *wire.System) bool { return s.Blocked })
}

// owners yields each gateway conversation with its system, or zero.
func (e *Engine) owners(yield func(uint16, uint8) bool) {
	var available []uint16
	for s := range e.view.present {
		if s.Gateway && (s.Number() == e.config.Number || !e.apart()) {
			available = append(available, uint16(s.Number()))
		}
	}
	for id, order := range e.config.Gateways.Orders {
		if order == nil || e.apart() {
			order = available
		}
		if !yield(id, uint8(lag.First(order, available))) {
			return
		}
	}
}

func (e *Engine) updateGateways() {
	if !e.stale {
		return
	}
	v, arrived := &e.view, true
	safe := v.agreed && !v.any(func(s *wire.System) bool { return s.Wary })
	clear(e.owned[:])
	for id, owner := range e.owners {
		e.owned[owner].Add(id)
		arrived = advance(&e.gateways[id], v.ways[owner], safe) && arrived
	}
	for n, i := range e.ipps {
		use := lag.Closed
		switch far := &v.systems[i.Neighbor]; {
		case e.apart() && far.Gateway && int(far.Candidates)+len(far.Ports) > 0:
			use = lag.Network
		case e.apart():
			use = lag.NetworkAlone
		case v.ways[i.Neighbor] == lag.FirstIPL+lag.Way(n):
			use = lag.Open
		}
		arrived = advance(&i.use, use, v.agreed || min(use, i.use) >= lag.Network) && arrived
	}
	e.stale = !arrived
}

// A Plan is the portal's part of the tables.
type Plan struct {
	Gateways *lag.Ways
	IPLs     [2]lag.IPL
	// Links holds the way to each link of the other systems that frames can reach.
	Links map[uint16]lag.Way
	// Agreed is set when frames may start on a new way to those.
	Agreed bool
	// Distributing counts the links of the other systems, even while apart.
	Distributing int
}

// Plan follows [Engine.Settle].
func (e *Engine) Plan() Plan {
	p := Plan{Gateways: &e.gateways, Links: map[uint16]lag.Way{}, Agreed: e.view.agreed}
	for n, i := range e.ipps {
		p.IPLs[n] = lag.IPL{Sharing: i.Sharing, Interface: i.name, Neighbor: i.from, Use: i.use}
	}
	for s := range e.view.present {
		if s.Number() == e.config.Number {
			continue
		}
		for _, port := range s.Ports {
			p.Distributing++
			if !e.apart() {
				p.Links[port.Link] = e.view.ways[s.Number()]
			}
		}
	}
	return p
}
