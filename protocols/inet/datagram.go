package inet

import (
	"encoding/binary"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// Protocol is an IP protocol number.
type Protocol uint8

// The protocols that Coppice looks at.
const (
	hopByHop Protocol = 0
	IGMP     Protocol = 2
	UDP      Protocol = 17
	ICMPv6   Protocol = 58
	PIM      Protocol = 103
)

const (
	ipv4HeaderLen = 20
	ipv6HeaderLen = 40

	dontFragment  = 0x4000
	moreFragments = 0x2000
	offsetMask    = 0x1fff

	ipv4RouterAlert = 148 // RFC 2113
	ipv6RouterAlert = 5   // RFC 2711

	networkControl = 0xc0 // DSCP CS6, RFC 4594 §3.2
)

// A Datagram is an IP packet of either family.
type Datagram struct {
	Src, Dst    netip.Addr
	Protocol    Protocol
	TTL         uint8
	RouterAlert bool
	Fragment    bool // an IPv4 fragment; in IPv6 the protocol says so
	Payload     []byte
}

// Family returns the datagram's address family.
func (d Datagram) Family() Family { return FamilyOf(d.Dst) }

// HeaderLen returns the octets that [Datagram.Marshal] puts before the payload.
func (f Family) HeaderLen(routerAlert bool) int {
	header, option := ipv4HeaderLen, 4
	if f == IPv6 {
		header, option = ipv6HeaderLen, 8
	}
	if routerAlert {
		return header + option
	}
	return header
}

// Marshal returns the datagram as an unfragmented network-control packet.
func (d Datagram) Marshal() []byte {
	header := d.Family().HeaderLen(d.RouterAlert)
	b := make([]byte, 0, header+len(d.Payload))
	if d.Family() == IPv4 {
		b = append(b, 0x40|byte(header/4), networkControl)
		b = binary.BigEndian.AppendUint16(b, uint16(cap(b)))
		b = append(b, 0, 0, dontFragment>>8, 0, d.TTL, byte(d.Protocol), 0, 0)
		b = AppendAddrs(b, d.Src, d.Dst)
		if d.RouterAlert {
			b = append(b, ipv4RouterAlert, 4, 0, 0)
		}
		sealIPv4Header(b)
		return append(b, d.Payload...)
	}
	b = append(b, 0x60|networkControl>>4, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, uint16(cap(b)-ipv6HeaderLen))
	b = append(b, byte(d.Protocol), d.TTL)
	b = AppendAddrs(b, d.Src, d.Dst)
	if d.RouterAlert {
		b[6] = byte(hopByHop)
		b = append(b, byte(d.Protocol), 0, ipv6RouterAlert, 2, 0, 0, 1, 0)
	}
	return append(b, d.Payload...)
}

// Parse decodes an IP packet. The payload is a part of b.
func Parse(b []byte) (Datagram, error) {
	switch {
	case len(b) >= ipv4HeaderLen && b[0]>>4 == 4:
		return parseIPv4(b)
	case len(b) >= ipv6HeaderLen && b[0]>>4 == 6:
		return parseIPv6(b)
	}
	return Datagram{}, DropMalformed
}

func parseIPv4(b []byte) (Datagram, error) {
	header, total := int(b[0]&0x0f)*4, int(binary.BigEndian.Uint16(b[2:]))
	if header < ipv4HeaderLen || total < header || total > len(b) {
		return Datagram{}, DropMalformed
	}
	if sum(0, b[:header]) != 0xffff {
		return Datagram{}, DropChecksum
	}
	d := Datagram{
		Src:      netip.AddrFrom4([4]byte(b[12:])),
		Dst:      netip.AddrFrom4([4]byte(b[16:])),
		Protocol: Protocol(b[9]),
		TTL:      b[8],
		Fragment: binary.BigEndian.Uint16(b[6:])&(moreFragments|offsetMask) != 0,
		Payload:  b[header:total],
	}
	for option := range ipv4Options(b[ipv4HeaderLen:header]) {
		d.RouterAlert = d.RouterAlert || option[0] == ipv4RouterAlert
	}
	return d, nil
}

// ipv4Options yields each option that has a length (RFC 791 §3.1).
func ipv4Options(b []byte) func(func([]byte) bool) {
	const end, noOperation = 0, 1
	return func(yield func([]byte) bool) {
		for len(b) >= 2 && b[0] != end {
			if b[0] == noOperation {
				b = b[1:]
				continue
			}
			n := int(b[1])
			if n < 2 || n > len(b) || !yield(b[:n]) {
				return
			}
			b = b[n:]
		}
	}
}

func parseIPv6(b []byte) (Datagram, error) {
	r := octets.NewReader(b[4:])
	length := int(r.Uint16())
	d := Datagram{Protocol: Protocol(r.Uint8()), TTL: r.Uint8(), Src: r.Addr(IPv6), Dst: r.Addr(IPv6)}
	body := octets.NewReader(r.Bytes(length))
	if d.Protocol == hopByHop {
		d.Protocol = Protocol(body.Uint8())
		options := octets.NewReader(body.Bytes(6 + 8*int(body.Uint8())))
		for options.Len() > 0 {
			const pad1 = 0
			if kind := options.Uint8(); kind != pad1 {
				options.Bytes(int(options.Uint8()))
				d.RouterAlert = d.RouterAlert || kind == ipv6RouterAlert
			}
		}
	}
	if r.Short() || body.Short() {
		return Datagram{}, DropMalformed
	}
	d.Payload = body.Bytes(body.Len())
	return d, nil
}

// AppendAddrs appends addresses in wire form.
func AppendAddrs(b []byte, addrs ...netip.Addr) []byte {
	for _, a := range addrs {
		wide := a.As16()
		b = append(b, wide[16-FamilyOf(a).AddrLen():]...)
	}
	return b
}
