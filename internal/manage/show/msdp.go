package show

import (
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// What [MSDPPeers] and [ActiveSources] need.
const (
	MSDPPeersPath     = "PIM/global/msdp/peers"
	ActiveSourcesPath = "PIM/global/msdp/sa-cache"
)

// MSDP returns as much of that container as a tree has.
func MSDP(root *tree.Node) *gen.NetworkInstance_Protocol_Pim_Global_Msdp {
	var model gen.NetworkInstance_Protocol_Pim_Global_Msdp
	Find(root, "PIM/global/msdp").Read(&model)
	return &model
}

// An MSDPPeer is a peering.
type MSDPPeer struct {
	Peer      netip.Addr `json:"peer"`
	Local     netip.Addr `json:"local"`
	State     string     `json:"state"`
	Since     time.Time  `json:"since,omitzero"`
	MeshGroup string     `json:"mesh-group,omitzero"`
	MD5       bool       `json:"md5"`
	Entries   uint32     `json:"entries"`
	Limit     uint32     `json:"limit"`
	// These count entries that it has sent in vain.
	FailedRPF uint64 `json:"failed-rpf"`
	Filtered  uint64 `json:"filtered"`
	OverLimit uint64 `json:"over-limit"`
	LastError string `json:"last-error,omitzero"`
}

// MSDPPeers returns them in the order of their addresses.
func MSDPPeers(root *tree.Node) (rows []MSDPPeer) {
	for address, p := range MSDP(root).Peer {
		drops := p.GetDrops()
		row := MSDPPeer{
			Peer: addr(address), Local: addr(p.GetLocalAddress()), State: enum(p.SessionState), Since: wallTime(p.GetSince()),
			MeshGroup: p.GetMeshGroup(), MD5: p.Password != nil, Entries: p.GetSaCount(), Limit: p.GetSaLimit(),
			FailedRPF: drops.GetPeerRpf(), Filtered: drops.GetFiltered(), OverLimit: drops.GetLimit(), LastError: p.GetLastError(),
		}
		if row.State == "" { // PIM is not enabled
			row.State = gen.Peer_SessionState_DISABLED.String()
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b MSDPPeer) int { return a.Peer.Compare(b.Peer) })
	return rows
}

// Cells implements [Row].
func (p MSDPPeer) Cells() []string {
	count := func(n uint64) string { return strconv.FormatUint(n, 10) }
	return []string{
		p.Peer.String(), addrCell(p.Local), p.State, distance(p.Since), p.MeshGroup, Either(p.MD5, "yes", ""),
		count(uint64(p.Entries)), count(p.FailedRPF), count(p.Filtered), count(p.OverLimit), p.LastError,
	}
}

// An ActiveSource is an entry of MSDP's cache.
type ActiveSource struct {
	Channel

	RP         netip.Addr `json:"rp"`
	Peer       netip.Addr `json:"peer,omitzero"`
	AcceptedBy string     `json:"accepted-by"`
	Since      time.Time  `json:"since"`
}

// ActiveSources returns them in the order of their channels.
func ActiveSources(root *tree.Node) (rows []ActiveSource) {
	for key, e := range MSDP(root).Entry {
		rows = append(rows, ActiveSource{
			Channel: Channel{Source: addr(key.Source), Group: addr(key.Group)},
			RP:      addr(e.GetRp()), Peer: addr(e.GetPeer()), AcceptedBy: enum(e.AcceptedBy), Since: wallTime(e.GetSince()),
		})
	}
	slices.SortFunc(rows, func(a, b ActiveSource) int { return inet.Channel(a.Channel).Compare(inet.Channel(b.Channel)) })
	return rows
}

// Cells implements [Row].
func (s ActiveSource) Cells() []string {
	return []string{s.Source.String(), s.Group.String(), s.RP.String(), addrCell(s.Peer), s.AcceptedBy, distance(s.Since)}
}
