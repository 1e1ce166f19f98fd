// Package wire is the codec for LACP, versions 1 and 2, and for the Marker
// protocol (IEEE 802.1AX). It handles what follows the EtherType of a frame.
package wire

import "github.com/coppice-net/coppice/protocols/lag"

// EtherType is that of the slow protocols.
const EtherType = 0x8809

// Destination returns their group address.
func Destination() lag.MAC { return lag.MAC{0x01, 0x80, 0xc2, 0, 0, 0x02} }

// State is a port's state.
type State uint8

// The bits of a state.
const (
	Active State = 1 << iota
	ShortTimeout
	Aggregatable
	InSync
	Collecting
	Distributing
	Defaulted
	Expired
)

// Has reports whether all of some bits are set.
func (s State) Has(bits State) bool { return s&bits == bits }

// With returns the state with some bits set or cleared.
func (s State) With(bits State, set bool) State {
	if set {
		return s | bits
	}
	return s &^ bits
}

// Info describes one end of a link.
type Info struct {
	System lag.System
	Key    uint16
	Port   lag.PortID
	State  State
}

// A Message is a [PDU] or a [Marker].
type Message interface {
	Encode() []byte
}

// A PDU is an LACPDU. Its Actor is the sender.
type PDU struct {
	Version        uint8
	Actor, Partner Info
	CollectorDelay uint16

	// From version 2 on. A zero Algorithm means that its TLVs are absent.
	Conversations
	Long    bool // it has a mask
	Carried Carried
}

// Conversations is how a system gives frames to links.
type Conversations struct {
	Algorithm      lag.Algorithm
	Link           uint16
	Lists, Mapping lag.Digest
}

// Carried is the Port Conversation Mask TLVs of a Long LACPDU.
type Carried struct {
	Agreed       bool // ActPar_Sync
	Isolated     bool // PSI
	DiscardWrong bool
	Mask         lag.Mask
}

// A Marker is a Marker PDU or its response.
type Marker struct {
	Response    bool
	Port        uint16
	System      lag.MAC
	Transaction uint32
}

const (
	subtypeLACP, subtypeMarker = 1, 2

	// A Marker PDU has one TLV, of either type.
	markerRequestTLV, markerResponseTLV = 1, 2
	markerTLVLen                        = 16

	minLen       = 110
	tlvHeaderLen = 2

	// A mask is too long for one TLV.
	maskParts   = 4
	maskPartLen = len(lag.Mask{}) / maskParts
)

// The types of TLV.
const (
	terminator = iota
	actorTLV
	partnerTLV
	collectorTLV
	algorithmTLV
	digestTLV
	maskTLV    // and the next three
	mappingTLV = maskTLV + maskParts
)

var valueLen = [...]int{
	actorTLV:     18,
	partnerTLV:   18,
	collectorTLV: 14,
	algorithmTLV: 4,
	digestTLV:    18,
	maskTLV:      1 + maskPartLen, // it starts with the flags
	maskTLV + 1:  maskPartLen,
	maskTLV + 2:  maskPartLen,
	maskTLV + 3:  maskPartLen,
	mappingTLV:   16,
}
