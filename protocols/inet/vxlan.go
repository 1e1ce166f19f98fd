package inet

import (
	"encoding/binary"
	"slices"
)

// A VXLAN device leaves the inner packet's checksum and segmentation to the network card.
// A packet that is forwarded by hand does not reach the card with that request.

const (
	tcp Protocol = 6

	vxlanOverhead = udpHeaderLen + 8 + 14 // UDP, VXLAN and Ethernet
	tcpHeaderLen  = 20
)

// inner returns the UDP or TCP packet that fills a VXLAN packet (RFC 7348 §5). The port
// proves nothing, since Linux lets a device have any.
func (t Transit) inner() (inner Transit, found bool) {
	const hasVNI = 0x08
	if len(t.Payload) < vxlanOverhead || t.Payload[udpHeaderLen]&hasVNI == 0 {
		return Transit{}, false
	}
	inner, err := parseWhole(t.Payload[vxlanOverhead:])
	if err != nil || inner.Fragment || vxlanOverhead+inner.Len() != len(t.Payload) {
		return Transit{}, false
	}
	etherType := [Families]uint16{IPv4: 0x0800, IPv6: 0x86dd}[inner.Family()]
	return inner, binary.BigEndian.Uint16(t.Payload[vxlanOverhead-2:]) == etherType && inner.transportHeaderLen() > 0
}

// wrap returns the nth segment of a VXLAN packet, given that of its inner packet.
func (t Transit) wrap(n int, inner Transit) Transit {
	piece := t.piece(n, slices.Concat(t.Payload[:vxlanOverhead], inner.assemble(inner.header, inner.Payload, inner.TTL)))
	binary.BigEndian.PutUint16(piece.Payload[4:], uint16(len(piece.Payload)))
	if binary.BigEndian.Uint16(piece.Payload[6:]) != 0 { // a tunnel may do without
		piece.SealUDP()
	}
	return piece
}

// continueTCP makes a copy of a TCP header fit the data that starts at an offset (RFC 9293 §3.1).
func continueTCP(header []byte, offset int, last bool) {
	const fin, psh, cwr = 0x01, 0x08, 0x80
	binary.BigEndian.PutUint32(header[4:], binary.BigEndian.Uint32(header[4:])+uint32(offset))
	if offset > 0 {
		header[13] &^= cwr
	}
	if !last {
		header[13] &^= fin | psh
	}
}
