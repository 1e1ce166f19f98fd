package pim

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Choosing the next hops towards a root. PIM follows the best unicast route if a tree can be
// built on it. If not it takes a detour: a worse route, or a neighbour on the source's own link.

// lastResort is the Assert metric of a router that should win only if there is no other.
func lastResort() wire.Metric { return wire.Metric{Preference: math.MaxInt32 - 1} }

// A way is some next hops of equal cost.
type way struct {
	hops   []hop
	metric wire.Metric
	origin engine.Origin
}

// A resolution is what a root makes of its unicast routes.
type resolution struct {
	way

	// best holds the hops of the best unicast route. Bidirectional groups keep to those,
	// since they have no RPF check that would stop a loop.
	best   way
	detour Detour
	// attested says that more than a default route puts the root where it is. Without that
	// any sender on the link would pass for a source of the link's own (RFC 7761 §6.2).
	attested bool
}

func resolve(r *root) resolution {
	if i, prefix := r.tib.interfaces.connecting(r.addr); i != nil && !r.path.Local {
		connected := way{hops: []hop{{iface: i, direct: true}}, origin: engine.Origin{Kind: engine.ConnectedSources, Prefix: prefix}}
		return resolution{way: connected, best: connected, attested: true}
	}
	resolved := resolveByRoutes(r)
	resolved.attested = !r.path.Default
	return resolved
}

// resolveByRoutes returns the first way that has a sound hop, or else the first that leads
// on at all. A local source has none, since its packets may go to any interface.
func resolveByRoutes(r *root) resolution {
	best := wayAlong(r, r.path)
	if r.path.Local || len(r.path.Hops) == 0 {
		return resolution{way: way{metric: best.metric}, best: way{metric: best.metric}}
	}
	if sound := best.keep(r.isSound); len(sound.hops) > 0 {
		return resolution{way: sound, best: sound}
	}
	if usable := best.keep(hop.leadsOn); len(usable.hops) > 0 {
		best = usable
	}
	detour := Detour{Reason: HopWithoutPIM, PassedOver: r.path.Hops[0]}
	if len(best.hops) > 0 && best.hops[0].leadsOn() {
		detour = Detour{Reason: r.flawOf(best.hops[0]), PassedOver: best.hops[0].unicast()}
	}
	others := otherWays(r, detour.Reason, len(best.hops) > 0)
	for _, other := range others {
		if sound := other.keep(r.isSound); len(sound.hops) > 0 {
			return resolution{way: sound, best: best, detour: detour}
		}
	}
	if detour.Reason == HopWithoutPIM {
		for _, other := range others {
			if usable := other.keep(hop.leadsOn); len(usable.hops) > 0 {
				return resolution{way: usable, best: best, detour: detour}
			}
		}
	}
	stay := best
	if len(best.hops) > 0 && best.hops[0].direct { // so we are deaf there
		stay.metric = lastResort()
	}
	return resolution{way: stay, best: best}
}

// otherWays returns the detours in order. Past a deaf router the neighbours on the source's
// link come first, since a worse route may only lead to that router again.
func otherWays(r *root, reason DetourReason, leavesByPIM bool) (ways []way) {
	for _, path := range r.path.Fallbacks {
		// A shorter prefix of one of our own links does not put the root on that link.
		ways = append(ways, wayAlong(r, path).keep(func(h hop) bool { return !h.direct }))
	}
	switch {
	case !leavesByPIM: // no sweep would tell the root of the neighbours' changes
		return ways
	case reason == HopDeaf:
		return slices.Insert(ways, 0, attachedNeighbors(r))
	default:
		return append(ways, attachedNeighbors(r))
	}
}

// wayAlong returns the hops of a unicast route that leave by PIM's interfaces.
func wayAlong(r *root, path engine.Path) way {
	w := way{metric: wire.Metric{Preference: path.Preference, Cost: path.Cost}, origin: path.Origin}
	for _, h := range path.Hops {
		if i := r.tib.interfaces.byName[h.Interface]; i != nil && i.link.Up() {
			w.hops = append(w.hops, i.hopTo(netip.PrefixFrom(r.addr, path.Bits), h.Gateway))
		}
	}
	return w
}

// attachedNeighbors returns those whose Hellos say that they are on the root's subnet.
func attachedNeighbors(r *root) way {
	w := way{metric: lastResort()}
	for _, i := range r.tib.interfaces.byName {
		for _, p := range i.peers {
			if _, attached := p.subnetOf(r.addr); attached && !i.link.OnSubnet(r.addr) {
				w.hops = append(w.hops, hop{iface: i, neighbor: p})
			}
		}
	}
	slices.SortFunc(w.hops, func(a, b hop) int {
		return cmp.Or(a.iface.compare(b.iface), a.neighbor.Addr.Compare(b.neighbor.Addr))
	})
	return w
}

func (w way) keep(wanted func(hop) bool) way {
	unwanted := func(h hop) bool { return !wanted(h) }
	if slices.ContainsFunc(w.hops, unwanted) {
		w.hops = slices.DeleteFunc(slices.Clone(w.hops), unwanted)
	}
	return w
}

// unicast returns a hop as a unicast route would name it.
func (h hop) unicast() engine.Hop {
	named := engine.Hop{Interface: h.iface.link.Name}
	if h.neighbor != nil {
		named.Gateway = h.neighbor.Addr
	}
	return named
}

func (r *root) isSound(h hop) bool { return r.flawOf(h) == NoDetour }

// flawOf returns why the root's routes should avoid a hop.
func (r *root) flawOf(h hop) DetourReason {
	switch {
	case h.direct && h.iface.deaf():
		return HopDeaf
	case h.direct:
		return NoDetour
	case h.neighbor == nil:
		return HopWithoutPIM
	case h.neighbor.Status.Drained:
		return HopDrained
	}
	if subnet, _ := h.neighbor.subnetOf(r.addr); subnet.Deaf {
		return HopDeaf
	}
	return NoDetour
}

// subnetOf returns the subnet in the neighbour's Hello that holds an address.
func (p *peer) subnetOf(addr netip.Addr) (subnet wire.Subnet, found bool) {
	for _, s := range p.Status.Subnets {
		if s.Prefix.Contains(addr) {
			return s, true
		}
	}
	return wire.Subnet{}, false
}
