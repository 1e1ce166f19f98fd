package config

import (
	"cmp"
	"fmt"
	"net"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

const defaultPriority = 32768

var (
	algorithms = map[gen.E_CoppiceLacp_Algorithm]lag.Algorithm{
		gen.CoppiceLacp_Algorithm_C_VID: lag.CVID, gen.CoppiceLacp_Algorithm_S_VID: lag.SVID,
		gen.CoppiceLacp_Algorithm_I_SID: lag.ISID, gen.CoppiceLacp_Algorithm_FLOW_HASH: lag.FlowHash,
	}
	discards = map[gen.E_Aggregation_DiscardWrongConversation]lacp.Discard{
		gen.Aggregation_DiscardWrongConversation_ALWAYS: lacp.Always, gen.Aggregation_DiscardWrongConversation_NEVER: lacp.Never,
	}
)

func interfaceAt(name string) tree.Path { return tree.At("interfaces/interface", name) }

// An aggregateConverter converts the aggregates and their portals.
type aggregateConverter struct{ *converter }

// aggregates converts LACP and the portals. It must run after links and instance.
func (c aggregateConverter) aggregates() {
	members := map[string][]string{}
	for name, i := range sorted(c.root.Interface) {
		at := interfaceAt(name).To("ethernet/config")
		owner := i.GetEthernet().GetAggregateId()
		if !c.isSet(at.To("aggregate-id")) {
			c.require(!c.isSet(at.To("port-number")), at.To("port-number"), "this is for a member; set aggregate-id too")
			continue
		}
		c.require(c.root.Interface[owner] != nil, at.To("aggregate-id"), "%q is not among the configured interfaces", owner)
		c.reserve(at.To("aggregate-id"), name, "a member")
		members[owner] = append(members[owner], name)
	}
	c.config.Aggregates = aggregate.Config{}
	for name, i := range sorted(c.root.Interface) {
		if at := interfaceAt(name); c.isSet(at.To("aggregation")) || members[name] != nil {
			c.require(i.GetEthernet().GetAggregateId() == "", at.To("ethernet/config/aggregate-id"), "an aggregate cannot be a member")
			c.require(i.Type == 0 || i.Type == gen.IETFInterfaces_InterfaceType_ieee8023adLag, at.To("config/type"), "an aggregate is of the type ieee8023adLag")
			c.require(len(c.config.Aggregates) < bundle.MaxAggregates, at, "there may be %d aggregates", bundle.MaxAggregates)
			c.config.Aggregates[name] = c.aggregate(name, i.GetAggregation(), members[name])
		}
	}
}

// reserve checks an interface whose frames all go to an aggregate.
func (c aggregateConverter) reserve(at tree.Path, name, as string) {
	c.require(len(c.config.Links[name].Addrs) == 0 && !c.config.Interfaces()[name], at,
		"%s cannot have addresses, IGMP, MLD or PIM of its own; put them on the aggregate", as)
}

func (c aggregateConverter) aggregate(name string, a *gen.Interface_Aggregation, members []string) relay.Config {
	at := interfaceAt(name).To("aggregation")
	lacpAt := tree.At("lacp/interfaces/interface", name)
	l := c.root.GetLacp().GetInterface(name)
	priority := or(c.root.GetOrCreateLacp().SystemPriority, defaultPriority)
	if l != nil {
		priority = or(l.SystemPriority, priority)
	}
	config := relay.Config{LACP: lacp.Config{
		Static: a.GetLagType() == gen.Aggregation_LagType_STATIC, Version: l.GetVersion(), Key: l.GetKey(),
		System:  lag.System{Priority: priority, MAC: c.mac(lacpAt.To("config/system-id-mac"), l.GetSystemIdMac())},
		Passive: l.GetLacpMode() == gen.Interface_LacpMode_PASSIVE, Fast: l.GetInterval() == gen.Interface_Interval_FAST,
		MinLinks: int(a.GetMinLinks()), Fallback: l.GetFallback(), FallbackTimeout: seconds(l.GetFallbackTimeout()),
		Algorithm: algorithms[a.GetPortAlgorithm()], Discard: discards[a.GetDiscardWrongConversation()],
		Services: lag.Services{}, Members: c.members(name, members, l, len(a.LinkList) > 0),
	}}
	for first, list := range sorted(a.LinkList) {
		config.LACP.Lists = c.appendList(config.LACP.Lists, at.To("link-lists/link-list", fmt.Sprint(first)), first, list.Last, list.Links)
	}
	for isid, service := range sorted(a.Service) {
		c.require(service.Conversation != nil, at.To("services/service/config/conversation", fmt.Sprint(isid)), "this must be set")
		config.LACP.Services[isid] = service.GetConversation()
	}
	c.countEntries(at.To("services"), len(a.Service))
	if c.isSet(at.To("portal")) {
		for _, leaf := range []string{"config/system-id-mac", "config/system-priority"} {
			c.require(!c.isSet(lacpAt.To(leaf)), lacpAt.To(leaf), "a portal's system ID is its own address and priority")
		}
		c.portal(name, a.GetPortal(), &config)
	}
	c.activeBackup(name, a, &config)
	if id := config.LACP; id.Key != 0 && id.System.MAC != (lag.MAC{}) { // or a partner would bundle the two
		c.claim(at, fmt.Sprintf("the key %d with the address %v", id.Key, id.System.MAC), name)
	}
	return config
}

// activeBackup must run after the rest of an aggregate has been converted.
func (c aggregateConverter) activeBackup(name string, a *gen.Interface_Aggregation, config *relay.Config) {
	at := interfaceAt(name).To("aggregation")
	b := a.GetActiveBackup()
	preferredAt := at.To("active-backup/config/preferred-member")
	_, isMember := config.LACP.Members[b.GetPreferredMember()]
	c.require(isMember || !c.isSet(preferredAt), preferredAt, "%q is not a member of %s", b.GetPreferredMember(), name)
	if !b.GetEnabled() {
		return
	}
	c.require(a.LagType != gen.Aggregation_LagType_LACP, at.To("config/lag-type"), "an active-backup aggregate speaks no LACP; set STATIC, or leave this out")
	c.require(a.GetMinLinks() <= 1, at.To("config/min-links"), "an active-backup aggregate uses one link")
	c.require(len(a.LinkList) == 0, at.To("link-lists"), "an active-backup aggregate uses one link; set preferred-member instead")
	c.require(config.Portal == nil, at.To("portal"), "an active-backup aggregate cannot be a portal")
	config.LACP.Static = true
	config.ActiveBackup = &relay.ActiveBackup{Preferred: b.GetPreferredMember(), RevertDelay: seconds(b.GetRevertDelay())}
}

func (c aggregateConverter) members(owner string, names []string, l *gen.Lacp_Interface, listed bool) map[string]lacp.Member {
	members := map[string]lacp.Member{}
	for n, name := range names {
		at := interfaceAt(name).To("ethernet/config")
		m := lacp.Member{Priority: defaultPriority, Number: c.root.Interface[name].GetEthernet().GetPortNumber()}
		if entry := l.GetMember(name); entry != nil {
			m.Priority = or(entry.PortPriority, m.Priority)
		}
		members[name] = m
		c.require(n < lag.MaxMembers, at.To("aggregate-id"), "an aggregate may have %d members", lag.MaxMembers)
		c.require(m.Number != 0 || !listed, at.To("port-number"), "this must be set, since %s has link lists", owner)
		c.require((m.Number == 0) == (members[names[0]].Number == 0), at.To("port-number"), "set this on all members of %s or on none", owner)
		if m.Number != 0 {
			c.claim(at.To("port-number"), fmt.Sprintf("the port number %d of %s", m.Number, owner), name)
		}
		link := c.config.Links[name]
		link.MTU = cmp.Or(link.MTU, c.config.Links[owner].MTU)
		c.require(link.MTU >= c.config.Links[owner].MTU, interfaceAt(name).To("config/mtu"), "this is less than the MTU of %s", owner)
		c.config.Links[name] = link
	}
	return members
}

// appendList takes the lists in the order of their first conversations.
func (c aggregateConverter) appendList(lists lag.Lists, at tree.Path, first uint16, last *uint16, order []uint16) lag.Lists {
	c.require(len(order) > 0, at, "the list is empty")
	c.require(len(order) <= 3*lag.MaxMembers, at, "a list may have %d entries", 3*lag.MaxMembers)
	c.require(or(last, first) >= first, at.To("config/last"), "this is less than first")
	if n := len(lists); n > 0 {
		c.require(lists[n-1].Last < first, at, "this overlaps the list from %d to %d", lists[n-1].First, lists[n-1].Last)
	}
	return append(lists, lag.List{First: first, Last: or(last, first), Order: order})
}

func (c aggregateConverter) countEntries(at tree.Path, more int) {
	c.entries += more
	c.require(c.entries <= bundle.MaxEntries, at, "the dataplane has room for %d entries: one for a service, and up to four for a tagged conversation", bundle.MaxEntries)
}

// mac parses an address that the schema has checked. It is zero if unset.
func (c *converter) mac(at tree.Path, text string) (m lag.MAC) {
	parsed, _ := net.ParseMAC(text)
	copy(m[:], parsed)
	c.require(text == "" || m != lag.MAC{} && m[0]&1 == 0, at, "not a unicast address")
	return m
}
