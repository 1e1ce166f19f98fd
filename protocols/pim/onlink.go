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
	return hop{iface: i, neighbor: neighbor, direct: neighbor == nil && i.settings.SendReports}
}

// leadsTo reports whether a route with no gateway goes through the link's only neighbour.
// Off the subnet it does, as into a tunnel, unless that has the same route to this very link.
func (p *peer) leadsTo(route netip.Prefix) bool {
	root := route.Addr()
	return !p.iface.link.OnSubnet(root) && p.Addr != root && !slices.Contains(p.Status.LinkPrefixes, route.Masked())
}

// linkPrefixes returns what our Hellos say is on the link, besides the subnet that they come from.
func linkPrefixes(f inet.Family, link engine.Link, connectedSources []netip.Prefix) (prefixes []netip.Prefix) {
	if link.PointToPoint {
		return nil
	}
	subnets := slices.DeleteFunc(slices.Clone(link.Prefixes), netip.Prefix.IsSingleIP)
	for _, p := range slices.Concat(link.Routes, subnets, connectedSources) {
		listed := inet.FamilyOf(p.Addr()) == f && inet.IsRoutableSource(p.Addr()) && p.Addr() != link.Addr
		if listed && len(prefixes) < maxLinkPrefixes && !slices.Contains(prefixes, p.Masked()) {
			prefixes = append(prefixes, p.Masked())
		}
	}
	return prefixes
}
