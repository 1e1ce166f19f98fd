package state

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/server/internal/config"
)

type pimTables struct {
	global     *rowTable[struct{}, pimTotals]
	interfaces [inet.Families]*rowTable[string, pim.InterfaceState]
	routes     *rowTable[inet.Channel, route]
	sources    *rowTable[netip.Addr, pim.SourceState]
	autoRP     autoRPTables
	msdp       msdpTables
	mappings   *rowTable[mappingKey, pim.Mapping]
	forwarders *rowTable[forwarderKey, forwarder]
	totals     pimTotals
	lhrTables
	qosTables
	trackTables
	protection protectionTable
}

func (s *instance) addPIM() {
	at := s.name.PIMPath()
	s.addPIMGlobal()
	s.addAutoRP()
	s.addMSDP()
	for f, names := range [inet.Families]string{"interfaces/interface", "interfaces/interface/ipv6"} {
		s.pim.interfaces[f] = add(s, rowTable[string, pim.InterfaceState]{
			schema:  at.To(names).Schema(),
			compare: strings.Compare,
			path:    func(name string) tree.Path { return at.To(names, name) },
			render:  func(n *tree.Node, _ string, i *pim.InterfaceState, _ bool) { n.Write(s.routedLink(i)) },
			shared:  true,
		})
	}
	const routes, sources = "global/routes/route", "global/sources-joined/source"
	s.pim.routes = add(s, rowTable[inet.Channel, route]{
		schema:  at.To(routes).Schema(),
		compare: inet.Channel.Compare,
		move:    table.ChannelKeys().Move,
		path:    func(c inet.Channel) tree.Path { return at.To(routes, c.Group.String(), c.Source.String()) },
		key:     channelAt,
		render:  func(n *tree.Node, c inet.Channel, r *route, live bool) { n.Write(s.route(c, r, live)) },
	})
	s.pim.sources = add(s, rowTable[netip.Addr, pim.SourceState]{
		schema:  at.To(sources).Schema(),
		compare: netip.Addr.Compare,
		path:    func(a netip.Addr) tree.Path { return at.To(sources, a.String()) },
		render: func(n *tree.Node, a netip.Addr, source *pim.SourceState, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_Source{Address: addr(a), Group: addr(source.Group), UpstreamInterfaceId: &source.Interface})
		},
	})
	s.addForwarders()
	s.addLHRs()
	s.addQoS()
	s.addTracks()
	s.addProtection()
}

func (t *pimTables) publish(f inet.Family, out control.Output) {
	t.autoRP.publish(out.AutoRP)
	t.msdp.publish(&out.MSDP)
	setRoutes(t, out.Routes, pimRoute)
	setRoutes(t, out.ProxyRoutes, proxyRoute)
	t.protection.publish()
	setAll(t.lhrs, out.LHRs)
	t.publishQoS(out.Extras)
	t.publishTracks(f, out.Tracking)
	if f == inet.IPv4 { // OpenConfig's list is for IPv4 only
		setAll(t.sources, out.Sources)
	}
	if out.Global != nil {
		t.setGlobal(f, out.Global)
	}
	for _, c := range out.Routing {
		if c.State != nil && c.State.Passive { // PIM's list of interfaces need not have it
			c.State = nil
		}
		old := cmp.Or(t.interfaces[f].values.Get(c.Key), &pim.InterfaceState{})
		t.setForwarders(c.Key, old, c.State)
		t.totals.neighbors -= len(old.Neighbors)
		if next := c.State; next != nil {
			t.totals.neighbors += len(next.Neighbors)
			t.totals.hellos += next.Received.Hellos - min(old.Received.Hellos, next.Received.Hellos)
			t.totals.bootstraps += next.Received.Bootstraps - min(old.Received.Bootstraps, next.Received.Bootstraps)
			t.totals.joinPrunes += next.Received.JoinPrunes - min(old.Received.JoinPrunes, next.Received.JoinPrunes)
		}
		t.interfaces[f].set(c.Key, c.State)
	}
	t.showTotals()
}

func (t *pimTables) showTotals() {
	if shown := t.global.values.Get(struct{}{}); shown != nil && *shown != t.totals {
		t.global.set(struct{}{}, new(t.totals))
	}
}

