package e2e

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A fate is what Coppice does with a packet. That of a drop is the name of its counter.
type fate string

const (
	forwarded    fate = "forwarded"
	notRouted    fate = "not routed" // it is for the link, or for another interface
	badHeader    fate = "bad-header"
	martian      fate = "martian-source"
	ttlExpired   fate = "ttl-expired"
	soundOrBad   fate = "forwarded, or bad-header" // only the comparison with Linux tells which
	firstOddOnes      = 1000                       // the number of the first packet
)

// An oddPacket is known by its number, which is IPv4's identification or IPv6's flow label.
type oddPacket struct {
	oddity

	number        int
	source, group netip.Addr
	mac           []byte // the destination's
	tags          []uint16
	class, ttl    uint8
	protocol      uint8
	fragment      uint16 // IPv4's flags and offset
	options       []byte // IPv4's, or those of a hop-by-hop header
	payload       []byte
	trailer       int
	damage        func(ip []byte) // before the header's checksum is filled in
	checksumError uint16
}

// An oddity is one way to be odd.
type oddity struct {
	name string
	fate fate
	make func(p *oddPacket, r *rand.Rand)
	// These two are differences that docs/packets.md lists.
	linuxDiffers      bool // in its verdict
	linuxEditsOptions bool
}

func from(source string) func(*oddPacket, *rand.Rand) {
	return func(p *oddPacket, _ *rand.Rand) { p.source = netip.MustParseAddr(source) }
}

func withOptions(options ...byte) func(*oddPacket, *rand.Rand) {
	return func(p *oddPacket, _ *rand.Rand) { p.options = options }
}

