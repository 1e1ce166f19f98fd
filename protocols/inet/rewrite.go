package inet

import (
	"encoding/binary"
	"slices"
)

const ipv6Fragment Protocol = 44

const ipv6FragmentHeaderLen = 8

// UDP returns as much of a UDP datagram as the packet has, from its header on. That is nothing
// for another protocol, and for a fragment other than the first.
func (t Transit) UDP() []byte {
	protocol, payload := t.Protocol, t.Payload
	if protocol == ipv6Fragment && t.Family() == IPv6 && len(payload) >= ipv6FragmentHeaderLen && binary.BigEndian.Uint16(payload[2:])>>3 == 0 {
		protocol, payload = Protocol(payload[0]), payload[ipv6FragmentHeaderLen:]
	}
	if protocol != UDP || t.Offset() > 0 || len(payload) < udpHeaderLen {
		return nil
	}
	return payload
}

// Rewrite returns the packet as one of another channel of its family. If it has a UDP header,
// edit may change what [Transit.UDP] returns. The checksum is adjusted and not worked out
// afresh (RFC 1624), so a fragment stays right and a damaged packet stays wrong.
func (t Transit) Rewrite(c Channel, edit func(udp []byte)) Transit {
	old := t
	t.Src, t.Dst = c.Source, c.Group
	t.Payload = slices.Clone(t.Payload)
	t.header = slices.Clone(t.header)
	addresses := t.header[12:]
	if t.Family() == IPv6 {
		addresses = t.header[8:]
	}
	copy(addresses, AppendAddrs(nil, t.Src, t.Dst))

	udp := t.UDP()
	if udp == nil {
		return t
	}
	edit(udp)
	checksum := binary.BigEndian.Uint16(udp[6:])
	if checksum == 0 { // RFC 768: there is none
		return t
	}
	removed := sum(pseudoHeaderSum(old.Src, old.Dst, UDP, 0), old.UDP())
	added := sum(pseudoHeaderSum(t.Src, t.Dst, UDP, 0), udp)
	checksum = ^sum(^checksum, binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, ^removed), added))
	if checksum == 0 {
		checksum = 0xffff
	}
	binary.BigEndian.PutUint16(udp[6:], checksum)
	return t
}
