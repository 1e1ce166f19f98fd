package config

import (
	"net/netip"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An rpfConverter converts the multicast-only routes.
type rpfConverter struct{ *converter }

func (c rpfConverter) reversePaths(model *gen.NetworkInstance_Multicast) {
	if model == nil {
		return
	}
	c.instance.RPFTable = rtnl.Table(model.GetRpfTable().GetId())
	for text, r := range sorted(model.RpfRoute) {
		at := c.in.MulticastPath().To("rpf-routes/rpf-route", text)
		route := c.rpfRoute(at, tree.PrefixOf(text), r)
		family := &c.instance.Families[inet.FamilyOf(route.Prefix.Addr())]
		c.require(len(family.RPFRoutes) < mrib.MaxRoutes, at, "there may be %d rpf-routes in each family", mrib.MaxRoutes)
		if c.err != nil {
			return
		}
		family.RPFRoutes = append(family.RPFRoutes, route)
	}
}

func (c rpfConverter) rpfRoute(at tree.Path, prefix netip.Prefix, r *gen.NetworkInstance_Multicast_RpfRoute) mrib.Route {
	c.require(!prefix.Addr().IsMulticast(), at, "a reverse path leads to sources, and this is a range of groups")

	hop := engine.Hop{Interface: r.GetInterface(), Gateway: addr(r.GetNextHop())}
	c.interfaceName(at.To("config/interface"), hop.Interface)
	c.require(hop != engine.Hop{}, at.To("config"), "this needs a next-hop, an interface or both")
	if gateway, at := hop.Gateway, at.To("config/next-hop"); gateway.IsValid() {
		linkLocal := gateway.IsLinkLocalUnicast()
		c.require(inet.IsRoutableSource(gateway) || linkLocal, at, "not the address of a router")
		c.require(hop.Interface != "" || !linkLocal, at, "a link-local next hop needs an interface")
		c.require(hop.Interface != "" || gateway.Is4() == prefix.Addr().Is4(), at, "a next hop of the other family needs an interface")
	}
	return mrib.Route{Prefix: prefix, NextHop: hop, Preference: uint32(r.GetPreference())}
}
