package state

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// rpfTables hold the state of the multicast-only routes.
type rpfTables struct {
	routes *rowTable[netip.Prefix, mrib.RouteState]
	table  *rowTable[struct{}, router.RPFTableState]
}

func (s *instance) addRPF() {
	const each = "rpf-routes/rpf-route"
	at := s.name.MulticastPath()
	s.rpf.routes = add(s, rowTable[netip.Prefix, mrib.RouteState]{
		schema:  at.To(each).Schema(),
		compare: netip.Prefix.Compare,
		path:    func(p netip.Prefix) tree.Path { return at.To(each, p.String()) },
		render:  func(n *tree.Node, _ netip.Prefix, r *mrib.RouteState, _ bool) { n.Write(rpfRoute(r)) },
		shared:  true,
	})
	s.rpf.table = add(s, single(at.To("rpf-table"), func(n *tree.Node, t *router.RPFTableState, _ bool) {
		n.Write(&gen.NetworkInstance_Multicast_RpfTable{
			Ipv4Prefixes: new(uint32(t.Prefixes[inet.IPv4])), Ipv6Prefixes: new(uint32(t.Prefixes[inet.IPv6])),
		})
	}))
}

func (t *rpfTables) publish(report *router.Report) {
	setAll(t.table, report.RPFTable)
	for f := range report.Families {
		setAll(t.routes, report.Families[f].RPFRoutes)
	}
}

func rpfRoute(r *mrib.RouteState) *gen.NetworkInstance_Multicast_RpfRoute {
	out := &gen.NetworkInstance_Multicast_RpfRoute{Reachable: new(len(r.Hops) > 0)}
	for _, h := range r.Hops {
		if !slices.Contains(out.ResolvedInterfaces, h.Interface) {
			out.ResolvedInterfaces = append(out.ResolvedInterfaces, h.Interface)
		}
		if h.Gateway.IsValid() && !slices.Contains(out.ResolvedNextHops, h.Gateway.String()) {
			out.ResolvedNextHops = append(out.ResolvedNextHops, h.Gateway.String())
		}
	}
	return out
}

var rpfOrigins = [...]gen.E_Route_RpfOrigin{
	engine.UnicastRoute: gen.Route_RpfOrigin_UNICAST, engine.StaticRoute: gen.Route_RpfOrigin_RPF_ROUTE,
	engine.MulticastTable: gen.Route_RpfOrigin_RPF_TABLE, engine.ConnectedSources: gen.Route_RpfOrigin_CONNECTED_SOURCES,
}

// renderOrigin follows the rest of a route's state.
func renderOrigin(r *route, out *gen.NetworkInstance_Protocol_Pim_Global_Route) {
	var origin engine.Origin
	if r.pim != nil {
		origin = r.pim.Origin
		out.ReportedInterfaces = r.pim.Reported
	} else {
		origin = r.proxy.Origin
	}
	byProxySettings := out.UpstreamState == gen.Route_UpstreamState_PROXIED && origin.Kind == engine.UnicastRoute
	if out.IncomingInterface == nil || byProxySettings {
		return
	}
	out.RpfOrigin = rpfOrigins[origin.Kind]
	if origin.Prefix.IsValid() {
		out.RpfPrefix = new(origin.Prefix.String())
	}
}
