package state

import (
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

func (s *Store) addLACP() {
	const entries = "lacp/interfaces/interface"
	s.system.lacp = add(s, rowTable[string, link]{
		schema:  tree.At(entries).Schema(),
		compare: strings.Compare,
		path:    func(name string) tree.Path { return tree.At(entries, name) },
		render:  s.renderLACP,
	})
}

var (
	receives = [...]gen.E_Member_Receive{
		lacp.PortDisabled: gen.Member_Receive_PORT_DISABLED, lacp.Expired: gen.Member_Receive_EXPIRED,
		lacp.Defaulted: gen.Member_Receive_DEFAULTED, lacp.Current: gen.Member_Receive_CURRENT,
	}
	muxes = [...]gen.E_Member_Mux{
		lacp.Detached: gen.Member_Mux_DETACHED, lacp.Waiting: gen.Member_Mux_WAITING, lacp.Attached: gen.Member_Mux_ATTACHED,
		lacp.Collecting: gen.Member_Mux_COLLECTING, lacp.Distributing: gen.Member_Mux_DISTRIBUTING,
	}
)

func (s *Store) renderLACP(n *tree.Node, name string, l *link, _ bool) {
	if l.lacp != nil {
		n.Merge(l.lacp)
	}
	out := &gen.Lacp_Interface{Name: &name}
	if a := l.aggregate; l.speaksLACP() {
		out.SystemIdMac = new(a.System.MAC.String())
		out.SystemPriority = &a.System.Priority
		out.Key = &a.Key
		for _, p := range a.Ports {
			*out.GetOrCreateMember(p.Name) = s.member(p)
		}
	}
	n.Mirror().Write(out)
}

func (s *Store) member(p lacp.PortState) gen.Lacp_Interface_Member {
	has := p.Actor.State.Has
	m := gen.Lacp_Interface_Member{
		Interface: &p.Name, SystemId: new(p.Actor.System.MAC.String()), OperKey: &p.Actor.Key, PortNum: &p.Actor.Port.Number, PortPriority: &p.Actor.Port.Priority,
		Activity:        either(has(wire.Active), gen.Member_Activity_ACTIVE, gen.Member_Activity_PASSIVE),
		Timeout:         either(has(wire.ShortTimeout), gen.Member_Timeout_SHORT, gen.Member_Timeout_LONG),
		Synchronization: either(has(wire.InSync), gen.Member_Synchronization_IN_SYNC, gen.Member_Synchronization_OUT_SYNC),
		Aggregatable:    new(has(wire.Aggregatable)), Collecting: new(has(wire.Collecting)), Distributing: new(has(wire.Distributing)),
		Receive: receives[p.Receive], Mux: muxes[p.Mux], LastChange: s.wallTime(p.Since), ActorChurn: &p.ActorChurn, PartnerChurn: &p.PartnerChurn,
		Counters: &gen.Lacp_Interface_Member_Counters{
			LacpInPkts: &p.Received, LacpOutPkts: &p.Sent, LacpRxErrors: &p.Illegal, LacpTxErrors: &p.SendFailed, LacpUnknownErrors: &p.Unknown,
			LacpErrors: new(p.Illegal + p.SendFailed + p.Unknown), LacpTimeoutTransitions: &p.Timeouts, MarkersAnswered: &p.Markers,
		},
	}
	if partner := p.Partner; p.PartnerVersion != 0 {
		m.PartnerId = new(partner.System.MAC.String())
		m.PartnerKey = &partner.Key
		m.PartnerPortNum = &partner.Port.Number
		m.PartnerPortPriority = &partner.Port.Priority
		m.PartnerVersion = &p.PartnerVersion
		m.PartnerIsolated = &p.PartnerIsolated
		m.MasksAgree = &p.MasksAgree
		m.Disagreement = optional(p.Disagreement)
	}
	return m
}
