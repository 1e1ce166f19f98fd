package pim

import (
	"iter"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A Memo is what [Engine.Restore] needs to go on from where an earlier engine was. Its
// parts are stored as JSON, which every later release must be able to read.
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

// Memo returns what a restart needs. It leaves out what the settings and Auto-RP say.
func (s *GlobalState) Memo() GlobalMemo {
	m := GlobalMemo{BSR: s.BSR, Priority: s.BSRPriority}
	for _, mapping := range s.Mappings {
		if !mapping.Static && !mapping.AutoRP {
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

// Memo returns what a restart needs. That is the same until a neighbour says something new.
func (s *InterfaceState) Memo() InterfaceMemo {
	m := InterfaceMemo{Addr: s.Addr, DR: s.DR, Elected: s.DRReason == Elected, GenerationID: s.GenerationID, Forwarders: s.Forwarders}
	for _, n := range s.Neighbors {
		m.Neighbors = append(m.Neighbors, NeighborMemo{Addr: n.Addr, Since: n.Since, Hello: wire.Encode(n.Addr, n.Hello).Payload})
	}
	return m
}

// RouteMemo is a route, less what listeners want of it. It leaves out a switchover, which
// begins again.
type RouteMemo struct {
	Since      engine.Instant `json:"since"`
	Incoming   string         `json:"in,omitzero"`
	Joined     netip.Addr     `json:"joined,omitzero"` // the upstream neighbour
	SharedTree bool           `json:"shared,omitzero"` // the SPT bit is clear
	Active     bool           `json:"heard,omitzero"`  // its source is sending
	Keepalive  bool           `json:"keepalive,omitzero"`
	Suppressed bool           `json:"suppressed,omitzero"` // its Registers
	// RegisteredBy is the router from which the RP has accepted the source.
	RegisteredBy netip.Addr       `json:"registered-by,omitzero"`
	Registered   bool             `json:"registered,omitzero"` // with us, as the RP
	Downstream   []DownstreamMemo `json:"branches,omitzero"`
	Adjacencies  []AdjacencyMemo  `json:"joiners,omitzero"`
}

// DownstreamMemo is what neighbours have said of a route on a link.
type DownstreamMemo struct {
	Interface string     `json:"name"`
	Joined    bool       `json:"joined,omitzero"`
	Pruned    bool       `json:"pruned,omitzero"`
	Starved   bool       `json:"starved,omitzero"` // of the bandwidth that it was asked for
	Winner    netip.Addr `json:"winner,omitzero"`  // of an Assert

	Armed       bool `json:"armed,omitzero"`      // the standby has seen the forwarder's copies
	TakenOver   bool `json:"taken-over,omitzero"` // by us, as the standby
	HandingOver bool `json:"handing-over,omitzero"`
}

// AdjacencyMemo is what one neighbour's Join said, besides its LHRs.
type AdjacencyMemo struct {
	Neighbor

	Needs      qos.Request `json:"needs,omitzero"`
	Station    netip.Addr  `json:"station,omitzero"`
	Plain      bool        `json:"plain,omitzero"` // it sends no list of LHRs
	Incomplete bool        `json:"incomplete,omitzero"`
}

// LHRMemo is a last-hop router.
type LHRMemo struct {
	Via       Neighbor       `json:"via,omitzero"`
	Since     engine.Instant `json:"since"`
	Important bool           `json:"important,omitzero"`
}

// Memo returns what a restart needs.
func (s *LHRState) Memo() LHRMemo { return LHRMemo(*s) }
