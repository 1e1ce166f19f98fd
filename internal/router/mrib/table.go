package mrib

import (
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
)

// A Table is a copy of one family's routes in a table of the kernel's. Nobody writes to it again.
type Table struct {
	byPrefix map[netip.Prefix][]engine.Path
	lengths  []int
	changed  []netip.Prefix // since the previous copy
}

// NewTable takes each prefix's routes, best first. One with no hops hides all worse ones.
// The previous copy may be nil. This is slow for a large table, so call it outside the loop.
func NewTable(routes map[netip.Prefix][]engine.Path, previous *Table) *Table {
	t := &Table{byPrefix: routes, lengths: lengthsOf(routes)}
	var old map[netip.Prefix][]engine.Path
	if previous != nil {
		old = previous.byPrefix
	}
	for prefix, paths := range routes {
		if !slices.EqualFunc(paths, old[prefix], engine.Path.Equal) {
			t.changed = append(t.changed, prefix)
		}
	}
	for prefix := range old {
		if routes[prefix] == nil {
			t.changed = append(t.changed, prefix)
		}
	}
	slices.SortFunc(t.changed, netip.Prefix.Compare)
	return t
}

// Len returns the number of prefixes. A nil table has none.
func (t *Table) Len() int {
	if t == nil {
		return 0
	}
	return len(t.byPrefix)
}

// Changed reports whether the table differs from the previous copy.
func (t *Table) Changed() bool { return len(t.changed) > 0 }

// SetTable takes the copy that follows the last one.
func (r *RIB) SetTable(t *Table) {
	r.table = t
	if len(t.changed) > maxStaleRanges {
		r.stale.addAll(r.family)
		return
	}
	for _, prefix := range t.changed {
		r.stale.add(prefix)
	}
}

// match returns the routes to an address, best first.
func (t *Table) match(addr netip.Addr) (matched []engine.Path) {
	if t == nil {
		return nil
	}
	for prefix, paths := range covering(t.byPrefix, t.lengths, addr) {
		for _, path := range paths {
			if len(path.Hops) == 0 {
				return matched
			}
			matched = append(matched, from(engine.MulticastTable, prefix, path))
		}
	}
	return matched
}

// from completes a path with where it was found.
func from(kind engine.OriginKind, prefix netip.Prefix, path engine.Path) engine.Path {
	path.Origin = engine.Origin{Kind: kind, Prefix: prefix}
	path.Bits = prefix.Bits()
	path.Default = prefix.Bits() == 0
	return path
}

// lengthsOf returns the lengths of a map's prefixes, falling.
func lengthsOf[V any](byPrefix map[netip.Prefix]V) []int {
	present := map[int]bool{}
	for prefix := range byPrefix {
		present[prefix.Bits()] = true
	}
	lengths := slices.Sorted(maps.Keys(present))
	slices.Reverse(lengths)
	return lengths
}

// covering yields the entries whose prefixes hold an address, longest first.
func covering[V any](byPrefix map[netip.Prefix]V, lengths []int, addr netip.Addr) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		for _, bits := range lengths {
			prefix := netip.PrefixFrom(addr, bits).Masked()
			if value, found := byPrefix[prefix]; found && !yield(prefix, value) {
				return
			}
		}
	}
}
