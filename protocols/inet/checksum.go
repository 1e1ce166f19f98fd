package inet

import (
	"encoding/binary"
	"net/netip"
)

// sum adds b to a ones' complement sum (RFC 1071).
func sum(initial uint16, b []byte) uint16 {
	s := uint64(initial)
	for ; len(b) >= 2; b = b[2:] {
		s += uint64(binary.BigEndian.Uint16(b))
	}
	if len(b) == 1 {
		s += uint64(b[0]) << 8
	}
	for s > 0xffff {
		s = s>>16 + s&0xffff
	}
	return uint16(s)
}

func pseudoHeaderSum(src, dst netip.Addr, p Protocol, length int) uint16 {
	b := AppendAddrs(make([]byte, 0, 40), src, dst)
	b = binary.BigEndian.AppendUint32(b, uint32(length))
	return sum(0, append(b, 0, byte(p)))
}

// Checksum returns the checksum of the payload as IGMP, ICMPv6 and PIM define
// it: with a pseudo-header in IPv6 only. It is zero for an intact message.
func (d Datagram) Checksum() uint16 {
	var pseudo uint16
	if d.Family() == IPv6 {
		pseudo = pseudoHeaderSum(d.Src, d.Dst, d.Protocol, len(d.Payload))
	}
	return ^sum(pseudo, d.Payload)
}

// Seal fills in the checksum, which those protocols keep in octets 2 and 3.
func (d Datagram) Seal() Datagram {
	clear(d.Payload[2:4])
	binary.BigEndian.PutUint16(d.Payload[2:], d.Checksum())
	return d
}

func sealIPv4Header(header []byte) {
	clear(header[10:12])
	binary.BigEndian.PutUint16(header[10:], ^sum(0, header))
}
