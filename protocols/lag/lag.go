// Package lag is what LACP, DRCP and the dataplane have in common: the names of
// systems and ports, conversations, and the tables that say where each one goes.
package lag

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"slices"

	"github.com/coppice-net/coppice/protocols/internal/octets"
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

// Append appends the wire form.
func (s System) Append(b []byte) []byte { return append(Append16(b, s.Priority), s.MAC[:]...) }

// ReadSystem reads that.
func ReadSystem(r *octets.Reader) (s System) {
	s.Priority = r.Uint16()
	copy(s.MAC[:], r.Bytes(len(s.MAC)))
	return s
}

// Append16 appends numbers of two octets.
func Append16(b []byte, values ...uint16) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint16(b, v)
	}
	return b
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

// A Share is what one system's aggregator brings to a portal.
type Share struct {
	Ports      []Port  // that distribute
	Partner    Partner // if it is in sync
	Candidates uint8   // ports that could distribute
	Heard      bool    // some port hears LACP
	Fallback   bool    // some port is ready to do without
}

// Equal reports whether two shares are the same.
func (s Share) Equal(t Share) bool {
	return slices.Equal(s.Ports, t.Ports) && s.Partner == t.Partner && s.Candidates == t.Candidates && s.Heard == t.Heard && s.Fallback == t.Fallback
}

// A Verdict is what a portal requires of one system's aggregator.
type Verdict struct {
	Key        uint16  // the operational key
	Partner    Partner // the lowest in the portal
	Candidates int     // in the other systems

	Forming     bool // say nothing yet, since the key is not known
	Withhold    bool // stay out of sync
	Settling    bool // attach no further port, since its frames might find no way
	Isolated    bool // no neighbour is heard
	MayFallBack bool
}

// A Frame is a PDU to send on an interface.
type Frame struct {
	Interface string
	EtherType uint16
	To        MAC
	Payload   []byte
}
