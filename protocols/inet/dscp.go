package inet

import (
	"encoding/binary"
	"slices"
)

// WithDSCP returns the packet with another code point (RFC 2474 §3). It leaves ECN alone.
func (t Transit) WithDSCP(dscp uint8) Transit {
	const mask = 0x3f
	shift := 2
	if t.Family() == IPv6 {
		shift = 6
	}
	t.header = slices.Clone(t.header)
	word := binary.BigEndian.Uint16(t.header)&^(mask<<shift) | uint16(dscp&mask)<<shift
	binary.BigEndian.PutUint16(t.header, word)
	return t
}

// CarriesUDP reports whether the packet is a UDP datagram, or any fragment of one.
func (t Transit) CarriesUDP() bool {
	if t.Protocol == ipv6Fragment && t.Family() == IPv6 && len(t.Payload) >= ipv6FragmentHeaderLen {
		return Protocol(t.Payload[0]) == UDP
	}
	return t.Protocol == UDP
}
