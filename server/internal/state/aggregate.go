package state

import (
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// renderAggregation fills the container aggregation, which holds its configuration.
func (s *Store) renderAggregation(n *tree.Node, a *aggregate.State, live bool) {
	out := &gen.Interface_Aggregation{LagType: gen.Aggregation_LagType_LACP, LagSpeed: &a.Speed, Discarding: &a.DiscardWrong, LinkDigest: new(a.LinkDigest.String())}
	if a.Static {
		out.LagType = gen.Aggregation_LagType_STATIC
	}
	out.Drops = &gen.Interface_Aggregation_Drops{NotCollecting: new(uint64), WrongConversation: new(uint64), NoGateway: new(uint64), NoPort: new(uint64), Ipl: new(uint64)}
	if live {
		d := a.Drops()
		out.Drops = &gen.Interface_Aggregation_Drops{NotCollecting: &d.NotCollecting, WrongConversation: &d.WrongConversation, NoGateway: &d.NoGateway, NoPort: &d.NoPort, Ipl: &d.IPL}
	}
	for _, p := range a.Ports {
		link := out.GetOrCreateLink(p.Name)
		link.Status = either(a.IsBackup(p), gen.Link_Status_BACKUP, linkStatus(p))
		link.LinkNumber = &p.Link
		link.Conversations = optional(p.Mask.String())
		out.Member = append(out.Member, p.Name)
	}
	if b := a.ActiveBackup; b != nil {
		out.ActiveBackup = &gen.Interface_Aggregation_ActiveBackup{
			ActiveMember: optional(b.Active), LastChange: s.wallTime(b.Since), RevertsAt: s.wallTime(b.RevertsAt), Failovers: &b.Failovers, Reverts: &b.Reverts,
		}
	}
	n.Mirror()
	if a.Portal != nil {
		out.Portal = portal(a.Portal)
	} else {
		n.Delete(tree.Selection{tree.At("interfaces/interface/aggregation/portal")[3:]})
	}
	n.Write(out)
}

func linkStatus(p lacp.PortState) gen.E_Link_Status {
	switch {
	case p.Receive == lacp.PortDisabled:
		return gen.Link_Status_DOWN
	case p.StoppedBySplit:
		return gen.Link_Status_STOPPED_BY_SPLIT
	case p.Selection == lacp.Selected && p.Mux == lacp.Distributing:
		return gen.Link_Status_DISTRIBUTING
	case p.Mux == lacp.Collecting:
		return gen.Link_Status_COLLECTING
	}
	return [...]gen.E_Link_Status{
		lacp.NoPartner: gen.Link_Status_NO_PARTNER, lacp.OtherPartner: gen.Link_Status_OTHER_PARTNER, lacp.LoopedBack: gen.Link_Status_LOOPED_BACK,
		lacp.TooFewLinks: gen.Link_Status_TOO_FEW_LINKS, lacp.PortalPrefersOther: gen.Link_Status_PORTAL_PREFERS_OTHER,
		lacp.Withheld: gen.Link_Status_WITHHELD, lacp.Selected: gen.Link_Status_WAITING, lacp.FallenBack: gen.Link_Status_FALLBACK,
	}[p.Selection]
}

var (
	portalStatuses = [...]gen.E_Portal_Status{
		drcp.Forming: gen.Portal_Status_FORMING, drcp.Formed: gen.Portal_Status_FORMED, drcp.Degraded: gen.Portal_Status_DEGRADED, drcp.Isolated: gen.Portal_Status_ISOLATED,
	}
	ippReceives = [...]gen.E_Ipp_Receive{
		drcp.Disabled: gen.Ipp_Receive_DISABLED, drcp.Expired: gen.Ipp_Receive_EXPIRED, drcp.Defaulted: gen.Ipp_Receive_DEFAULTED,
		drcp.Mismatched: gen.Ipp_Receive_MISMATCHED, drcp.Current: gen.Ipp_Receive_CURRENT,
	}
	ippUses = [...]gen.E_Ipp_Use{lag.Closed: gen.Ipp_Use_CLOSED, lag.Open: gen.Ipp_Use_IPL, lag.Network: gen.Ipp_Use_NETWORK, lag.NetworkAlone: gen.Ipp_Use_NETWORK}
)

func portal(p *drcp.State) *gen.Interface_Aggregation_Portal {
	out := &gen.Interface_Aggregation_Portal{
		Status: portalStatuses[p.Status], Agreed: &p.Agreed, OperKey: &p.Key, GatewayDigest: new(p.GatewayDigest.String()), Problems: p.Problems,
	}
	for _, s := range p.Systems {
		system := out.GetOrCreateSystem(s.Number)
		system.Via = optional(s.Via)
		system.Gateway = &s.Gateway
		system.Links = s.Links
		system.GatewayConversations = optional(s.Gateways.String())
		system.PortConversations = optional(s.Ports.String())
		if s.Partner != (lag.Partner{}) {
			system.PartnerId = new(s.Partner.System.MAC.String())
			system.PartnerKey = &s.Partner.Key
		}
	}
	for _, i := range p.IPPs {
		ipp := out.GetOrCreateIpp(i.Name)
		ipp.Receive = ippReceives[i.Receive]
		ipp.Use = ippUses[i.Use]
		ipp.Counters = &gen.Interface_Aggregation_Portal_Ipp_Counters{InPkts: &i.Received, OutPkts: &i.Sent, Illegal: &i.Illegal}
		for _, m := range i.Mismatches {
			mismatch := ipp.GetOrCreateMismatch(m.Field)
			mismatch.Ours = &m.Ours
			mismatch.Theirs = &m.Theirs
		}
	}
	return out
}
