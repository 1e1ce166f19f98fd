package pim

import (
	"iter"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A Memo is what the next daemon needs of the published state, to go on from where
// this one was (restore.go). Its parts are stored, so their JSON must stay readable.
type Memo struct {
	Global     GlobalMemo
	Interfaces map[string]InterfaceMemo
	Routes     iter.Seq2[inet.Channel, *RouteMemo]
	LHRs       map[LHRKey]LHRMemo
}

// GlobalMemo is what BSRs have told.
type GlobalMemo struct {
	BSR      netip.Addr `json:"bsr,omitzero"`
	Priority uint8      `json:"priority,omitzero"`
	Mappings []Mapping  `json:"mappings,omitzero"`
}

// Memo leaves out what the settings say.
func (s *GlobalState) Memo() GlobalMemo {
	m := GlobalMemo{BSR: s.BSR, Priority: s.BSRPriority}
	for _, mapping := range s.Mappings {
		if !mapping.Static {
			m.Mappings = append(m.Mappings, mapping)
		}
	}
	return m
}

// InterfaceMemo is who is on a link.
type InterfaceMemo struct {
	Addr         netip.Addr     `json:"address,omitzero"`
	DR           netip.Addr     `json:"dr,omitzero"`
	Elected      bool           `json:"elected,omitzero"`
	GenerationID uint32         `json:"generation"`
	Neighbors    []NeighborMemo `json:"neighbors,omitzero"`
	Forwarders   []Forwarder    `json:"forwarders,omitzero"`
}

// NeighborMemo has a neighbour's latest Hello, as on the wire.
type NeighborMemo struct {
	Addr  netip.Addr     `json:"address"`
	Since engine.Instant `json:"since"`
	Hello []byte         `json:"hello"`
}

// Memo is the same until a neighbour says something new.
func (s *InterfaceState) Memo() InterfaceMemo {
	m := InterfaceMemo{Addr: s.Addr, DR: s.DR, Elected: s.DRReason == Elected, GenerationID: s.GenerationID, Forwarders: s.Forwarders}
	for _, n := range s.Neighbors {
		m.Neighbors = append(m.Neighbors, NeighborMemo{Addr: n.Addr, Since: n.Since, Hello: wire.Encode(n.Addr, n.Hello).Payload})
	}
	return m
}

// RouteMemo is a route, less what listeners want of it.
type RouteMemo struct {
	Since      engine.Instant `json:"since"`
	Incoming   string         `json:"in,omitzero"`
	Joined     netip.Addr     `json:"joined,omitzero"`
	Shared     bool           `json:"shared,omitzero"`
	Heard      bool           `json:"heard,omitzero"`
	Keepalive  bool           `json:"keepalive,omitzero"`
	Suppressed bool           `json:"suppressed,omitzero"` // its Registers
	Branches   []BranchMemo   `json:"branches,omitzero"`
	Joiners    []Joiner       `json:"joiners,omitzero"`
}

// BranchMemo is what neighbours have said of a route on a link.
type BranchMemo struct {
	Interface string     `json:"name"`
	Joined    bool       `json:"joined,omitzero"`
	Pruned    bool       `json:"pruned,omitzero"`
	Starved   bool       `json:"starved,omitzero"`
	Winner    netip.Addr `json:"winner,omitzero"`
}

// A Joiner is what one neighbour's Join said, besides its LHRs.
type Joiner struct {
	Neighbor

	Needs      qos.Request `json:"needs,omitzero"`
	Station    netip.Addr  `json:"station,omitzero"`
	Plain      bool        `json:"plain,omitzero"`
	Incomplete bool        `json:"incomplete,omitzero"`
}

// memo leaves out a handover, which begins again.
func (s *RouteState) memo() RouteMemo {
	m := RouteMemo{
		Since: s.Since, Incoming: s.Incoming, Shared: s.Shared, Heard: s.Heard, Keepalive: s.Keepalive,
		Suppressed: s.Register >= Probing, Joiners: s.Joiners,
	}
	if s.Upstream == Joined {
		m.Joined = s.Neighbor
	}
	for _, b := range s.Branches {
		branch := BranchMemo{Interface: b.Interface, Joined: b.JoinedItself, Pruned: b.Pruned, Starved: b.Starved, Winner: b.AssertWinner}
		if branch != (BranchMemo{Interface: b.Interface}) {
			m.Branches = append(m.Branches, branch)
		}
	}
	return m
}

// LHRMemo is a last-hop router.
type LHRMemo struct {
	Via       Neighbor       `json:"via,omitzero"`
	Since     engine.Instant `json:"since"`
	Important bool           `json:"important,omitzero"`
}

// Memo is all of it.
func (s *LHRState) Memo() LHRMemo { return LHRMemo(*s) }
