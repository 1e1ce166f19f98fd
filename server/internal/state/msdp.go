package state

import (
	"net/netip"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
)

type msdpTables struct {
	peers   *rowTable[netip.Addr, msdp.PeerState]
	entries *rowTable[inet.Channel, msdp.EntryState]
}

func (s *instance) addMSDP() {
	const peers, entries = "peers/peer", "sa-cache/entry"
	at := s.name.MSDPPath()
	s.pim.msdp.peers = add(s, rowTable[netip.Addr, msdp.PeerState]{
		schema:  at.To(peers).Schema(),
		compare: netip.Addr.Compare,
		path:    func(a netip.Addr) tree.Path { return at.To(peers, a.String()) },
		render:  func(n *tree.Node, _ netip.Addr, p *msdp.PeerState, _ bool) { n.Write(s.msdpPeer(p)) },
		shared:  true,
	})
	s.pim.msdp.entries = add(s, rowTable[inet.Channel, msdp.EntryState]{
		schema:  at.To(entries).Schema(),
		compare: inet.Channel.Compare,
		move:    table.ChannelKeys().Move,
		path:    func(c inet.Channel) tree.Path { return at.To(entries, c.Group.String(), c.Source.String()) },
		key:     channelAt,
		render: func(n *tree.Node, c inet.Channel, e *msdp.EntryState, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_Msdp_Entry{
				Group: addr(c.Group), Source: addr(c.Source), Rp: addr(e.RP), Peer: addr(e.Peer), AcceptedBy: msdpRules[e.Rule], Since: s.wallTime(e.Since),
			})
		},
	})
}

// channelAt returns the key of a row whose list has the keys group and source.
func channelAt(p tree.Path) inet.Channel {
	keys := p[len(p)-1].Keys()
	return inet.Channel{Group: parseAddr(keys[0]), Source: parseAddr(keys[1])}
}

func (t msdpTables) publish(out *msdp.Output) {
	setAll(t.peers, out.Peers)
	setAll(t.entries, out.Entries)
}

func (s *instance) msdpPeer(p *msdp.PeerState) *gen.NetworkInstance_Protocol_Pim_Global_Msdp_Peer {
	return &gen.NetworkInstance_Protocol_Pim_Global_Msdp_Peer{
		SessionState: msdpStates[p.State],
		Since:        s.wallTime(p.Since),
		LastError:    optional(p.LastError),
		SaCount:      new(uint32(p.Entries)),
		Counters: &gen.NetworkInstance_Protocol_Pim_Global_Msdp_Peer_Counters{
			Sessions:    &p.Sessions,
			EntriesSent: &p.Sent.Entries, EntriesReceived: &p.Received.Entries,
			PacketsSent: &p.Sent.Packets, PacketsReceived: &p.Received.Packets,
			KeepalivesSent: &p.Sent.KeepAlives, KeepalivesReceived: &p.Received.KeepAlives,
		},
		Drops: &gen.NetworkInstance_Protocol_Pim_Global_Msdp_Peer_Drops{
			PeerRpf: &p.Drops.PeerRPF, Filtered: &p.Drops.Filtered, Limit: &p.Drops.Limit, BadAddress: &p.Drops.BadAddress,
			Malformed: &p.Drops.Malformed, Unsupported: &p.Drops.Unsupported,
		},
	}
}

var (
	msdpStates = [...]gen.E_Peer_SessionState{
		msdp.Disabled: gen.Peer_SessionState_DISABLED, msdp.Inactive: gen.Peer_SessionState_INACTIVE, msdp.Listen: gen.Peer_SessionState_LISTEN,
		msdp.Connecting: gen.Peer_SessionState_CONNECTING, msdp.Established: gen.Peer_SessionState_ESTABLISHED,
	}
	msdpRules = [...]gen.E_Entry_AcceptedBy{
		msdp.Originated: gen.Entry_AcceptedBy_ORIGINATED, msdp.MeshMember: gen.Entry_AcceptedBy_MESH_GROUP, msdp.OnlyPeer: gen.Entry_AcceptedBy_ONLY_PEER,
		msdp.PeerIsRP: gen.Entry_AcceptedBy_PEER_IS_RP, msdp.PeerIsNextHop: gen.Entry_AcceptedBy_NEXT_HOP,
		msdp.StaticPeer: gen.Entry_AcceptedBy_STATIC_PEER, msdp.SameNextHop: gen.Entry_AcceptedBy_SAME_NEXT_HOP,
	}
)