func damaged(damage func(ip []byte)) func(*oddPacket, *rand.Rand) {
	return func(p *oddPacket, _ *rand.Rand) { p.damage, p.trailer = damage, 0 }
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

var commonOddities = []oddity{
	{name: "plain", fate: forwarded, make: func(*oddPacket, *rand.Rand) {}},
	{name: "no payload", fate: forwarded, make: func(p *oddPacket, _ *rand.Rand) { p.payload = nil }},
	{name: "TTL 2", fate: forwarded, make: func(p *oddPacket, _ *rand.Rand) { p.ttl = 2 }},
	{name: "TTL 0 or 1", fate: ttlExpired, make: func(p *oddPacket, r *rand.Rand) { p.ttl = uint8(r.IntN(2)) }},
	{name: "another host's MAC", fate: notRouted, make: func(p *oddPacket, _ *rand.Rand) { p.mac = []byte{2, 0, 0, 0, 0, 9} }},
	{name: "a VLAN", fate: notRouted, make: func(p *oddPacket, _ *rand.Rand) { p.tags = []uint16{unix.ETH_P_8021Q, 7} }},
	{name: "two priority tags", fate: notRouted, linuxDiffers: true, make: func(p *oddPacket, _ *rand.Rand) {
		p.tags = []uint16{unix.ETH_P_8021Q, 0, unix.ETH_P_8021Q, 0}
	}},
	{name: "a wrong version", fate: badHeader, make: damaged(func(ip []byte) { ip[0] ^= 0x10 })},
}

var oddities = [inet.Families][]oddity{
	inet.IPv4: slices.Concat(commonOddities, []oddity{
		{name: "a wrong checksum", fate: badHeader, make: func(p *oddPacket, r *rand.Rand) { p.checksumError = 1 << r.IntN(16) }},
		{name: "options and a wrong checksum", fate: badHeader, make: func(p *oddPacket, _ *rand.Rand) {
			p.options, p.checksumError = []byte{148, 4, 0, 1}, 1
		}},
		{name: "a short header", fate: badHeader, make: damaged(func(ip []byte) { ip[0] = 0x44 })},
		{name: "cut short", fate: badHeader, make: damaged(func(ip []byte) { binary.BigEndian.PutUint16(ip[2:], uint16(len(ip)+1)) })},
		{name: "shorter than its header", fate: badHeader, make: damaged(func(ip []byte) { binary.BigEndian.PutUint16(ip[2:], 19) })},
		{name: "a fragment", fate: forwarded, make: func(p *oddPacket, r *rand.Rand) { p.fragment = pick[uint16](r, 0x2000, 0x2010, 0x0010) }},
		{name: "Router Alert", fate: forwarded, make: withOptions(148, 4, 0, 0)},
		{name: "unknown options", fate: forwarded, make: withOptions(1, 30, 3, 9, 158, 4, 1, 2)},
		{name: "Record Route", fate: forwarded, linuxEditsOptions: true, make: withOptions(7, 7, 4, 0, 0, 0, 0, 0)},
		{name: "a source route", fate: badHeader, make: withOptions(131, 7, 4, 10, 0, 9, 9, 0)},
		{name: "an option that is too long", fate: badHeader, make: withOptions(30, 5, 0, 0)},
		{name: "CIPSO", fate: forwarded, linuxDiffers: true, make: withOptions(134, 12, 0, 0, 0, 9, 1, 6, 0, 1, 0, 0)},
		{name: "random options", fate: soundOrBad, linuxEditsOptions: true, make: randomIPv4Options},
		{name: "IGMP", fate: notRouted, make: func(p *oddPacket, _ *rand.Rand) { p.protocol = unix.IPPROTO_IGMP }},
		{name: "from nowhere", fate: martian, make: from("0.0.0.0")},
		{name: "from loopback", fate: martian, make: from("127.9.9.9")},
		{name: "from a group", fate: martian, make: from("239.9.9.9")},
		{name: "from broadcast", fate: martian, make: from("255.255.255.255")},
		{name: "from the router's address", fate: martian, make: from("10.0.2.1")},
		{name: "from class E", fate: forwarded, make: from("240.0.0.9")},
		{name: "from 0/8", fate: forwarded, make: from("0.0.0.9")},
		{name: "from link-local", fate: forwarded, make: from("169.254.0.9")},
	}),
	inet.IPv6: slices.Concat(commonOddities, []oddity{
		{name: "cut short", fate: badHeader, make: damaged(func(ip []byte) { binary.BigEndian.PutUint16(ip[4:], uint16(len(ip)-39)) })},
		{name: "an extension header", fate: forwarded, make: func(p *oddPacket, r *rand.Rand) {
			p.protocol = pick[uint8](r, unix.IPPROTO_FRAGMENT, unix.IPPROTO_DSTOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_NONE)
			p.trailer = 0 // the sender's kernel would take it for a part of that header, and a veth passes that on
		}},
		{name: "Router Alert for RSVP", fate: forwarded, make: withOptions(5, 2, 0, 1, 1, 0)},
		{name: "Router Alert for MLD", fate: notRouted, make: withOptions(5, 2, 0, 0, 1, 0)},
		{name: "an option to skip", fate: forwarded, make: withOptions(0x1e, 4, 1, 2, 3, 4)},
		{name: "an option not to skip", fate: badHeader, make: withOptions(0x5e, 4, 1, 2, 3, 4)},
		{name: "padding that is not zero", fate: badHeader, make: withOptions(1, 4, 0, 0, 0, 1)},
		{name: "CALIPSO", fate: forwarded, linuxDiffers: true, make: withOptions(7, 8, 0, 0, 0, 9, 0, 1, 0, 0, 1, 2, 0, 0)},
		{name: "random options", fate: soundOrBad, make: randomIPv6Options},
		{name: "from loopback", fate: martian, make: from("::1")},
		{name: "from a group", fate: martian, make: from("ff0e::9")},
		{name: "from nowhere", fate: martian, linuxDiffers: true, make: from("::")},
		{name: "from link-local", fate: martian, linuxDiffers: true, make: from("fe80::9")},
	}),
}

func randomIPv4Options(p *oddPacket, r *rand.Rand) {
	for range 1 + r.IntN(3) {
		option := make([]byte, pick(r, 2, 3, 4, 7, 8, 12))
		copy(option, []byte{pick[byte](r, 0, 1, 7, 7, 68, 68, 68, 148, 30), byte(len(option)), pick[byte](r, 3, 4, 5, 5, 8, 9, 13), pick[byte](r, 0, 1, 3, 0xf0)})
		if r.IntN(10) == 0 {
			option[1] = byte(r.IntN(16))
		}
		p.options = append(p.options, option...)
	}
	p.options = append(p.options, make([]byte, -len(p.options)&3)...)
}

func randomIPv6Options(p *oddPacket, r *rand.Rand) {
	for range pick(r, 1, 2, 3, 8, 9) {
		p.options = append(p.options, pick(r,
			[]byte{0}, []byte{1, 0}, []byte{1, 3, 0, 0, 0}, []byte{0x1e, 0}, []byte{0x1e, 0}, []byte{0x3e, 1, 9}, []byte{0x1e, 3, 1, 2, 3},
			[]byte{5, 2, 0, 2}, pick(r, []byte{5, 1, 1}, []byte{0x9e, 0}, []byte{0xc2, 4, 0, 0, 0, 9}, []byte{0x1e, 200}, []byte{1, 1, 1}))...)
	}
	p.options = append(p.options, make([]byte, (6-len(p.options))&7)...)
}

// randomPacket varies whatever must not decide if a packet is forwarded.
func randomPacket(r *rand.Rand, c inet.Channel, routerMAC []byte) oddPacket {
	p := oddPacket{
		source: c.Source, group: c.Group,
		mac:      pick(r, groupMAC(c.Group), groupMAC(c.Group), groupMAC(c.Group.Next()), routerMAC, slices.Repeat([]byte{0xff}, 6)),
		tags:     pick(r, nil, nil, []uint16{unix.ETH_P_8021Q, 0}, []uint16{unix.ETH_P_8021Q, 5 << 13}, []uint16{unix.ETH_P_8021AD, 1 << 13}),
		class:    uint8(r.Uint32()),
		ttl:      pick[uint8](r, 3, 64, 255),
		protocol: pick[uint8](r, unix.IPPROTO_UDP, unix.IPPROTO_UDP, unix.IPPROTO_PIM, 253),
		fragment: pick[uint16](r, 0, 0, 0x4000),
		payload:  make([]byte, pick(r, 1, 8, 16, 200, 1240, 1241, 1260, 1261, 1400)),
		trailer:  pick(r, 0, 0, 1, 12),
	}
	for i := range p.payload {
		p.payload[i] = byte(r.Uint32())
	}
	return p
}

func groupMAC(group netip.Addr) []byte {
	a := group.As16()
	if group.Is4() {
		return []byte{1, 0, 0x5e, a[13] & 0x7f, a[14], a[15]}
	}
	return append([]byte{0x33, 0x33}, a[12:]...)
}

// ip returns the packet after some hops.
func (p oddPacket) ip(hops uint8) []byte {
	var b []byte
	if p.group.Is4() {
		header := 20 + len(p.options)
		b = append16([]byte{0x40 | byte(header/4), p.class}, uint16(header+len(p.payload)), uint16(p.number), p.fragment)
		b = inet.AppendAddrs(append(b, p.ttl-hops, p.protocol, 0, 0), p.source, p.group)
		b = slices.Concat(b, p.options, p.payload)
	} else {
		next, body := p.protocol, p.payload
		if len(p.options) > 0 {
			next, body = unix.IPPROTO_HOPOPTS, slices.Concat([]byte{next, byte(len(p.options) / 8)}, p.options, body)
		}
		b = binary.BigEndian.AppendUint32(nil, 6<<28|uint32(p.class)<<20|uint32(p.number))
		b = append(inet.AppendAddrs(append(append16(b, uint16(len(body))), next, p.ttl-hops), p.source, p.group), body...)
	}
	if p.damage != nil {
		p.damage(b)
	}
	if p.group.Is4() {
		checksum := inet.Datagram{Dst: p.group, Payload: b[:20+len(p.options)]}.Checksum()
		binary.BigEndian.PutUint16(b[10:], checksum^p.checksumError)
	}
	return b
}

func (p oddPacket) frame() []byte {
	header := append16(append(slices.Clone(p.mac), 2, 0, 0, 0, 0, 1), p.tags...)
	header = append16(header, []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}[inet.FamilyOf(p.group)])
	return slices.Concat(header, p.ip(0), slices.Repeat([]byte{0xee}, p.trailer))
}
