package config

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

func (c *converter) pim(protocol *gen.NetworkInstance_Protocol, routerID string) {
	at := c.in.PIMPath()
	model := cmp.Or(protocol.GetPim(), &gen.NetworkInstance_Protocol_Pim{})
	global := cmp.Or(model.Global, &gen.NetworkInstance_Protocol_Pim_Global{})
	ssm := global.GetSsm().GetSsmRanges()

	for f := range inet.Families {
		family := &c.instance.Families[f]
		family.SSM.Ranges = c.sets[f][ssm]
		if family.SSM.Ranges == nil {
			family.SSM.Ranges = inet.SSMRanges(f)
		}
		family.Routing = protocol != nil && protocol.GetEnabled()
		family.PIM = c.pimGlobal(at.To("global"), f, global)
		family.PIM.RouterID = addr(routerID)
		family.PIM.SSM = family.SSM.Ranges
		family.PIMInterfaces = map[string]pim.InterfaceConfig{}
		family.BFD = map[string]bfd.Timers{}
		family.Tracking = map[string][]control.Track{}
	}
	c.instance.Families[inet.IPv4].AutoRP = autoRPConverter{c}.convert(at.To("global/auto-rp"), global.GetAutoRp())
	msdpConverter{c}.convert(global.Msdp)
	for name, i := range sorted(model.Interface) {
		at := at.To("interfaces/interface", name)
		c.protocolInterface(at, name, cmp.Or(i.InterfaceRef, &gen.NetworkInstance_Protocol_Pim_Interface_InterfaceRef{}).Interface)
		settings := c.pimInterface(at.To("config"), i)
		feedConverter{c}.feed(at.To("feed/config"), i.Feed, &settings)
		enabled := i.GetEnabled() && protocol.GetEnabled()
		if enabled {
			c.instance.Families[inet.IPv4].PIMInterfaces[name] = settings
		}
		if enabled && i.Ipv6.GetEnabled() {
			settings.DRPriority = or(i.Ipv6.DrPriority, settings.DRPriority)
			c.instance.Families[inet.IPv6].PIMInterfaces[name] = settings
		}
		c.failover(at, name, i)
	}
}

// helloOptions are the Hello option types that PIM already uses and the models' ranges allow.
var helloOptions = []uint16{19, 20, 21, 22, 24, 26, 31}

func (c *converter) pimGlobal(at tree.Path, f inet.Family, global *gen.NetworkInstance_Protocol_Pim_Global) pim.Config {
	switching := global.GetMakeBeforeBreak()
	settings := pim.Config{
		MaxRoutes: int(global.GetMaximumRoutes()), MaxGroups: int(global.GetMaximumGroups()),
		EmbeddedRP:      f == inet.IPv6 && global.GetIpv6().GetEmbeddedRp(),
		RegisterSources: c.prefixes(at.To("register/config/filter-sources"), eitherFamily, global.GetRegister().GetFilterSources()),
		RegisterRouters: c.prefixes(at.To("register/config/filter-routers"), eitherFamily, global.GetRegister().GetFilterRouters()),
		MakeBeforeBreak: switching.GetEnabled(), MergeWindow: milliseconds(switching.GetMergeWindow()), SwitchTimeout: seconds(switching.GetSwitchTimeout()),
		MergeCapacity:      int(switching.GetMergeCapacity()),
		DROption:           global.GetStickyDr().GetHelloOption(),
		SkipUnreachableRPs: global.GetRpSelection().GetSkipUnreachable(),
		Drained:            c.root.GetDrain().GetEnabled(),
	}
	c.require(!slices.Contains(helloOptions, settings.DROption), at.To("sticky-dr/config/hello-option"), "PIM has another use for this option")
	c.order(at.To("make-before-break/config"), switching, &settings)
	c.dense(at.To("dense-mode/config/multicast-groups"), f, global.GetDenseMode(), &settings)
	c.rps(f, &settings)
	c.attributes(at, f, global, &settings)

	for text, p := range sorted(global.SptPolicy) {
		at := at.To("spt-policies/spt-policy", text)
		policy := pim.SPTPolicy{Groups: c.groups(at, eitherFamily, text)[0], Never: p.Switch == gen.SptPolicy_Switch_NEVER, Threshold: 1000 * uint64(p.GetThreshold())}
		c.require((p.Switch == gen.SptPolicy_Switch_THRESHOLD) == (policy.Threshold > 0), at.To("config/threshold"), "this goes with the switch THRESHOLD, and only with that")
		settings.SPT = append(settings.SPT, policy)
	}
	for text, p := range sorted(cmp.Or(global.LiveLive, &gen.NetworkInstance_Protocol_Pim_Global_LiveLive{}).Policy) {
		at := at.To("live-live/policies/policy", text)
		policy := pim.LivePolicy{Groups: c.groups(at, eitherFamily, text)[0], Spare: engine.Hop{Interface: p.GetSpareInterface(), Gateway: addr(p.GetSpareNeighbor())}}
		c.interfaceName(at.To("config/spare-interface"), policy.Spare.Interface)
		c.require(policy.Spare.Gateway == netip.Addr{} || policy.Spare.Interface != "", at.To("config/spare-neighbor"), "this needs a spare-interface")
		c.require(settings.MergeWindow > 0, at, "live-live needs a merge-window")
		settings.LiveLive = append(settings.LiveLive, policy)
	}
	return settings
}

