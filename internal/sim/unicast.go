package sim

import (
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
func (r *Router) isUp() bool { return r.plane != nil || r.orphaned }

// path returns all shortest paths over the routers that are running.
func (r *Router) path(to netip.Addr) engine.Path {
	if slices.Contains(r.addrs(), to) {
		return engine.Path{Local: true}
	}
	distance := r.distances(to)
	if _, reached := distance[r]; !reached || r.noRoutes {
		return engine.Path{}
	}
	path := engine.Path{Preference: 1, Cost: uint32(distance[r])}
	for _, p := range r.ports {
		if p.link.down {
			continue
		}
		if p.prefix.Contains(to) {
			return engine.Path{Hops: []engine.Hop{{Interface: p.link.Name}}}
		}
		for _, other := range p.link.ports {
			next, _ := other.owner.(*Router)
			if d, reached := distance[next]; reached && d+p.link.cost == distance[r] {
				path.Hops = append(path.Hops, engine.Hop{Interface: p.link.Name, Gateway: other.addr})
			}
		}
	}
	return path
}

// distances returns the cost to an address from each router that can reach it.
func (n *Network) distances(to netip.Addr) map[*Router]int {
	if n.distanceCache[to] != nil {
		return n.distanceCache[to]
	}
	distance := map[*Router]int{}
	var changed []*Router
	reach := func(r *Router, d int) {
		if old, known := distance[r]; r != nil && r.isUp() && (!known || d < old) {
			distance[r] = d
			changed = append(changed, r)
		}
	}
	for _, r := range n.routers {
		if slices.Contains(r.Loopbacks, to) || slices.ContainsFunc(r.ports, func(p *port) bool { return !p.link.down && p.prefix.Contains(to) }) {
			reach(r, 0)
		}
	}
	for ; len(changed) > 0; changed = changed[1:] {
		for _, out := range changed[0].ports {
			for _, p := range out.link.ports {
				if next, _ := p.owner.(*Router); !out.link.down {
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
		if link.Loss > 0 && r.rand.Float64() < link.Loss {
			return
		}
		link.Messages = append(link.Messages, Message{Datagram: d, From: r.Name, At: r.Now()})
		delay += link.Delay
		at = nil
		for _, p := range link.ports {
			if p.addr == hop.Gateway || p.addr == d.Dst {
				at, _ = p.owner.(*Router)
			}
		}
	}
}
