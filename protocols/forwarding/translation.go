package forwarding

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A Scope is a range of channels.
type Scope struct {
	Groups netip.Prefix
	// Sources has the length zero for all sources.
	Sources netip.Prefix
}

// Contains reports whether a channel is in the range. (*,G) is, if its group is.
func (s Scope) Contains(c inet.Channel) bool {
	return s.Groups.Contains(c.Group) && (c.IsAnySource() || s.Sources.Contains(c.Source))
}

// Overlaps reports whether two ranges have a channel in common.
func (s Scope) Overlaps(other Scope) bool {
	return s.Groups.Overlaps(other.Groups) && s.Sources.Overlaps(other.Sources)
}

// A Translation makes inner channels out of the packets of outer ones. An address keeps the bits
// that lie beyond the inner prefix. So the two ranges of groups are of one size, and so are those of
// sources, unless the inner one is a single address.
//
// To its network instance, an inner channel is one that the router itself sends.
type Translation struct {
	Name         string
	Outer, Inner Scope

	// OuterVRF is the network instance of the outer channels. It is empty for the default one.
	OuterVRF string
	// Interface, if set, takes the outer channels as they come in there, and they are routed no
	// further. Otherwise they have routes like any others, which lead to [engine.Translator].
	Interface string
	// InPlace is for an Interface whose channels keep their addresses and their instance. They
	// are routed as if they had come in with the new ports, TTL and DSCP.
	InPlace bool
	// Static has the outer channels joined whether anybody wants the inner ones or not.
	Static bool

	// Port, unless it is zero, replaces the UDP destination port OuterPort, or any if that is zero.
	OuterPort, Port uint16
	// TTL, unless it is zero, replaces that with which a packet has come.
	TTL      uint8
	DSCP     uint8
	SetsDSCP bool
}

// Inward returns the inner channel of an outer one that the rule covers.
func (t *Translation) Inward(outer inet.Channel) inet.Channel {
	return inet.Channel{Source: moveInto(t.Inner.Sources, outer.Source), Group: moveInto(t.Inner.Groups, outer.Group)}
}

// Outward returns the outer channel that must be joined for an inner one. Either may be (*,G).
func (t *Translation) Outward(inner inet.Channel) inet.Channel {
	group := moveInto(t.Outer.Groups, inner.Group)
	switch {
	case t.Outer.Sources.IsSingleIP():
		return inet.Channel{Source: t.Outer.Sources.Addr(), Group: group}
	case inner.IsAnySource(), t.Inner.Sources.Bits() != t.Outer.Sources.Bits():
		return inet.AnySource(group)
	default:
		return inet.Channel{Source: moveInto(t.Outer.Sources, inner.Source), Group: group}
	}
}

// moveInto gives an address the leading bits of a prefix.
func moveInto(p netip.Prefix, a netip.Addr) netip.Addr {
	octets, leading := a.AsSlice(), p.Addr().AsSlice()
	for n := range octets {
		bits := min(max(p.Bits()-8*n, 0), 8)
		mask := byte(0xff << (8 - bits))
		octets[n] = leading[n]&mask | octets[n]&^mask
	}
	moved, _ := netip.AddrFromSlice(octets)
	return moved
}

// Translations are the rules that make one instance's inner channels, filed by their inner groups.
// No two make the same channel. The zero value has none.
type Translations struct {
	all      []Translation
	byGroups map[netip.Prefix][]*Translation
	lengths  []int // of those prefixes
}

// NewTranslations takes over a list. A rule that is InPlace makes no channel.
func NewTranslations(all []Translation) Translations {
	t := Translations{all: all}
	for n := range all {
		rule := &all[n]
		if rule.InPlace {
			continue
		}
		if t.byGroups == nil {
			t.byGroups = map[netip.Prefix][]*Translation{}
		}
		groups := rule.Inner.Groups
		t.byGroups[groups] = append(t.byGroups[groups], rule)
		if !slices.Contains(t.lengths, groups.Bits()) {
			t.lengths = append(t.lengths, groups.Bits())
		}
	}
	slices.SortFunc(t.lengths, cmp.Compare)
	return t
}

// All returns the list, which nobody may write to.
func (t Translations) All() []Translation { return t.all }

// MakesChannels reports whether some rule makes any.
func (t Translations) MakesChannels() bool { return len(t.lengths) > 0 }

// Making yields the rule that makes an inner channel. For (*,G) it yields each that makes some source of the group.
func (t Translations) Making(inner inet.Channel) iter.Seq[*Translation] {
	return func(yield func(*Translation) bool) {
		for _, bits := range t.lengths {
			groups, _ := inner.Group.Prefix(bits) // it is invalid if the length is the other family's
			for _, rule := range t.byGroups[groups] {
				if rule.Inner.Contains(inner) && !yield(rule) {
					return
				}
			}
		}
	}
}

// Of returns the first rule of [Translations.Making], or nil.
func (t Translations) Of(inner inet.Channel) *Translation {
	if !t.MakesChannels() {
		return nil
	}
	for rule := range t.Making(inner) {
		return rule
	}
	return nil
}
