// Package inet holds the little of IPv4 and IPv6 that every layer needs:
// address families, channels, prefix lists and the datagram header.
package inet

import (
	"cmp"
	"net/netip"
	"slices"
)

// Family is an address family. It can index an array of length [Families].
type Family uint8

// The address families.
const (
	IPv4 Family = iota
	IPv6
	Families
)

// FamilyOf returns the family of a valid address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

func (f Family) String() string {
	if f == IPv4 {
		return "IPv4"
	}
	return "IPv6"
}

// AddrLen returns the length of an address in octets.
func (f Family) AddrLen() int {
	if f == IPv4 {
		return 4
	}
	return 16
}

// Zero returns the unspecified address.
func (f Family) Zero() netip.Addr {
	if f == IPv4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// AllGroups returns the prefix of every multicast address.
func (f Family) AllGroups() netip.Prefix {
	return netip.MustParsePrefix([Families]string{"224.0.0.0/4", "ff00::/8"}[f])
}

// AllAddresses returns the prefix of length zero.
func (f Family) AllAddresses() netip.Prefix { return netip.PrefixFrom(f.Zero(), 0) }

// Traffic counts packets, and their length from the IP header on.
type Traffic struct {
	Packets, Octets uint64
}

// A Channel is an (S,G) pair. The source of (*,G) is the unspecified address.
type Channel struct {
	Source, Group netip.Addr
}

// AnySource returns (*,G).
func AnySource(group netip.Addr) Channel {
	return Channel{Source: FamilyOf(group).Zero(), Group: group}
}

// IsAnySource reports whether c is (*,G).
func (c Channel) IsAnySource() bool { return c.Source.IsUnspecified() }

// Compare orders channels by group, then source.
func (c Channel) Compare(d Channel) int {
	return cmp.Or(c.Group.Compare(d.Group), c.Source.Compare(d.Source))
}

func (c Channel) String() string {
	if c.IsAnySource() {
		return "(*," + c.Group.String() + ")"
	}
	return "(" + c.Source.String() + "," + c.Group.String() + ")"
}

// IsRoutableGroup reports whether a is a group whose scope is wider than a link.
func IsRoutableGroup(a netip.Addr) bool {
	if !a.IsMulticast() || a.Is4In6() {
		return false
	}
	if a.Is4() {
		return !a.IsLinkLocalMulticast()
	}
	const linkScope = 2 // RFC 4291 §2.7
	return a.As16()[1]&0x0f > linkScope
}

// IsRoutableSource reports whether packets from a may leave their link.
func IsRoutableSource(a netip.Addr) bool { return a.IsGlobalUnicast() && !a.Is4In6() }

// An AllowList admits the addresses within its prefixes, or all if it is empty.
type AllowList []netip.Prefix

// Admits reports whether a passes the list.
func (l AllowList) Admits(a netip.Addr) bool {
	return len(l) == 0 || AnyContains(l, a)
}

// A Range adds a prefix to a [Ranges], or takes it out.
type Range struct {
	Prefix netip.Prefix
	Except bool
}

// Ranges is a set of addresses in which the first matching range decides.
type Ranges []Range

// Contains reports whether a is in the set.
func (rs Ranges) Contains(a netip.Addr) bool {
	for _, r := range rs {
		if r.Prefix.Contains(a) {
			return !r.Except
		}
	}
	return false
}

// SSMRanges returns the source-specific ranges of RFC 4607 §1.
func SSMRanges(f Family) Ranges {
	if f == IPv4 {
		return Ranges{{Prefix: netip.MustParsePrefix("232.0.0.0/8")}}
	}
	var rs Ranges
	for scope := range byte(16) {
		rs = append(rs, Range{Prefix: netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, 0x30 | scope}), 32)})
	}
	return rs
}

// Covers reports whether a prefix contains all of another.
func Covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// AnyCovers reports whether some prefix contains all of another.
func AnyCovers(prefixes []netip.Prefix, inner netip.Prefix) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return Covers(p, inner) })
}

// AnyContains reports whether some prefix contains an address.
func AnyContains(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}
