package wire

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// A Block is what one router says: a Standard Response Block (§3.2.4, §3.2.5). An
// address that is zero on the wire is invalid here.
type Block struct {
	Arrival Timestamp

	// IPv4 names the interfaces by their addresses.
	Incoming, Outgoing netip.Addr
	// IPv6 names them by their indexes, and the router by an address.
	IncomingID, OutgoingID uint32
	Local                  netip.Addr
	// Upstream is the next router towards the source. IPv6 calls it the Remote Address.
	Upstream netip.Addr

	// Input and Output count all multicast on the two interfaces, and Packets the channel's.
	// Each may be [NoCount].
	Input, Output, Packets uint64

	Unicast   UnicastProtocol
	Multicast MulticastProtocol
	Threshold uint8 // the Fwd TTL, which IPv6 lacks
	// Aggregate is the S bit: Packets counts all the sources within SourceBits.
	Aggregate bool
	// SourceBits is the length of the route to the source, or [GroupState].
	SourceBits uint8
	Code       Code

	Augments []Augment
}

// NoCount stands for a count that a router cannot report.
const NoCount = math.MaxUint64

// GroupState is the [Block.SourceBits] of a router that forwards by its (*,G) state alone.
const GroupState = 0xff

// IPv4 keeps the S bit and the length in one octet.
const (
	ipv4SBit       = 0x80
	ipv4GroupState = 0x7f
)

// An Augment is an Augmented Response Block (§3.2.6).
type Augment struct {
	Type  uint16
	Value []byte // padded with zeros when it is encoded
}

const returnedBlocks = 1

// ReturnedBlocks makes the augment that [Message.Returned] reads.
func ReturnedBlocks(count int) Augment {
	return Augment{Type: returnedBlocks, Value: octets.Append16(nil, uint16(count))}
}

// A Timestamp is the middle 32 bits of NTP's. It wraps round after about 18 hours.
type Timestamp uint32

const ticksPerSecond = 1 << 16

// TimestampOf follows the formula of §3.2.4.
func TimestampOf(t time.Time) Timestamp {
	const from1900To1970 = 2208988800
	return Timestamp((t.Unix()+from1900To1970)*ticksPerSecond + int64(t.Nanosecond())*ticksPerSecond/int64(time.Second))
}

// Sub returns the time since another timestamp, which must be within nine hours.
func (t Timestamp) Sub(earlier Timestamp) time.Duration {
	return time.Duration(int32(t-earlier)) * time.Second / ticksPerSecond
}

// HasIncoming reports whether the block names an incoming interface.
func (b Block) HasIncoming() bool { return b.Incoming.IsValid() || b.IncomingID != 0 }

func (b Block) encode(f inet.Family) []byte {
	v := octets.Append32([]byte{0}, uint32(b.Arrival))
	addrs := []netip.Addr{b.Incoming, b.Outgoing, b.Upstream}
	if f == inet.IPv6 {
		v = octets.Append32(v, b.IncomingID, b.OutgoingID)
		addrs = []netip.Addr{b.Local, b.Upstream}
	}
	for _, a := range addrs {
		v = inet.AppendAddrs(v, cmp.Or(a, f.Zero()))
	}
	for _, count := range []uint64{b.Input, b.Output, b.Packets} {
		v = binary.BigEndian.AppendUint64(v, count)
	}
	v = octets.Append16(v, uint16(b.Unicast), uint16(b.Multicast))
	if f == inet.IPv6 {
		return append(v, 0, octets.Flags(b.Aggregate), b.SourceBits, byte(b.Code))
	}
	mask := min(b.SourceBits, ipv4GroupState)
	if b.Aggregate {
		mask |= ipv4SBit
	}
	return append(v, b.Threshold, 0, mask, byte(b.Code))
}

func decodeBlock(f inet.Family, r *octets.Reader) (b Block) {
	r.Uint8() // must be zero
	b.Arrival = Timestamp(r.Uint32())
	if f == inet.IPv4 {
		b.Incoming = readAddr(f, r)
		b.Outgoing = readAddr(f, r)
	} else {
		b.IncomingID = r.Uint32()
		b.OutgoingID = r.Uint32()
		b.Local = readAddr(f, r)
	}
	b.Upstream = readAddr(f, r)
	for _, count := range []*uint64{&b.Input, &b.Output, &b.Packets} {
		*count = uint64(r.Uint32()) << 32
		*count |= uint64(r.Uint32())
	}
	b.Unicast = UnicastProtocol(r.Uint16())
	b.Multicast = MulticastProtocol(r.Uint16())
	threshold, flags, mask := r.Uint8(), r.Uint8(), r.Uint8()
	b.Code = Code(r.Uint8())
	if f == inet.IPv6 {
		b.Aggregate = octets.Flag(flags, 0)
		b.SourceBits = mask
		return b
	}
	b.Threshold = threshold
	b.Aggregate = mask&ipv4SBit != 0
	b.SourceBits = mask &^ ipv4SBit
	if b.SourceBits == ipv4GroupState {
		b.SourceBits = GroupState
	}
	return b
}

func readAddr(f inet.Family, r *octets.Reader) netip.Addr {
	if a := r.Addr(f); !a.IsUnspecified() {
		return a
	}
	return netip.Addr{}
}
