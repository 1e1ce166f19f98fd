// Package lag holds the types of link aggregation (IEEE 802.1AX) that LACP, DRCP and the
// dataplane share.
//
// An [Algorithm] puts each frame in one of 4,096 conversations. A conversation has one
// port, which is the member link that carries it. In a portal, where up to three systems
// act as one, it also has one gateway, which is the system that passes it to the rest of
// the network. The systems are joined by intra-portal links (IPLs), whose ends are
// intra-portal ports (IPPs). [Tables] tells a dataplane in which [Direction] each
// conversation's port and gateway lie.
package lag

import (
	"cmp"
	"fmt"
	"net"
	"slices"
)

// A MAC is an Ethernet address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// A System is a system identifier. The lower of two has the higher priority.
type System struct {
	Priority uint16
	MAC      MAC
}

// Compare orders identifiers as numbers.
func (s System) Compare(t System) int {
	return cmp.Or(cmp.Compare(s.Priority, t.Priority), slices.Compare(s.MAC[:], t.MAC[:]))
}

// A Partner is the far end of an aggregation. The zero Partner is none.
type Partner struct {
	System System
	Key    uint16
}

// Compare puts the lowest key first.
func (p Partner) Compare(q Partner) int {
	return cmp.Or(cmp.Compare(p.Key, q.Key), p.System.Compare(q.System))
}

func (p Partner) String() string { return fmt.Sprintf("%v with key %d", p.System.MAC, p.Key) }

// A PortID is a port identifier.
type PortID struct {
	Priority, Number uint16
}

// A Port is a member that carries frames. Lists of conversations name it by Link.
type Port struct {
	PortID

	Link uint16
}

// AggregatorState is what one system's LACP reports to its portal.
type AggregatorState struct {
	Ports      []Port  // those that distribute
	Partner    Partner // zero unless it is in sync
	Candidates uint8   // how many ports lead to the chosen partner
	Heard      bool    // some port hears LACP
	Fallback   bool    // some port is ready to forward without LACP
}

// Equal reports whether two states are the same.
func (s AggregatorState) Equal(t AggregatorState) bool {
	return slices.Equal(s.Ports, t.Ports) && s.Partner == t.Partner && s.Candidates == t.Candidates && s.Heard == t.Heard && s.Fallback == t.Fallback
}

// A Directive is what a portal requires of one system's LACP.
type Directive struct {
	Key        uint16  // the operational key
	Partner    Partner // the lowest in the portal
	Candidates int     // how many the other systems have

	Forming     bool // send no LACPDU yet, since the key is not known
	Withhold    bool // stay out of sync
	Settling    bool // attach no further port, since its frames might find no gateway
	Isolated    bool // no neighbour is heard: the PSI bit
	MayFallBack bool // this is the one system that may forward without LACP

	Distributing bool // a link of another system distributes

	// LowestOfSplit is set if the portal had no lower system when it last worked.
	LowestOfSplit bool
	// PartnerKeyBeforeSplit is zero if it is not known.
	PartnerKeyBeforeSplit uint16
}

// A Frame is a PDU to send on an interface.
type Frame struct {
	Interface string
	EtherType uint16
	To        MAC
	Payload   []byte
}
