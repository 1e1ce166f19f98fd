package state

import (
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/inet"
)

type autoRPTables struct {
	global                  *rowTable[struct{}, autorp.GlobalState]
	announcements, mappings *rowTable[autorp.Key, autorp.EntryState]
}

func (s *instance) addAutoRP() {
	at := s.name.PIMPath().To("global/auto-rp")
	entries := func(each string, render func(*tree.Node, autorp.Key, *autorp.EntryState, bool)) *rowTable[autorp.Key, autorp.EntryState] {
		return add(s, rowTable[autorp.Key, autorp.EntryState]{
			schema:  at.To(each).Schema(),
			compare: autorp.Key.Compare,
			path:    func(k autorp.Key) tree.Path { return at.To(each, k.Groups.String(), k.Router.String()) },
			render:  render,
		})
	}
	s.pim.autoRP = autoRPTables{
		global:        add(s, single(at, renderAutoRP)),
		announcements: entries("announcements/announcement", s.renderAnnouncement),
		mappings:      entries("mappings/mapping", s.renderAutoRPMapping),
	}
}

func (t *autoRPTables) publish(out control.AutoRPOutput) {
	if out.Global != nil {
		t.global.set(struct{}{}, out.Global)
	}
	for _, c := range out.Entries {
		either(c.Key.Type == wire.Announcement, t.announcements, t.mappings).set(c.Key, c.State)
	}
}

func (s *instance) renderAnnouncement(n *tree.Node, _ autorp.Key, e *autorp.EntryState, _ bool) {
	n.Write(&gen.NetworkInstance_Protocol_Pim_Global_AutoRp_Announcement{
		Groups: new(e.Groups.String()), Address: addr(e.RP), Negative: &e.Negative, Interface: optional(e.Interface), Expires: s.wallTime(e.Expires),
	})
}

func (s *instance) renderAutoRPMapping(n *tree.Node, _ autorp.Key, e *autorp.EntryState, _ bool) {
	n.Write(&gen.NetworkInstance_Protocol_Pim_Global_AutoRp_Mapping{
		Groups: new(e.Groups.String()), Agent: addr(e.Sender), Address: addr(e.RP), Negative: &e.Negative,
		Interface: optional(e.Interface), Expires: s.wallTime(e.Expires),
	})
}

func renderAutoRP(n *tree.Node, g *autorp.GlobalState, _ bool) {
	d := &g.Drops
	out := &gen.NetworkInstance_Protocol_Pim_Global_AutoRp{
		Counters: &gen.NetworkInstance_Protocol_Pim_Global_AutoRp_Counters{
			AnnouncementsSent: &g.Sent.Announcements, AnnouncementsReceived: &g.Received.Announcements,
			MappingsSent: &g.Sent.Mappings, MappingsReceived: &g.Received.Mappings, Relayed: &g.Relayed, RpfFailed: &g.RPFFailed,
		},
		Drops: &gen.NetworkInstance_Protocol_Pim_Global_AutoRp_Drops{
			Malformed: &d[inet.DropMalformed], Checksum: &d[inet.DropChecksum], Source: badSenders(d), Unsupported: &d[inet.DropUnsupported],
			Destination: &d[inet.DropDestination], NotNeighbor: &d[inet.DropNotNeighbor],
			BadAddress: &d[inet.DropBadAddress], Filtered: &d[inet.DropFiltered], Limit: &d[inet.DropLimit],
		},
	}
	out.GetOrCreateListener().Active = &g.Enabled
	out.GetOrCreateCandidateRp().Active = &g.IsCandidate
	out.GetOrCreateMappingAgent().Active = &g.IsAgent
	n.Write(out)
}
