package pim

import (
	"hash/fnv"
	"iter"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// An origin is the root of some routes' trees, and the reverse path to it.
// The (*,G) routes that have no RP share one with the unspecified address.
type origin struct {
	*Engine

	addr   netip.Addr
	path   engine.Path
	hops   []hop // the best of the path's
	routes slots.Set[*route]

	shown   *SourceState
	changed bool
}

// A hop is a next hop as PIM sees it. The zero hop leads nowhere.
type hop struct {
	iface    *iface
	neighbor *neighbor // nil if the source is on the link, or the router is silent
	direct   bool
}

func (h hop) leadsOn() bool { return h.direct || h.neighbor != nil }

// alive reports whether a hop that once led on still does.
func (h hop) alive() bool {
	return h.leadsOn() && h.iface.link.Up() && !h.iface.removed && (h.direct || !h.neighbor.gone)
}

// origin returns the origin, which is new if there was none. It must be given a
// route, or else released.
func (e *Engine) origin(addr netip.Addr) *origin {
	o := e.origins[addr]
	if o == nil {
		o = &origin{Engine: e, addr: addr}
		e.origins[addr] = o
		if !addr.IsUnspecified() {
			o.setPath(e.kernel.Track(addr))
		}
	}
	return o
}

func (o *origin) release() {
	if o.routes.Len() > 0 || o.origins[o.addr] != o || o.rendezvous[o.addr] != nil {
		return
	}
	o.setPath(engine.Path{})
	delete(o.origins, o.addr)
	if !o.addr.IsUnspecified() {
		o.kernel.Untrack(o.addr)
	}
}

func (o *origin) setPath(path engine.Path) {
	if path.Equal(o.path) {
		return
	}
	moved := path.Local != o.path.Local || !slices.Equal(path.Hops, o.path.Hops)
	for _, h := range o.path.Hops {
		delete(o.via[h.Interface], o.addr)
		if len(o.via[h.Interface]) == 0 {
			delete(o.via, h.Interface)
		}
	}
	o.path, o.rendezvousStale = path, o.rendezvousStale || o.rendezvous[o.addr] != nil
	for _, h := range path.Hops {
		if o.via[h.Interface] == nil {
			o.via[h.Interface] = map[netip.Addr]*origin{}
		}
		o.via[h.Interface][o.addr] = o
	}
	o.resolve()
	if moved || o.asserts > 0 { // a route uses the metric only to assert
		o.unsettleRoutes()
	}
}

// resolveOrigins follows a change of the interface or of its neighbours.
func (i *iface) resolveOrigins() {
	origins := i.via[i.link.Name]
	i.rendezvousStale = i.rendezvousStale || len(i.rendezvous) > 0
	for _, addr := range addrset.Keys(origins) {
		o := origins[addr]
		before := o.hops
		// The origin itself may be the neighbour that came or went, if it is an RP.
		o.resolve()
		if !slices.Equal(before, o.hops) || i.wildcards > 0 && slices.ContainsFunc(o.hops, func(h hop) bool { return h.direct }) {
			o.unsettleRoutes()
		}
	}
	for r := range i.routesOffPath() {
		r.unsettle()
	}
}

// routesThrough yields the routes that may have joined through the interface.
func (i *iface) routesThrough() iter.Seq[*route] {
	return func(yield func(*route) bool) {
		origins := i.via[i.link.Name]
		for _, addr := range addrset.Keys(origins) {
			for r := range origins[addr].routes.All() {
				if !yield(r) {
					return
				}
			}
		}
		i.routesOffPath()(yield)
	}
}

// routesOffPath yields those that may use it although their unicast route does
// not: any in a handover, and any whose configured spare it is.
func (i *iface) routesOffPath() iter.Seq[*route] {
	var routes []*route
	for h := range i.handovers.All() {
		if h.other.iface == i || h.route.hop.iface == i {
			routes = append(routes, h.route)
		}
	}
	for _, p := range i.config.LiveLive {
		if p.Spare.Interface != i.link.Name {
			continue
		}
		for group, some := range i.groups.Ordered() {
			if p.Groups.Contains(group) {
				routes = append(routes, some...)
			}
		}
	}
	return slices.Values(routes)
}

func (o *origin) unsettleRoutes() {
	for r := range o.routes.All() {
		r.unsettle()
	}
}

// resolve keeps the hops on which a tree can be built, or else all that we have.
// A local source has none: its packets may go to any interface.
func (o *origin) resolve() {
	o.hops = nil
	for _, h := range o.path.Hops {
		if i := o.ifaces[h.Interface]; i != nil && i.link.Up() && !o.path.Local {
			o.hops = append(o.hops, i.resolve(o.addr, h.Gateway))
		}
	}
	if slices.ContainsFunc(o.hops, hop.leadsOn) {
		o.hops = slices.DeleteFunc(o.hops, func(h hop) bool { return !h.leadsOn() })
	}
}

func (i *iface) resolve(source, gateway netip.Addr) hop {
	if !gateway.IsValid() {
		// Off the subnet, such a route is one into a tunnel or an unnumbered link.
		if n := i.soleNeighbor(); n != nil && !i.link.OnSubnet(source) && n.addr != source {
			return hop{iface: i, neighbor: n}
		}
		return hop{iface: i, direct: true}
	}
	n := i.neighborAt(gateway)
	if n == nil && inet.FamilyOf(gateway) != i.family { // few routers list the other family
		n = i.soleNeighbor()
	}
	return hop{iface: i, neighbor: n}
}

// choose spreads channels over equal-cost hops by rendezvous hashing: when a
// hop comes or goes, only the channels that it gains or loses move (RFC 2991 §4).
func (o *origin) choose(group netip.Addr, avoid *iface) (best hop) {
	if len(o.hops) == 1 && avoid == nil {
		return o.hops[0]
	}
	var highest uint64
	for _, h := range o.hops {
		key := inet.AppendAddrs(nil, o.addr, group)
		if h.neighbor != nil {
			key = inet.AppendAddrs(key, h.neighbor.addr)
		}
		// Routers on a LAN agree on its addresses but not on its name, so that
		// only tells apart links whose neighbours have one address.
		weight := scramble(key)<<32 | scramble(append(key, h.iface.link.Name...))
		if weight >= highest && h.iface != avoid {
			best, highest = h, weight
		}
	}
	return best
}

// scramble returns 32 bits of FNV after a last mix, without which the final
// octets hardly reach the high bits.
func scramble(b []byte) uint64 {
	f := fnv.New64a()
	f.Write(b)
	const odd = 0x9e3779b97f4a7c15
	x := f.Sum64()
	x = (x ^ x>>32) * odd
	return (x ^ x>>29) * odd >> 32
}
