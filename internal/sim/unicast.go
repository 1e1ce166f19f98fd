package sim

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// reroute stands for a routing protocol that converges at once.
func (n *Network) reroute() {
	clear(n.distanceCache)
	for _, r := range n.routers {
		if r.plane == nil {
			continue
		}
		for _, addr := range addrset.Keys(r.tracked) {
			r.plane.SetPath(n.Now(), addr, r.path(addr))
		}
		r.flush()
	}
}

// isUp reports whether the machine is up, with or without its daemon.
func (r *Router) isUp() bool { return r.plane != nil || r.orphaned || r.unicastOnly }

// attaches reports whether the port has a connected route to an address.
func (p *port) attaches(to netip.Addr) bool {
	return !p.link.down && p.fault != NoAddress && p.prefix.Contains(to)
}

// routes reports whether unicast routing takes the port for a way to other routers.
func (p *port) routes() bool { return !p.link.down && !p.avoided }

// path returns all shortest paths over the routers that are running.
func (r *Router) path(to netip.Addr) engine.Path {
	if slices.Contains(r.addrs(), to) {
		return engine.Path{Local: true}
	}
	distance := r.distances(to)
	if _, reached := distance[r]; !reached || r.noRoutes {
		return engine.Path{}
	}
	for _, p := range r.ports {
		if p.attaches(to) {
			return engine.Path{Hops: []engine.Hop{{Interface: p.link.Name}}, Bits: p.prefix.Bits()}
		}
	}
	path := engine.Path{Preference: 1, Cost: uint32(distance[r]), Bits: to.BitLen()}
	for _, p := range r.ports {
		if p.routes() && p.fault != NoAddress {
			r.addHops(&path, p, distance)
		}
	}
	slices.SortStableFunc(path.Fallbacks, func(a, b engine.Path) int { return cmp.Compare(a.Cost, b.Cost) })
	return path
}

// addHops adds the routers on a port that are on a shortest path, or are loop-free alternates (RFC 5286 §1.1).
func (r *Router) addHops(path *engine.Path, p *port, distance map[*Router]int) {
	for _, other := range p.link.ports {
		next, _ := other.owner.(*Router)
		d, reached := distance[next]
		hop := engine.Hop{Interface: p.link.Name, Gateway: other.addr}
		switch {
		case !reached || next == r || !other.routes():
		case d+p.link.cost == distance[r]:
			path.Hops = append(path.Hops, hop)
		case r.Fallbacks && d < r.distances(r.Loopbacks[0])[next]+distance[r]:
			path.Fallbacks = append(path.Fallbacks, engine.Path{Preference: 1, Cost: uint32(d + p.link.cost), Hops: []engine.Hop{hop}})
		}
	}
}

// distances returns the cost to an address from each router that can reach it.
func (n *Network) distances(to netip.Addr) map[*Router]int {
	if n.distanceCache[to] != nil {
		return n.distanceCache[to]
	}
	distance := map[*Router]int{}
	var changed []*Router
	reach := func(r *Router, d int) {
		if old, known := distance[r]; r != nil && (r.isUp() || r.presumedUp) && (!known || d < old) {
			distance[r] = d
			changed = append(changed, r)
		}
	}
	for _, r := range n.routers {
		if slices.Contains(r.Loopbacks, to) || slices.ContainsFunc(r.ports, func(p *port) bool { return p.attaches(to) }) {
			reach(r, 0)
		}
	}
	for ; len(changed) > 0; changed = changed[1:] {
		for _, out := range changed[0].ports {
			for _, p := range out.link.ports {
				if next, _ := p.owner.(*Router); out.routes() && p.routes() {
					reach(next, distance[changed[0]]+out.link.cost)
				}
			}
		}
	}
	n.distanceCache[to] = distance
	return distance
}

// route carries a unicast packet, which takes the delays of the links on its way.
func (r *Router) route(d inet.Datagram) {
	var delay time.Duration
	for at := r; at != nil && at.isUp(); {
		path := at.path(d.Dst)
		if path.Local {
			r.after(delay, func() {
				if at.plane != nil {
					at.plane.ReceiveUnicast(r.Now(), d)
					at.flush()
				}
			})
		}
		if len(path.Hops) == 0 {
			return
		}
		hop := path.Hops[0]
		link := at.port(hop.Interface).link
		if at.port(hop.Interface).fault.losesOutput() || link.Loss > 0 && r.rand.Float64() < link.Loss {
			return
		}
		link.Messages = append(link.Messages, Message{Datagram: d, From: r.Name, At: r.Now()})
		delay += link.Delay
		at = nil
		for _, p := range link.ports {
			if (p.addr == hop.Gateway || p.addr == d.Dst) && !p.fault.losesInput() {
				at, _ = p.owner.(*Router)
			}
		}
	}
}
