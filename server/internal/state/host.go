package state

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
)

type hostTables struct {
	interfaces  *rowTable[string, host.InterfaceState]
	memberships *rowTable[engine.GroupKey, engine.Records]
}

func (s *instance) addHost(f inet.Family) {
	const interfaces, memberships = "interfaces/interface/host", "interfaces/interface/host/memberships/membership"
	at := s.name.MembershipPath(f)
	s.host[f].interfaces = add(s, rowTable[string, host.InterfaceState]{
		schema:  at.To(interfaces).Schema(),
		compare: strings.Compare,
		path:    func(name string) tree.Path { return at.To(interfaces, name) },
		render:  func(n *tree.Node, _ string, i *host.InterfaceState, _ bool) { n.Write(hostLink(f, i)) },
		shared:  true,
	})
	s.host[f].memberships = add(s, rowTable[engine.GroupKey, engine.Records]{
		schema:  at.To(memberships).Schema(),
		compare: engine.GroupKey.Compare,
		move:    table.InterfaceGroupKeys().Move,
		path:    func(key engine.GroupKey) tree.Path { return at.To(memberships, key.Interface, key.Group.String()) },
		render: func(n *tree.Node, key engine.GroupKey, r *engine.Records, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Igmp_Interface_Host_Membership{
				Group: addr(key.Group), Include: addrs(r.Include), HasExclude: &r.HasExclude, Excluded: addrs(r.Exclude),
			}).Write(hints(key.Group, r.Hints))
		},
	})
}

func hostLink(f inet.Family, i *host.InterfaceState) *gen.NetworkInstance_Protocol_Igmp_Interface_Host {
	var queries uint64
	for _, n := range i.QueriesReceived {
		queries += n
	}
	return &gen.NetworkInstance_Protocol_Igmp_Interface_Host{
		Address: addr(i.Addr), Querier: addr(i.Querier), Version: new(modelVersion(f, i.Version)), GroupCount: new(uint32(i.Groups)),
		QueriesReceived: &queries, ReportsSent: &i.ReportsSent, Drops: hostDrops(&i.Drops),
	}
}

var trees = [...]gen.E_CoppiceTypes_Tree{
	engine.ShortestPath: gen.CoppiceTypes_Tree_SHORTEST_PATH, engine.RouterPolicy: gen.CoppiceTypes_Tree_ROUTER_POLICY, engine.SharedTree: gen.CoppiceTypes_Tree_SHARED_TREE,
}

// hints renders the YANG grouping, for a host's membership and a router's group alike.
func hints(group netip.Addr, list engine.Hints) *gen.NetworkInstance_Protocol_Igmp_Interface_Host_Membership {
	out := &gen.NetworkInstance_Protocol_Igmp_Interface_Host_Membership{}
	for _, h := range list {
		out.GetOrCreateHint(cmp.Or(h.Source, inet.FamilyOf(group).Zero()).String()).Tree = trees[h.Tree]
	}
	return out
}
