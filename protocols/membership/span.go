package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Which addresses a change of settings concerns, so that a sweep can visit only those.

// A span is the addresses from first up to, but without, end. An invalid end is past the last address.
type span struct {
	first, end netip.Addr
}

func (s span) contains(a netip.Addr) bool {
	return !a.Less(s.first) && (!s.end.IsValid() || a.Less(s.end))
}

// newlyRefused returns the addresses that the old filter admitted and the new one does not.
func newlyRefused(f inet.Family, old, filter inet.AllowList) []span {
	if slices.Equal(old, filter) {
		return nil
	}
	return spansWhere(f, slices.Concat(old, filter), func(a netip.Addr) bool { return old.Admits(a) && !filter.Admits(a) })
}

// newlyInRange returns the addresses that are in the new set and were not in the old one.
func newlyInRange(f inet.Family, old, ranges inet.Ranges) []span {
	var prefixes []netip.Prefix
	for _, r := range slices.Concat(old, ranges) {
		prefixes = append(prefixes, r.Prefix)
	}
	return spansWhere(f, prefixes, func(a netip.Addr) bool { return !old.Contains(a) && ranges.Contains(a) })
}

// spansWhere returns the addresses that pass a test, whose result may change only at the
// edges of the prefixes.
func spansWhere(f inet.Family, prefixes []netip.Prefix, test func(netip.Addr) bool) (spans []span) {
	edges := []netip.Addr{f.Zero()}
	for _, p := range prefixes {
		if !p.IsValid() || inet.FamilyOf(p.Addr()) != f {
			continue
		}
		edges = append(edges, p.Masked().Addr())
		if end := lastAddr(p).Next(); end.IsValid() {
			edges = append(edges, end)
		}
	}
	inside := false
	for _, edge := range addrset.Of(edges) {
		passes := test(edge)
		if passes && !inside {
			spans = append(spans, span{first: edge})
		} else if inside && !passes {
			spans[len(spans)-1].end = edge
		}
		inside = passes
	}
	return spans
}

func lastAddr(p netip.Prefix) netip.Addr {
	octets := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(octets); bit++ {
		octets[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(octets)
	return last
}
