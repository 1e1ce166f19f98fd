package config

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// attributes converts LHR discovery and QoS, which both use Join attributes.
func (c *converter) attributes(at tree.Path, f inet.Family, global *gen.NetworkInstance_Protocol_Pim_Global, settings *pim.Config) {
	settings.ExtensionOption = global.GetJoinAttributes().GetHelloOption()
	settings.LHR = c.lhrDiscovery(at.To("lhr-discovery"), f, global.GetOrCreateLhrDiscovery())
	settings.QoS = c.qos(at.To("qos"), f, global.GetOrCreateQos())
	c.require(!slices.Contains(helloOptions, settings.ExtensionOption) && settings.ExtensionOption != settings.DROption,
		at.To("join-attributes/config/hello-option"), "PIM has another use for this option")
	c.require(settings.LHR.Attribute != settings.QoS.Attribute, at.To("qos/config/attribute-type"), "lhr-discovery has this type")
}

func (c *converter) lhrDiscovery(at tree.Path, f inet.Family, d *gen.NetworkInstance_Protocol_Pim_Global_LhrDiscovery) pim.LHRConfig {
	settings := pim.LHRConfig{
		Enabled: d.GetEnabled(), Attribute: d.GetAttributeType(), Addr: c.addressOf(at.To("config/addresses"), f, d.Addresses),
		ChangesOnly: d.GetChangesOnly(), Important: d.GetImportant(), ImportantOnly: d.GetImportantOnly(),
		ImportantGroups: c.prefixes(at.To("config/important-groups"), eitherFamily, d.GetImportantGroups()),
		ImportantLHRs:   c.prefixes(at.To("config/important-lhrs"), eitherFamily, d.GetImportantLhrs()),
		Max:             int(d.GetMaximumEntries()), MaxPerNeighbor: int(d.GetMaximumEntriesPerNeighbor()),
	}
	if a := d.GetAccounting(); a.GetEnabled() {
		c.require(settings.Enabled, at.To("accounting/config/enabled"), "accounting needs lhr-discovery to be enabled")
		settings.Checkpoint = seconds(a.GetCheckpointInterval())
		log := &c.config.Accounting // which all instances share
		log.FileSize = max(log.FileSize, int64(a.GetFileSize())<<10)
		log.Files = max(log.Files, int(a.GetFiles()))
	}
	return settings
}

// addressOf picks a family's address from a list that may have one of each.
func (c *converter) addressOf(at tree.Path, f inet.Family, texts []string) (chosen netip.Addr) {
	for _, text := range texts {
		a := addr(text)
		c.require(inet.IsRoutableSource(a), at, "%v is not a global unicast address", a)
		if inet.FamilyOf(a) == f {
			c.require(!chosen.IsValid(), at, "there may be one address of each family")
			chosen = a
		}
	}
	return chosen
}

var audiences = map[gen.E_Qos_Notify]pim.Audience{gen.Qos_Notify_LHRS: pim.NotifyLHRs, gen.Qos_Notify_STATION: pim.NotifyStation}

func (c *converter) qos(at tree.Path, f inet.Family, q *gen.NetworkInstance_Protocol_Pim_Global_Qos) pim.QoSConfig {
	settings := pim.QoSConfig{
		Enabled: q.GetEnabled(), Attribute: q.GetAttributeType(), FailureType: wire.Type(q.GetFailureMessageType()), MaxPriority: q.GetMaximumPriority(),
		Station: c.addressOf(at.To("config/stations"), f, q.Stations), Notify: audiences[q.Notify],
		Allowed: c.prefixes(at.To("config/notify-allowed"), eitherFamily, q.GetNotifyAllowed()), ReleaseOnFailure: q.GetReleaseOnFailure(),
	}
	for text, p := range sorted(q.Policy) {
		at := at.To("policies/policy", text)
		policy := pim.QoSPolicy{Groups: c.groups(at, eitherFamily, text)[0], Request: qos.Request{
			Min: qos.Rate(p.GetMinimumBandwidth()), Max: qos.Rate(p.GetMaximumBandwidth()), Size: p.GetPacketSize(), Priority: p.GetPriority(),
			Latency: time.Duration(p.GetLatency()) * time.Microsecond, Depth: p.GetQueueDepth(),
			Notify: p.GetNotifyOnFailure(), Continue: p.GetContinueOnFailure(),
		}.Tidy()}
		c.require(policy.Min <= cmp.Or(policy.Max, math.MaxUint32), at.To("config/minimum-bandwidth"), "this exceeds the maximum-bandwidth")
		settings.Policies = append(settings.Policies, policy)
	}
	for name, i := range sorted(q.Interface) {
		at := at.To("interfaces/interface", name)
		bandwidth := i.GetLinkBandwidth()
		reservable := cmp.Or(i.GetReservableBandwidth(), bandwidth-bandwidth/4)
		c.interfaceName(at, name)
		c.claimInterface(at, name)
		c.require(reservable <= cmp.Or(bandwidth, math.MaxUint32), at.To("config/reservable-bandwidth"), "this exceeds the link-bandwidth")
		if settings.Links == nil {
			settings.Links = map[string]pim.LinkQoS{}
		}
		if c.config.Queues == nil {
			c.config.Queues = map[string]forward.Capacity{}
		}
		offer := pim.LinkQoS{Reservable: qos.Rate(reservable), Latency: time.Duration(i.GetLatency()) * time.Microsecond}
		if bandwidth > 0 {
			offer.MaxDepth = i.GetMaximumQueueDepth()
		}
		settings.Links[name] = offer
		if bandwidth > 0 && settings.Enabled && c.instance.Families[f].Routing {
			c.config.Queues[name] = forward.Capacity{Bandwidth: bandwidth, Reservable: reservable}
		}
	}
	return settings
}
