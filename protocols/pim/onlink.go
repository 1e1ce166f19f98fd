package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Whether a root is on a link itself, or behind a router there: DirectlyConnected(S).

// maxLinkPrefixes bounds those that a Hello lists.
const maxLinkPrefixes = 16

// hopTo returns the hop of a unicast route. The route is given as the root's address, with
// the length of the prefix that it matched.
func (i *iface) hopTo(route netip.Prefix, gateway netip.Addr) hop {
	sole := i.solePeer()
	if !gateway.IsValid() {
		if sole != nil && sole.leadsTo(route) {
			return hop{iface: i, neighbor: sole}
		}
		return hop{iface: i, direct: true}
	}
	neighbor := i.peerAt(gateway)
	if neighbor == nil && inet.FamilyOf(gateway) != i.tib.family { // few routers list the other family
		neighbor = sole
	}
	return hop{iface: i, neighbor: neighbor}
}

// leadsTo reports whether a route with no gateway goes through the link's only neighbour.
// Off the subnet it does, as into a tunnel, unless that has the same route to this very link.
func (p *peer) leadsTo(route netip.Prefix) bool {
	root := route.Addr()
	return !p.iface.link.OnSubnet(root) && p.Addr != root && !slices.Contains(p.Status.LinkPrefixes, route.Masked())
}

// linkPrefixes returns what our Hellos say is on the link, besides the subnet that they come from.
func linkPrefixes(f inet.Family, link engine.Link) (prefixes []netip.Prefix) {
	if link.PointToPoint {
		return nil
	}
	subnets := slices.DeleteFunc(slices.Clone(link.Prefixes), netip.Prefix.IsSingleIP)
	for _, p := range slices.Concat(link.Routes, subnets) {
		listed := inet.FamilyOf(p.Addr()) == f && inet.IsRoutableSource(p.Addr()) && p.Addr() != link.Addr
		if listed && len(prefixes) < maxLinkPrefixes && !slices.Contains(prefixes, p.Masked()) {
			prefixes = append(prefixes, p.Masked())
		}
	}
	return prefixes
}

// connecting returns the interface whose settings say that a source is on its link, or nil.
func (t *interfaceTable) connecting(source netip.Addr) *iface {
	holds := func(p netip.Prefix) bool { return p.Contains(source) }
	for _, i := range t.withSources {
		if i.link.Up() && !i.removed && slices.ContainsFunc(i.settings.ConnectedSources, holds) {
			return i
		}
	}
	return nil
}

// followConnectedSources follows a change of an interface that has, or had, such a setting.
// No unicast route leads from the interface to those sources, so every route is swept.
func (t *interfaceTable) followConnectedSources(changed *iface) {
	t.withSources = slices.DeleteFunc(t.sorted(), func(i *iface) bool { return len(i.settings.ConnectedSources) == 0 })
	changed.followTopology()
	changed.tib.sweeps.groups(changed.tib.family.AllGroups())
}
