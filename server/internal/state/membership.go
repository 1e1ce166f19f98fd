package state

import (
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

type membershipTables struct {
	interfaces *rowTable[string, membership.InterfaceState]
	groups     *rowTable[engine.GroupKey, membership.GroupState]
}

func (s *instance) addMembership(f inet.Family) {
	const interfaces, groups = "interfaces/interface", "interfaces/interface/membership-groups/group"
	at := s.name.MembershipPath(f)
	s.membership[f].interfaces = add(s, rowTable[string, membership.InterfaceState]{
		schema:  at.To(interfaces).Schema(),
		compare: strings.Compare,
		path:    func(name string) tree.Path { return at.To(interfaces, name) },
		render:  func(n *tree.Node, _ string, i *membership.InterfaceState, _ bool) { n.Write(s.listenedLink(f, i)) },
		shared:  true,
	})
	s.membership[f].groups = add(s, rowTable[engine.GroupKey, membership.GroupState]{
		schema:  at.To(groups).Schema(),
		compare: engine.GroupKey.Compare,
		move:    table.InterfaceGroupKeys().Move,
		path:    func(key engine.GroupKey) tree.Path { return at.To(groups, key.Interface, key.Group.String()) },
		key: func(p tree.Path) (key engine.GroupKey) {
			if link := p[len(p)-3]; !link.IsWild() {
				key = engine.GroupKey{Interface: link.Key, Group: parseAddr(p[len(p)-1].Key)}
			}
			return key
		},
		render: func(n *tree.Node, key engine.GroupKey, g *membership.GroupState, _ bool) {
			n.Write(s.group(key, g)).Write(hints(key.Group, g.Hints))
		},
	})
}

// modelVersion undoes the engine's numbering, in which MLD's versions are one higher.
func modelVersion(f inet.Family, v wire.Version) uint8 { return uint8(v) - uint8(f) }

func (s *instance) listenedLink(f inet.Family, i *membership.InterfaceState) *gen.NetworkInstance_Protocol_Igmp_Interface {
	type byVersion = gen.NetworkInstance_Protocol_Igmp_Interface_Counters_Reports
	count := func(engine [wire.V3 + 1]uint64) *byVersion {
		var model [wire.V3 + 1]*uint32
		for v := wire.V1; v <= wire.V3; v++ {
			model[modelVersion(f, v)] = counter32(engine[v])
		}
		return &byVersion{V1: model[1], V2: model[2], V3: model[3]}
	}
	out := &gen.NetworkInstance_Protocol_Igmp_Interface{
		Address: addr(i.Addr), Querier: addr(i.Querier), GroupCount: new(uint32(i.Groups)), SourceCount: new(uint32(i.Sources)),
		Drops: querierDrops(&i.Drops),
		Events: &gen.NetworkInstance_Protocol_Igmp_Interface_Events{
			Leaves: &i.Leaves, QueriesSuppressed: &i.QueriesSuppressed, FastLeaves: &i.FastLeaves,
		},
	}
	if i.Addr.IsValid() {
		out.QueryExpires = s.wallTime(i.QuerierTimer)
	}
	out.GetOrCreateCounters().Reports = count(i.Reports)
	queries := out.Counters.GetOrCreateQueries()
	queries.Sent = (*gen.NetworkInstance_Protocol_Igmp_Interface_Counters_Queries_Sent)(count(i.QueriesSent))
	queries.Received = (*gen.NetworkInstance_Protocol_Igmp_Interface_Counters_Queries_Received)(count(i.QueriesReceived))
	return out
}

func (s *instance) group(key engine.GroupKey, g *membership.GroupState) *gen.NetworkInstance_Protocol_Igmp_Interface_Group {
	out := &gen.NetworkInstance_Protocol_Igmp_Interface_Group{
		Group: addr(key.Group), Reporter: addr(g.Reporter), Created: s.wallTime(g.Since), Static: &g.Static,
		Version: new(modelVersion(inet.FamilyOf(key.Group), g.Version)),
		Records: &gen.NetworkInstance_Protocol_Igmp_Interface_Group_Records{Include: addrs(g.Include), HasExclude: new(g.Exclude != nil)},
	}
	if len(g.Include) > 0 {
		out.Source = addr(g.Include[0])
	}
	if g.Exclude != nil {
		out.Records.Requested = addrs(g.Exclude.Requested)
		out.Records.Excluded = addrs(g.Exclude.Excluded)
	}
	for _, h := range g.Hosts {
		host := out.GetOrCreateHost(h.Addr.String())
		host.Include = addrs(h.Include)
		host.HasExclude = &h.HasExclude
		host.Excluded = addrs(h.Exclude)
	}
	return out
}
