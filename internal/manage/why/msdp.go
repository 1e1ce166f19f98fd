package why

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Why an RP has not learnt of a source by MSDP. It may also be [Filtered] or [AtLimit].
const (
	PeerDown Kind = "peer-down"
	PeerRPF  Kind = "peer-rpf"
)

func msdpPaths(c inet.Channel) []string {
	switch {
	case c.Group.Is6():
		return nil
	case c.IsAnySource():
		return []string{show.MSDPPeersPath}
	}
	return []string{show.MSDPPeersPath, fmt.Sprintf("%s/entry[group=%v][source=%v]", show.ActiveSourcesPath, c.Group, c.Source)}
}

// explainMSDP says what the cache knows of the source. At an RP that waits for it in vain, it says what may keep it out.
func (q *inquiry) explainMSDP() {
	model := show.MSDP(q.root)
	if q.channel.Group.Is6() || len(model.Peer) == 0 {
		return
	}
	entry := model.GetEntry(q.Group.String(), q.Source.String())
	switch {
	case entry.GetPeer() != "":
		q.say("MSDP has learnt of the source from the peer %s. Its RP is %s.", entry.GetPeer(), entry.GetRp())
	case entry != nil:
		q.say("This router is the source's RP, and announces it by MSDP as %s.", entry.GetRp())
	case q.route != nil && q.route.UpstreamState == gen.Route_UpstreamState_AT_RP && !isBidir(q.route) && q.isMissed():
		q.explainUnannounced(model)
		return
	default:
		return
	}
	rp, _ := netip.ParseAddr(entry.GetRp())
	for _, p := range show.MSDPPeers(q.root) {
		filter := model.GetPeer(p.Peer.String()).GetFilterOut()
		if !q.passes(filter) || !allows(filter.GetRps(), rp) {
			q.say("The filter-out of the MSDP peer %v keeps the source from that peer.", p.Peer)
		}
	}
}

func (q *inquiry) explainUnannounced(model *gen.NetworkInstance_Protocol_Pim_Global_Msdp) {
	if !q.channel.IsAnySource() {
		q.say("The source is not in MSDP's cache.")
	}
	for _, p := range show.MSDPPeers(q.root) {
		switch {
		case p.State == gen.Peer_SessionState_DISABLED.String():
			q.say("The MSDP peer %v is disabled.", p.Peer)
		case p.State != gen.Peer_SessionState_ESTABLISHED.String():
			q.blame(PeerDown, "", "The MSDP session with %v is down%s.", p.Peer, show.Either(p.LastError == "", "", ": "+p.LastError))
		case p.Filtered > 0 && !q.passes(model.GetPeer(p.Peer.String()).GetFilterIn()):
			q.blame(Filtered, "", "Entries have been refused from the MSDP peer %v, whose filter-in leaves this channel out.", p.Peer)
		case p.OverLimit > 0 && p.Entries >= p.Limit:
			q.blame(AtLimit, "", "Entries have been refused from the MSDP peer %v, which has its sa-limit of %d.", p.Peer, p.Limit)
		case p.FailedRPF > 0:
			// Some always fail where the peerings form a ring, so this is a cause only if none passes.
			q.blameIf(p.Entries == 0, PeerRPF, "", "%d entries from the MSDP peer %v have failed the peer-RPF check.", p.FailedRPF, p.Peer)
		}
	}
}

// msdpFilter is what the two generated types have in common.
type msdpFilter interface {
	GetGroups() string
	GetExceptGroups() string
	GetSources() string
	GetExceptSources() string
}

// passes judges only the group if the question names no source.
func (q *inquiry) passes(f msdpFilter) bool {
	selects := func(list, except string, a netip.Addr) bool {
		return allows(list, a) && (except == "" || !allows(except, a))
	}
	sourcePasses := q.channel.IsAnySource() || selects(f.GetSources(), f.GetExceptSources(), q.Source)
	return sourcePasses && selects(f.GetGroups(), f.GetExceptGroups(), q.Group)
}
