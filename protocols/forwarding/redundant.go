package forwarding

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A RedundantStream comes as two channels of one family, which are its legs. The dataplane
// makes one stream of them, and forwards that by the first leg's entry, with its addresses
// and ports. The spare's own entry serves only those who have asked for the spare.
type RedundantStream struct {
	First, Spare inet.Channel
	// SpareInterface and SpareNeighbor, if set, say where to join the spare.
	SpareInterface string
	SpareNeighbor  netip.Addr
	// Port and SparePort are the legs' UDP destination ports. Zero has the dataplane learn one.
	Port, SparePort uint16

	Mode RedundancyMode

	// These are for the two merging modes.

	// MaxSkew is how far one leg may lag the other, and so how long a packet may wait.
	MaxSkew time.Duration
	// Immediate forwards each first copy at once, in order or not.
	Immediate bool
	// Sequence is the number that a [SequenceMerge] goes by. It grows by one with each packet,
	// unless the packets have a Count of their messages.
	Sequence, Count Field

	// These are for [Failover].

	// Silence is how long the forwarded leg may bring nothing.
	Silence time.Duration
	// RevertAfter is how long the first leg must be back before it is forwarded again. Zero means never.
	RevertAfter time.Duration
}

// RedundancyMode says how two legs become one stream.
type RedundancyMode uint8

// The modes.
const (
	// RTPMerge is SMPTE ST 2022-7: the first copy of each RTP sequence number is forwarded, in order.
	RTPMerge RedundancyMode = iota
	// SequenceMerge does the same by a number at a set place.
	SequenceMerge
	// Failover forwards one leg at a time.
	Failover
)

// A Field is an unsigned number in a UDP payload. It is absent if its length is zero.
type Field struct {
	Offset       uint16
	Length       uint8 // in octets, up to 8
	LittleEndian bool
}

// A Leg is one of a redundant stream's two channels.
type Leg uint8

// The legs.
const (
	FirstLeg Leg = iota
	SpareLeg
	Legs // how many there are
)

func (l Leg) String() string { return [...]string{"first", "spare"}[l] }

// Channel returns that of a leg.
func (s *RedundantStream) Channel(leg Leg) inet.Channel {
	if leg == SpareLeg {
		return s.Spare
	}
	return s.First
}