func (c *converter) dense(at tree.Path, f inet.Family, model *gen.NetworkInstance_Protocol_Pim_Global_DenseMode, settings *pim.Config) {
	settings.StateRefresh = seconds(model.GetStateRefreshInterval())
	for _, p := range c.prefixes(at, eitherFamily, model.GetMulticastGroups()) {
		c.require(p.Addr().IsMulticast(), at, "%v is not a range of groups", p)
		if inet.FamilyOf(p.Addr()) == f {
			settings.Dense = append(settings.Dense, inet.Range{Prefix: p})
		}
	}
}

func (c *converter) pimInterface(at tree.Path, i *gen.NetworkInstance_Protocol_Pim_Interface) pim.InterfaceConfig {
	settings := pim.InterfaceConfig{
		Passive:           i.GetPassive(),
		BSRBorder:         i.GetBsrBorder(),
		Dense:             i.Mode == gen.PimTypes_PIM_MODE_PIM_MODE_DENSE,
		DRPriority:        i.GetDrPriority(),
		HelloInterval:     seconds(i.GetHelloInterval()),
		HoldTime:          seconds(i.GetDeadTimer()),
		JoinPruneInterval: seconds(i.GetJoinPruneInterval()),
		Propagation:       milliseconds(i.GetPropagationDelay()),
		Override:          milliseconds(i.GetOverrideInterval()),
		StickyDR:          i.StickyDr.GetEnabled(),
		WaitTime:          seconds(i.StickyDr.GetWaitTime()),
		Election:          i.StickyDr.GetElection(),
		Standby:           i.Standby.GetEnabled(),
		Silence:           milliseconds(i.Standby.GetSilence()),
		AdvertiseIPv6:     i.GetAdvertiseIpv6Addresses(),
		OffSubnet:         c.prefixes(at.To("off-subnet-neighbors"), inet.IPv4, i.GetOffSubnetNeighbors()),
		ConnectedSources:  c.prefixes(at.To("connected-sources"), eitherFamily, i.GetConnectedSources()),
		Neighbors:         c.prefixes(at.To("filter-neighbors"), eitherFamily, i.GetFilterNeighbors()),
		JoinGroups:        c.prefixes(at.To("filter-join-groups"), eitherFamily, i.GetFilterJoinGroups()),
		JoinSources:       c.prefixes(at.To("filter-join-sources"), eitherFamily, i.GetFilterJoinSources()),
		MaxGroups:         int(i.GetMaximumGroups()),
	}
	c.require(settings.HoldTime == 0 || settings.HoldTime > settings.HelloInterval, at.To("dead-timer"),
		"this must be longer than the hello-interval of %v", settings.HelloInterval)
	return settings
}