func (t *pimTables) configure(root *tree.Node, in config.Instance) {
	t.protection.configure(root, in)
	if at := in.PIMPath(); root.Find(at[:len(at)-1]...) == nil {
		t.global.set(struct{}{}, nil)
	} else {
		t.global.set(struct{}{}, new(t.totals))
	}
}

// addModes shows the default that the model leaves unstated, as OpenConfig's does.
func addModes(root *tree.Node, in config.Instance) {
	for _, entry := range cmp.Or(root.Find(in.PIMPath().To("interfaces")...), &tree.Node{}).Children {
		var i gen.NetworkInstance_Protocol_Pim_Interface
		entry.Read(&i)
		entry.Write(&gen.NetworkInstance_Protocol_Pim_Interface{Mode: cmp.Or(i.Mode, modes[pim.Sparse])})
	}
}

func (s *instance) routedLink(i *pim.InterfaceState) *gen.NetworkInstance_Protocol_Pim_Interface {
	out := &gen.NetworkInstance_Protocol_Pim_Interface{
		Drops: pimDrops(&i.Drops),
		Counters: &gen.NetworkInstance_Protocol_Pim_Interface_Counters{
			HelloMessages: counter32(i.Received.Hellos), JoinPruneMessages: counter32(i.Received.JoinPrunes), AssertMessages: &i.Received.Asserts,
			HellosSent: &i.Sent.Hellos, JoinPrunesSent: &i.Sent.JoinPrunes, AssertsSent: &i.Sent.Asserts,
			BootstrapMessages: counter32(i.Received.Bootstraps), BootstrapsSent: &i.Sent.Bootstraps,
			GraftMessages: &i.Received.Grafts, StateRefreshMessages: &i.Received.StateRefreshes, DfElectionMessages: &i.Received.Elections,
			GraftsSent: &i.Sent.Grafts, StateRefreshesSent: &i.Sent.StateRefreshes, DfElectionsSent: &i.Sent.Elections,
			StandbyTakeovers: &i.Takeovers,
		},
	}
	if i.Addr.IsValid() {
		out.Address = addr(i.Addr)
		out.DrAddress = addr(i.DR)
		out.GenerationId = &i.GenerationID
		out.DrReason = drReasons[i.DRReason]
		out.AnnouncedDrPriority = &i.DRPriority
		out.Deaf = &i.Deaf
		out.UnlistedAddresses = new(uint32(i.Unlisted))
	}
	for _, n := range i.Neighbors {
		neighbor := out.GetOrCreateNeighbor(n.Addr.String())
		neighbor.DrAddress = addr(i.DR)
		neighbor.Mode = modes[i.Mode]
		neighbor.NeighborEstablished = s.wallTime(n.Since)
		neighbor.NeighborExpires = s.wallTime(n.Expires)
		neighbor.DrPriority = n.DRPriority
		neighbor.GenerationId = n.GenerationID
		neighbor.SecondaryAddresses = addrs(n.Addresses)
		neighbor.StickyDr = &n.Sticky
		neighbor.Standby = &n.Standby
		neighbor.Drained = &n.Drained
		neighbor.JoinAttributes = &n.JoinAttributes
		neighbor.LhrDiscovery = new(n.Common.LHR != 0)
		neighbor.Qos = new(n.Common.QoS != 0)
		if n.InterfaceID != nil {
			neighbor.RouterId = addr(n.InterfaceID.RouterID)
		}
	}
	return out
}

var (
	modes = [...]gen.E_PimTypes_PIM_MODE{
		pim.Sparse: gen.PimTypes_PIM_MODE_PIM_MODE_SPARSE, pim.Dense: gen.PimTypes_PIM_MODE_PIM_MODE_DENSE, pim.Bidir: gen.PimTypes_PIM_MODE_PIM_MODE_BIDIR,
	}
	drReasons = [...]gen.E_Ipv6_DrReason{
		pim.StandardElection: gen.Ipv6_DrReason_STANDARD, pim.PlainNeighbor: gen.Ipv6_DrReason_PLAIN_NEIGHBOR,
		pim.WaitingForDR: gen.Ipv6_DrReason_WAITING, pim.Elected: gen.Ipv6_DrReason_ELECTED, pim.Adopted: gen.Ipv6_DrReason_ADOPTED,
	}
)
