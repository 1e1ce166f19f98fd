package config

import (
	"cmp"
	"fmt"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

const maxVID = 4094

var methods = map[gen.E_Ipp_SharingMethod]lag.Method{
	gen.Ipp_SharingMethod_TIME: lag.ByTime, gen.Ipp_SharingMethod_TAG: lag.ByTag, gen.Ipp_SharingMethod_I_TAG: lag.ByITag,
	gen.Ipp_SharingMethod_B_VLAN: lag.ByBVLAN, gen.Ipp_SharingMethod_PSEUDOWIRE: lag.ByPseudowire,
}

// portal makes an aggregate one system of a portal.
func (c aggregateConverter) portal(name string, p *gen.Interface_Aggregation_Portal, config *relay.Config) {
	config.Drained = c.root.GetDrain().GetEnabled()
	at := interfaceAt(name).To("aggregation/portal")
	l := &config.LACP
	c.require(p.Address != nil, at.To("config/address"), "this must be set")
	c.require(p.SystemNumber != nil, at.To("config/system-number"), "this must be set")
	c.require(!l.Static, at, "a portal needs LACP, and the lag-type is STATIC")
	c.require(p.SystemCount == nil || int(*p.SystemCount) > len(p.Ipp), at.To("config/system-count"), "the IPPs lead to more systems than this")
	l.System = lag.System{Priority: p.GetPriority(), MAC: c.mac(at.To("config/address"), p.GetAddress())}
	l.Key = cmp.Or(l.Key, 1)
	l.PortalSystem = p.GetSystemNumber()
	l.SplitRule = p.GetSplitRule()

	link := c.config.Links[name]
	link.MAC = cmp.Or(link.MAC, l.System.MAC) // so that hosts need not notice which gateway answers
	c.config.Links[name] = link

	config.Uplinks = p.GatewayUplinks
	config.Portal = &drcp.Config{
		Portal: l.System, Number: l.PortalSystem, Systems: p.GetSystemCount(), Key: l.Key,
		GatewayAlgorithm: algorithms[p.GetGatewayAlgorithm()], PortAlgorithm: l.Algorithm, Links: l.Lists, Services: l.Services,
		GatewayDelay: seconds(p.GetGatewayDelay()), TakeoverDelay: milliseconds(p.GetTakeoverDelay()), IPPs: map[string]drcp.IPP{},
	}
	for _, uplink := range p.GatewayUplinks {
		c.interfaceName(at.To("config/gateway-uplinks"), uplink)
		c.require(uplink != name, at.To("config/gateway-uplinks"), "the aggregate cannot be its own uplink")
	}
	for first, list := range sorted(p.GatewayList) {
		var order []uint16
		for _, system := range list.Systems {
			order = append(order, uint16(system))
		}
		config.Portal.Gateways = c.appendList(config.Portal.Gateways, at.To("gateway-lists/gateway-list", fmt.Sprint(first)), first, list.Last, order)
	}
	for link, i := range sorted(p.Ipp) {
		at := at.To("ipps/ipp", link)
		config.Portal.IPPs[link] = c.ipp(at, name, i, config.Portal)
		c.require(i.SharingMethod != gen.Ipp_SharingMethod_TIME || len(p.Ipp) == 1 && p.GetSystemCount() < 3,
			at.To("config/sharing-method"), "sharing by time is for a portal of two systems")
	}
}

func (c aggregateConverter) ipp(at tree.Path, owner string, i *gen.Interface_Aggregation_Portal_Ipp, portal *drcp.Config) drcp.IPP {
	link := i.GetInterface()
	neighborAt := at.To("config/neighbor-system-number")
	ipp := drcp.IPP{Neighbor: i.GetNeighborSystemNumber(), LoopBreak: i.GetLoopBreak(), Sharing: lag.Sharing{Method: methods[i.SharingMethod], ID: i.GetEncapsulationId()}}
	c.interfaceName(at, link)
	c.require(!c.isSet(interfaceAt(link).To("aggregation/portal")), at, "a portal cannot be an IPL")
	c.require(c.root.GetInterface(link).GetEthernet().GetAggregateId() == "", at, "a member cannot be an IPP; name its aggregate")
	c.require(ipp.Neighbor != 0, neighborAt, "this must be set")
	c.require(ipp.Neighbor != portal.Number, neighborAt, "this is our own system-number")
	c.claim(neighborAt, fmt.Sprintf("the way from %s to system %d", owner, ipp.Neighbor), link)
	if ipp.LoopBreak {
		c.claim(at.To("config/loop-break"), "the loop-break link of "+owner, link)
	}

	// Portals may share a link if each marks its frames.
	user := "portals that use tags or encapsulation"
	if ipp.Method < lag.ByTag {
		user = owner
	}
	if ipp.Method == lag.Separate {
		c.reserve(at, link, "a separate IPL")
	}
	c.claim(at, "the link "+link, user)
	c.claim(at, fmt.Sprintf("the portal address %v on %s", portal.Portal.MAC, link), owner)
	c.require(len(i.Tag) > 0 == (ipp.Method == lag.ByTag), at.To("tags"), "tags and the sharing-method TAG need each other")
	c.require(ipp.ID != 0 == (ipp.Method > lag.ByTag), at.To("config/encapsulation-id"), "this and the sharing-method I_TAG, B_VLAN or PSEUDOWIRE need each other")
	if ipp.Method == lag.ByTag {
		c.require(portal.GatewayAlgorithm == lag.CVID || portal.GatewayAlgorithm == lag.SVID, at.To("config/sharing-method"), "TAG needs the gateway-algorithm C_VID or S_VID")
		ipp.Tags = c.tags(at, owner, i)
	} else if ipp.Method > lag.ByTag {
		const reservedLabels, labels = 16, 1 << 20 // RFC 3032 §2.1
		at := at.To("config/encapsulation-id")
		c.require(ipp.Method != lag.ByBVLAN || ipp.ID <= maxVID, at, "a B-VID is 1 to %d", maxVID)
		c.require(ipp.Method != lag.ByPseudowire || ipp.ID >= reservedLabels && ipp.ID < labels, at, "a label is %d to %d", reservedLabels, labels-1)
		kind := [...]string{lag.ByITag: "I-SID", lag.ByBVLAN: "VID", lag.ByPseudowire: "label"}[ipp.Method]
		c.claim(at, fmt.Sprintf("the %s %d on %s", kind, ipp.ID, link), "the IPL of "+owner)
	}
	return ipp
}

func (c aggregateConverter) tags(ippAt tree.Path, owner string, i *gen.Interface_Aggregation_Portal_Ipp) (all []lag.Tags) {
	link := i.GetInterface()
	for first, tag := range sorted(i.Tag) {
		at := ippAt.To("tags/tag", fmt.Sprint(first))
		run := lag.Tags{First: first, Last: or(tag.Last, first), IPL: tag.GetIplVid(), Network: tag.GetNetworkVid()}
		c.require(run.IPL != 0, at.To("config/ipl-vid"), "this must be set")
		c.require(run.Last >= first, at.To("config/last"), "this is less than first")
		c.require(len(all) == 0 || all[len(all)-1].Last < first, at, "this overlaps the entry before it")
		c.require(max(run.IPL, run.Network)+run.Last-first <= maxVID, at, "the VIDs run past %d", maxVID)
		c.require(first > 0 || run.Network == 0, at.To("config/network-vid"), "conversation 0 has no VID to translate")
		c.countEntries(at, 2*int(run.Last-first+1)*(1+min(1, int(run.Network))))
		if c.err != nil {
			return nil
		}
		for t := range (lag.Sharing{Tags: []lag.Tags{run}}).EachTag {
			c.claim(at, fmt.Sprintf("the VID %d on %s", t.IPL, link), fmt.Sprintf("conversation %d of %s", t.First, owner))
			if t.Network != 0 {
				c.claim(at, fmt.Sprintf("the VID %d on %s", t.Network, link), fmt.Sprint("the network's VLAN ", t.First))
				c.claim(at, fmt.Sprintf("the network's VLAN %d on %s", t.First, link), fmt.Sprint("the VID ", t.Network))
			}
		}
		all = append(all, run)
	}
	return all
}
