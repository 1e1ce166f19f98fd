package rp

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
)

// A Mapping offers an RP for a range of groups.
type Mapping struct {
	Groups netip.Prefix
	RP     netip.Addr
	Static bool // or else from a BSR or from Auto-RP
	Bidir  bool

	Scope       netip.Prefix // of its zone
	Priority    uint8
	HashMaskLen uint8

	AutoRP   bool
	Negative bool // of Auto-RP: the groups have no RP, and RP is only who says so
}

// beats ranks two mappings that both hold a group, in the order of RFC 6226 §6.
func (m Mapping) beats(other Mapping, group netip.Addr) bool {
	switch {
	case m.Groups.Bits() != other.Groups.Bits():
		return m.Groups.Bits() > other.Groups.Bits()
	case m.Bidir != other.Bidir:
		return m.Bidir
	case m.Static != other.Static:
		return other.Static
	case m.AutoRP != other.AutoRP:
		return other.AutoRP
	case m.Negative != other.Negative: // as at a mapping agent
		return m.Negative
	case m.Static, m.AutoRP:
		return other.RP.Less(m.RP)
	case m.Priority != other.Priority:
		return m.Priority < other.Priority
	case m.Bidir: // there is no hash
		return other.RP.Less(m.RP)
	}
	return cmp.Or(cmp.Compare(m.hash(group), other.hash(group)), m.RP.Compare(other.RP)) > 0
}

// hash is the function of RFC 7761 §4.7.2.
func (m Mapping) hash(group netip.Addr) uint32 {
	const multiplier, increment = 1103515245, 12345
	masked, _ := group.Prefix(min(int(m.HashMaskLen), group.BitLen()))
	ofGroup := multiplier*digest(masked.Addr()) + increment
	return (multiplier*(ofGroup^digest(m.RP)) + increment) % (1 << 31)
}

// digest folds an IPv6 address into 32 bits by exclusive or.
func digest(a netip.Addr) (word uint32) {
	for part := range slices.Chunk(a.AsSlice(), 4) {
		word ^= binary.BigEndian.Uint32(part)
	}
	return word
}

// EmbeddedGroups returns the groups whose addresses may hold their RP's.
func EmbeddedGroups() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, 0x70}), 12)
}

// embedded returns the RP within a group's own address, if any (RFC 3956 §3, §4).
func embedded(group netip.Addr) netip.Addr {
	if group.Is4() || !EmbeddedGroups().Contains(group) {
		return netip.Addr{}
	}
	g := group.As16()
	interfaceID := g[2] & 0x0f
	prefixLen := int(g[3])
	if interfaceID == 0 || prefixLen == 0 || prefixLen > 64 {
		return netip.Addr{}
	}
	var a [16]byte
	copy(a[:], g[4:12])
	a = netip.PrefixFrom(netip.AddrFrom16(a), prefixLen).Masked().Addr().As16()
	a[15] = interfaceID
	rp := netip.AddrFrom16(a)
	if !rp.IsGlobalUnicast() || a[0]|a[1] == 0 {
		return netip.Addr{}
	}
	return rp
}
