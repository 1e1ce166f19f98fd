package control

// What BFD and the querier election learn of PIM's neighbours.

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim"
)

// neighborhood holds PIM's interfaces, and what the others were last told of them.
type neighborhood struct {
	routing map[string]*pim.InterfaceState
	bfd     map[string]*bfd.Link
	drained map[string][]netip.Addr
	stale   map[string]bool
}

func newNeighborhood() neighborhood {
	return neighborhood{
		routing: map[string]*pim.InterfaceState{},
		bfd:     map[string]*bfd.Link{},
		drained: map[string][]netip.Addr{},
		stale:   map[string]bool{},
	}
}

// SetLiveness tells what BFD says of a PIM neighbour.
func (p *Plane) SetLiveness(now engine.Instant, name string, addr netip.Addr, liveness engine.Liveness) {
	p.pim.SetLiveness(now, name, addr, liveness)
	if liveness == engine.Dead {
		p.membership.LoseRouter(now, name, addr)
	}
}

// followNeighbors takes PIM's output, and adds what BFD is to do.
func (p *Plane) followNeighbors(now engine.Instant, out *Output) {
	n := &p.neighborhood
	for _, c := range out.Routing {
		store(n.routing, c.Key, c.State, c.State != nil)
		n.stale[c.Key] = true
	}
	if len(n.stale) == 0 {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(n.stale)) {
		if link := p.bfdLink(name); !link.Equal(n.bfd[name]) {
			store(n.bfd, name, link, link != nil)
			out.BFD = append(out.BFD, engine.Change[string, bfd.Link]{Key: name, State: link})
		}
		if drained := p.drainedRouters(name); !slices.Equal(drained, n.drained[name]) {
			store(n.drained, name, drained, drained != nil)
			p.membership.SetReluctant(now, name, drained)
			p.membershipWaits = true
		}
	}
	clear(n.stale)
}

func store[K comparable, V any](m map[K]V, key K, value V, exists bool) {
	if exists {
		m[key] = value
	} else {
		delete(m, key)
	}
}

// bfdLink returns nil if no sessions are wanted.
func (p *Plane) bfdLink(name string) *bfd.Link {
	state := p.neighborhood.routing[name]
	timers, enabled := p.config.BFD[name]
	if !enabled || state == nil || !state.Addr.IsValid() {
		return nil
	}
	link := &bfd.Link{Local: state.Addr, Timers: timers}
	for _, n := range state.Neighbors {
		link.Peers = append(link.Peers, n.Addr)
	}
	return link
}

func (p *Plane) drainedRouters(name string) (routers []netip.Addr) {
	state := p.neighborhood.routing[name]
	if state == nil {
		return nil
	}
	if p.config.PIM.Drained && state.Addr.IsValid() {
		routers = append(routers, state.Addr)
	}
	for _, n := range state.Neighbors {
		if n.Drained {
			routers = append(routers, n.Addr)
		}
	}
	return routers
}
