package config

import (
	"cmp"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// membership converts IGMP or MLD. It must run after pim, which sets the SSM ranges.
func (c *converter) membership(f inet.Family, enabled bool) {
	at := c.in.MembershipPath(f)
	family := &c.instance.Families[f]
	var model gen.NetworkInstance_Protocol_Igmp
	c.tree.Find(at...).Read(&model)

	if ssm := model.GetGlobal().GetSsm(); ssm != nil {
		for source, m := range sorted(ssm.Mapping) {
			at := at.To("global/ssm/mappings/mapping", source)
			mapping := membership.Mapping{Source: addr(source), Groups: family.SSM.Ranges}
			c.require(inet.IsRoutableSource(mapping.Source), at, "not the address of a source")
			if m.SsmRanges != nil {
				mapping.Groups = c.sets[f][*m.SsmRanges]
				c.require(mapping.Groups != nil, at.To("config/ssm-ranges"), "there is no %v acl-set of this name", f)
			}
			family.SSM.Mappings = append(family.SSM.Mappings, mapping)
		}
	}
	family.Membership = map[string]membership.Config{}
	family.Hosts = map[string]host.Config{}
	family.Upstreams = map[string]proxy.Upstream{}
	family.AlwaysForward = map[string]bool{}
	feedConverter{c}.hostOnFeeds(f)
	for name, i := range sorted(model.Interface) {
		at := at.To("interfaces/interface", name)
		c.protocolInterface(at, name, cmp.Or(i.InterfaceRef, &gen.NetworkInstance_Protocol_Igmp_Interface_InterfaceRef{}).Interface)
		c.role(at, f, i, enabled && i.GetEnabled())
	}
}

func (c *converter) membershipInterface(at tree.Path, f inet.Family, i *gen.NetworkInstance_Protocol_Igmp_Interface) membership.Config {
	interval := seconds(i.GetQueryInterval())
	settings := membership.Config{
		Version:              wire.Version(i.GetVersion()) + wire.Version(f), // MLD's numbers are one lower
		Robustness:           i.GetRobustness(),
		QueryInterval:        interval,
		ResponseInterval:     cmp.Or(milliseconds(i.GetQueryResponseInterval()), min(10*time.Second, interval/2)),
		LastMemberInterval:   milliseconds(i.GetLastMemberQueryInterval()),
		LastMemberCount:      i.GetLastMemberQueryCount(),
		StartupInterval:      seconds(i.GetStartupQueryInterval()),
		StartupCount:         i.GetStartupQueryCount(),
		OtherQuerierInterval: seconds(i.GetOtherQuerierInterval()),
		Overlap: map[gen.E_Interface_Overlap]membership.Overlap{
			gen.Interface_Overlap_INCLUDE: membership.IncludeRecord, gen.Interface_Overlap_EXCLUDE: membership.ExcludeRecord,
		}[i.Overlap],
		ExplicitTracking: i.GetExplicitTracking() || i.GetFastLeave(),
		FastLeave:        i.GetFastLeave(),
		AcceptQoS:        i.GetAcceptQos(),
		NeedAlert:        i.GetRequireRouterAlert(),
		AcceptHints:      i.GetAcceptTreeHints(),
		Groups:           c.prefixes(at.To("config/filter-prefixes"), f, i.GetFilterPrefixes()),
		Sources:          c.prefixes(at.To("config/filter-sources"), f, i.GetFilterSources()),
		MaxGroups:        int(i.GetMaximumGroups()),
		MaxSources:       int(i.GetMaximumSources()),
	}
	if f == inet.IPv4 { // MLD's senders are link-local
		settings.OffSubnet = c.prefixes(at.To("config/off-subnet-senders"), f, i.GetOffSubnetSenders())
	}
	c.require(settings.ResponseInterval < interval, at.To("config/query-response-interval"),
		"this must be shorter than the query-interval of %v", interval)
	c.require(settings.OtherQuerierInterval == 0 || settings.OtherQuerierInterval > interval, at.To("config/other-querier-interval"),
		"this must be longer than the query-interval of %v", interval)
	for group, static := range sorted(i.StaticGroups) {
		settings.Static = append(settings.Static, staticConverter{c}.staticGroups(at.To("static-membership-groups/static-groups", group), f, static)...)
	}
	return settings
}
