package inet

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

const (
	udpHeaderLen = 8
	minIPv6MTU   = 1280
)

// A Transit packet is one that the kernel handed over to be forwarded by hand.
type Transit struct {
	Datagram

	header []byte // the IP header with its options
}

// ParseTransit takes over b and returns the packets that it stands for on a
// wire. A local sender leaves work for the network card, which is done here:
// the UDP checksum, and, if segment is not zero, cutting the UDP payload into
// pieces of that size. In VXLAN, both concern the inner packet.
func ParseTransit(b []byte, segment int) ([]Transit, error) {
	whole, err := parseWhole(b)
	if err != nil {
		return nil, err
	}
	if whole.Protocol != UDP || whole.Fragment || whole.transportHeaderLen() == 0 {
		return []Transit{whole}, nil
	}
	inner, tunnelled := whole.inner()
	if segment == 0 {
		if tunnelled {
			inner.finishChecksum()
		}
		whole.finishChecksum()
		return []Transit{whole}, nil
	}
	if !tunnelled {
		return whole.cut(segment), nil
	}
	pieces := inner.cut(segment)
	for n := range pieces {
		pieces[n] = whole.wrap(n, pieces[n])
	}
	return pieces, nil
}

func parseWhole(b []byte) (Transit, error) {
	d, err := Parse(b)
	if err != nil {
		return Transit{}, err
	}
	length := int(binary.BigEndian.Uint16(b[2:]))
	if d.Family() == IPv6 {
		length = ipv6HeaderLen + int(binary.BigEndian.Uint16(b[4:]))
	}
	return Transit{Datagram: d, header: b[:length-len(d.Payload)]}, nil
}

// transportHeaderLen is zero unless the payload starts with a whole UDP or TCP header.
func (t Transit) transportHeaderLen() int {
	if t.Protocol == UDP && len(t.Payload) >= udpHeaderLen {
		return udpHeaderLen
	}
	if t.Protocol != tcp || len(t.Payload) < tcpHeaderLen {
		return 0
	}
	length := int(t.Payload[12]>>4) * 4
	if length < tcpHeaderLen || length > len(t.Payload) {
		return 0
	}
	return length
}

// cut returns the segments of a UDP or TCP packet.
func (t Transit) cut(size int) (pieces []Transit) {
	headerLen := t.transportHeaderLen()
	header, data := t.Payload[:headerLen], t.Payload[headerLen:]
	for offset := 0; offset == 0 || offset < len(data); offset += size {
		end := min(offset+size, len(data))
		piece := t.piece(len(pieces), slices.Concat(header, data[offset:end]))
		if t.Protocol == UDP {
			binary.BigEndian.PutUint16(piece.Payload[4:], uint16(len(piece.Payload)))
		} else {
			continueTCP(piece.Payload, offset, end == len(data))
		}
		piece.seal()
		pieces = append(pieces, piece)
	}
	return pieces
}

// piece returns the nth segment, given its payload.
func (t Transit) piece(n int, payload []byte) Transit {
	t.header = slices.Clone(t.header)
	t.Payload = payload
	if t.Family() == IPv4 {
		binary.BigEndian.PutUint16(t.header[4:], binary.BigEndian.Uint16(t.header[4:])+uint16(n))
	}
	return t
}

// checksumField returns that of UDP or TCP.
func (t Transit) checksumField() []byte {
	if t.Protocol == UDP {
		return t.Payload[6:8]
	}
	return t.Payload[16:18]
}

// finishChecksum knows an unfinished one because it holds just the pseudo-header's sum.
func (t Transit) finishChecksum() {
	if binary.BigEndian.Uint16(t.checksumField()) == t.pseudoHeaderSum() {
		t.seal()
	}
}

func (t Transit) seal() {
	if t.Protocol == UDP {
		t.SealUDP()
		return
	}
	clear(t.checksumField())
	binary.BigEndian.PutUint16(t.checksumField(), ^sum(t.pseudoHeaderSum(), t.Payload))
}

func (t Transit) pseudoHeaderSum() uint16 {
	return pseudoHeaderSum(t.Src, t.Dst, t.Protocol, len(t.Payload))
}

// SealUDP fills in the checksum of a payload that is a whole UDP datagram.
func (d Datagram) SealUDP() Datagram {
	clear(d.Payload[6:8])
	checksum := ^sum(pseudoHeaderSum(d.Src, d.Dst, UDP, len(d.Payload)), d.Payload)
	if checksum == 0 { // RFC 768: zero means no checksum
		checksum = 0xffff
	}
	binary.BigEndian.PutUint16(d.Payload[6:], checksum)
	return d
}

// Len returns the packet's length.
func (t Transit) Len() int { return len(t.header) + len(t.Payload) }

// Bytes returns the packet as it is.
func (t Transit) Bytes() []byte { return t.assemble(t.header, t.Payload, t.TTL) }

// Identity returns IPv4's identification, flags and offset. It is zero in IPv6.
func (t Transit) Identity() uint32 {
	if t.Family() == IPv6 {
		return 0
	}
	return binary.BigEndian.Uint32(t.header[4:])
}

// Forward returns the packet as it leaves on a link with the given MTU, one hop
// older and in fragments if need be. It returns nothing if the packet is too
// big and may not be fragmented.
func (t Transit) Forward(mtu int) [][]byte {
	switch {
	case t.Len() <= mtu:
		return [][]byte{t.assemble(t.header, t.Payload, t.TTL-1)}
	case !t.MayFragment(), mtu < len(t.header)+8:
		return nil
	}
	return t.fragment(mtu)
}

func (t Transit) assemble(header, payload []byte, ttl uint8) []byte {
	b := slices.Concat(header, payload)
	if t.Family() == IPv6 {
		binary.BigEndian.PutUint16(b[4:], uint16(len(b)-ipv6HeaderLen))
		b[7] = ttl
		return b
	}
	binary.BigEndian.PutUint16(b[2:], uint16(len(b)))
	b[8] = ttl
	sealIPv4Header(b[:len(header)])
	return b
}

// PacketTooBig returns the body of the ICMPv6 error that tells an IPv6
// packet's sender the MTU (RFC 4443 §3.2), without its checksum.
func (t Transit) PacketTooBig(mtu int) (to netip.Addr, message []byte) {
	message = binary.BigEndian.AppendUint32([]byte{2, 0, 0, 0}, uint32(mtu))
	message = append(message, t.assemble(t.header, t.Payload, t.TTL)...)
	return t.Src, message[:min(len(message), minIPv6MTU-ipv6HeaderLen)]
}
