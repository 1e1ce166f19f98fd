package config

import (
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/proxy"
)

var formats = map[gen.E_Proxy_RecordFormat]host.Format{gen.Proxy_RecordFormat_DUAL: host.Dual, gen.Proxy_RecordFormat_STANDARD: host.Standard}

// role gives an interface the router's side of membership, or the host's. It must
// run after pim, since an upstream interface cannot also run PIM.
func (c *converter) role(at tree.Path, f inet.Family, i *gen.NetworkInstance_Protocol_Igmp_Interface, enabled bool) {
	name := i.GetInterfaceId()
	family := &c.instance.Families[f]
	p := i.GetProxy()
	settings := c.membershipInterface(at, f, i)
	upstream := proxy.Upstream{
		Groups:   c.groups(at.To("proxy/config/groups"), f, p.GetGroups()),
		Sources:  c.prefixes(at.To("proxy/config/sources"), f, p.GetSources()),
		Priority: p.GetPriority(),
	}
	routing, routed := family.PIMInterfaces[name]
	hosted := p.GetUpstream() || i.GetHost().GetEnabled()
	c.require(!routed || !p.GetUpstream(), at.To("proxy/config/upstream"),
		"%s cannot be both a proxy's upstream interface and a PIM interface for %v; disable one of the two", name, f)
	c.require(p.GetUpstream() || p.GetGroups()+p.GetSources() == "", at.To("proxy/config"),
		"groups and sources are for an upstream interface; listeners are limited by filter-prefixes and filter-sources")
	c.require(!hosted || routing.SendReports || len(settings.Static) == 0, at.To("static-membership-groups"),
		"static groups belong on the interface that is to get them, and not on an upstream or host interface")

	switch {
	case !enabled:
	case routing.SendReports:
		feedConverter{c}.feedRole(at, f, i, settings)
	case hosted:
		family.Hosts[name] = hostSettings(settings, p.GetRecordFormat())
		if p.GetUpstream() {
			family.Upstreams[name] = upstream
		}
	default:
		family.Membership[name] = settings
		family.AlwaysForward[name] = p.GetAlwaysForward()
	}
}

func hostSettings(link membership.Config, format gen.E_Proxy_RecordFormat) host.Config {
	return host.Config{
		Format: formats[format], Version: link.Version, NeedAlert: link.NeedAlert, OffSubnet: link.OffSubnet,
		Robustness: link.Robustness, QueryInterval: link.QueryInterval,
	}
}
