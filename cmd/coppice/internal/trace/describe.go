package trace

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/manage/why"
	"github.com/coppice-net/coppice/protocols/inet"
)

// router puts a router's answers together.
func (i *interview) router(c inet.Channel) *Router {
	r := &Router{Name: i.Name}
	if i.Err != nil {
		r.Unreachable = i.Err.Error()
		return r
	}
	r.Samples = i.samples
	r.measure()
	r.describe(c, i.after)
	r.Causes = why.Explain(c, i.before, i.after).Causes
	if s, redundant := why.Redundant(c, i.after); redundant && r.State != "" {
		r.Spare = inet.Channel{Source: s.Spare.Source, Group: s.Spare.Group}
	}
	return r
}

func (r *Router) measure() {
	first, last := r.Samples[0], r.Samples[len(r.Samples)-1]
	if last.Packets < first.Packets { // it is a new route
		first.Packets, first.Octets = 0, 0
	}
	seconds := last.At.Sub(first.At).Seconds()
	r.PacketRate = float64(last.Packets-first.Packets) / seconds
	r.BitRate = 8 * float64(last.Octets-min(first.Octets, last.Octets)) / seconds
}

func (r *Router) describe(c inet.Channel, root *tree.Node) {
	all := show.Global(root)
	for _, text := range all.GetLhrDiscovery().GetIdentities() {
		if a, _ := netip.ParseAddr(text); inet.FamilyOf(a) == inet.FamilyOf(c.Group) {
			r.Identity = a
		}
	}
	own := all.GetRoute(c.Group.String(), c.Source.String())
	shared := all.GetRoute(c.Group.String(), inet.AnySource(c.Group).Source.String())
	route := cmp.Or(own, shared)
	r.findNeighbors(c, route, root)
	if route == nil {
		return
	}
	r.State = route.UpstreamState.String()
	r.Incoming = route.GetIncomingInterface()
	r.Outgoing = route.OutgoingInterfaces
	r.Shared = route.Tree == gen.Route_Tree_SHARED
	if route.Health != nil {
		r.Health = new(show.HealthOf(show.Channel(c), route.Health))
	}
	if r.Shared && shared != nil {
		r.State = shared.UpstreamState.String()
		route = shared
	}
	r.Complete = route.LhrsComplete
	r.LHRs = lhrsOf(route)
	r.SharedLHRs = lhrsOf(shared)
}

// findNeighbors takes a route that may be nil.
func (r *Router) findNeighbors(c inet.Channel, route *gen.NetworkInstance_Protocol_Pim_Global_Route, root *tree.Node) {
	second := route.GetSwitch()
	if phase := second.GetPhase(); phase == gen.State_Phase_LIVE || phase == gen.State_Phase_DEGRADED {
		r.Second = second.GetInterface()
	}
	for link := range show.PIMInterfaces(root) {
		if a, _ := netip.ParseAddr(link.GetAddress()); a.IsValid() {
			r.Ports = append(r.Ports, Port{Interface: link.Name, Speaker: Speaker{a, link.GetGenerationId()}})
		}
		for text, n := range link.Neighbor {
			a, _ := netip.ParseAddr(text)
			if link.Name == route.GetIncomingInterface() && text == route.GetUpstreamNeighbor() {
				r.Neighbor = Speaker{a, n.GetGenerationId()}
			}
			if link.Name == r.Second && text == second.GetNeighbor() {
				r.SecondNeighbor = Speaker{a, n.GetGenerationId()}
			}
		}
	}
	// A proxy knows only its queriers, by their addresses.
	for _, link := range show.Interfaces(root) {
		upstream := strings.HasSuffix(link.Protocol, "-upstream")
		switch {
		case link.Address.Is4() != c.Group.Is4():
		case link.Protocol == "IGMP", link.Protocol == "MLD":
			r.Queriers = append(r.Queriers, Port{Interface: link.Interface, Speaker: Speaker{Addr: link.Address}})
		case upstream && link.Interface == route.GetIncomingInterface():
			r.Neighbor = Speaker{Addr: link.Elected}
		case upstream && link.Interface == r.Second:
			r.SecondNeighbor = Speaker{Addr: link.Elected}
		}
	}
}

func lhrsOf(route *gen.NetworkInstance_Protocol_Pim_Global_Route) (lhrs []netip.Addr) {
	for text := range cmp.Or(route, &gen.NetworkInstance_Protocol_Pim_Global_Route{}).LastHopRouter {
		a, _ := netip.ParseAddr(text)
		lhrs = append(lhrs, a)
	}
	slices.SortFunc(lhrs, netip.Addr.Compare)
	return lhrs
}
