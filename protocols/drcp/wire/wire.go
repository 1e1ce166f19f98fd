// Package wire is the codec for DRCP, in the framing of IEEE 802.1AX-2014, with
// Coppice's own TLV. It handles what follows the EtherType of a frame. docs/portals.md
// has the layout.
package wire

import "github.com/coppice-net/coppice/protocols/lag"

// EtherType is DRCP's.
const EtherType = 0x8952

// Destination returns the group address, which no two-port relay stops.
func Destination() lag.MAC { return lag.MAC{0x01, 0x80, 0xc2, 0, 0, 0x03} }

// A Message is a [PDU] or a [Copy].
type Message interface {
	Encode() []byte
}

// A PDU is a DRCPDU.
type PDU struct {
	Portal lag.System
	Settings

	OperKey               uint16
	ShortTimeout, Expired bool
	InSync                bool
	// InForce is a digest of the settings by which the sender forwards, which during an
	// edit are not yet those that it announces. It is zero if the sender does not say.
	InForce uint64
	// Home is the sender. Neighbor is the receiver as the sender knows it, in the
	// standard's fields only. Other is the sender's other neighbour. A zero Key
	// means that one is absent.
	Home, Neighbor, Other System
}

// Settings is what the two ends of an IPL must agree on.
type Settings struct {
	Number, NeighborNumber          uint8
	ThreeSystems, LoopBreak         bool
	Systems                         uint8 // as configured, or zero
	PortAlgorithm, GatewayAlgorithm lag.Algorithm
	PortDigest, GatewayDigest       lag.Digest
	ServiceDigest                   lag.Digest
	Method                          lag.Method
	IPLDigest, NetworkDigest        lag.Digest
}

// A System is the state of one system of the portal.
type System struct {
	lag.AggregatorState

	Key     uint16 // administrative, with the system's number in the top two bits
	Gateway bool

	// Version changes whenever any field but View does. It is zero without Coppice's TLV.
	Version uint32
	// View is the version of each system that this one acts on, by number less one.
	View      [3]uint32
	Hears     uint8 // a bit for each neighbour, by number
	LoopBreak uint8 // the neighbour beyond the loop-break link, or zero
	Blocked   bool  // a link that is shared by time is out of the network's topology
	// TakeoverPending is set while a system that this one has lost may not know that yet.
	TakeoverPending bool
	// Mismatched is set while it tolerates a neighbour whose settings differ.
	Mismatched bool
}

// Number returns the system's number.
func (s System) Number() uint8 { return uint8(s.Key >> 14) }

// A Copy is an IGMP or MLD packet that one gateway heard, for the others.
type Copy struct {
	Portal lag.MAC
	Hops   uint8 // IPLs crossed before this one
	VID    uint16
	Packet []byte
}

const (
	subtypeDRCP, subtypeCopy = 1, 0xc0
	version                  = 1

	// ieeeOUI is the start of a sharing method's number.
	ieeeOUI = 0x0080c200
	// coppiceID starts our own TLV: a locally administered identifier, and the subtype.
	coppiceID = "\x0aCpcoppice"
)

// The types of TLV.
const (
	terminator       = 0
	portalTLV        = 1
	configurationTLV = 2
	stateTLV         = 3
	homeTLV          = 4
	neighborTLV      = 5
	otherTLV         = 6
	methodTLV        = 16
	encapsulationTLV = 17
	organizationTLV  = 18
)

// lengthBits is the width of a TLV's length. The type fills the rest of two octets.
const lengthBits = 10
