// Package addrset treats sorted lists of addresses as sets. Only [Of] changes its argument.
package addrset

import (
	"maps"
	"net/netip"
	"slices"
)

// Contains reports whether an address is in a list.
func Contains(list []netip.Addr, a netip.Addr) bool {
	_, found := slices.BinarySearchFunc(list, a, netip.Addr.Compare)
	return found
}

// Union returns what is in either list.
func Union(a, b []netip.Addr) []netip.Addr {
	if len(a) == 0 {
		return b
	}
	if !slices.ContainsFunc(b, func(x netip.Addr) bool { return !Contains(a, x) }) {
		return a
	}
	return Of(slices.Concat(a, b))
}

// Intersection returns what is in both lists.
func Intersection(a, b []netip.Addr) []netip.Addr {
	return Filter(a, func(x netip.Addr) bool { return Contains(b, x) })
}

// Minus returns what is in the first list only.
func Minus(a, b []netip.Addr) []netip.Addr {
	return Filter(a, func(x netip.Addr) bool { return !Contains(b, x) })
}

// Filter returns the addresses that pass a test.
func Filter(list []netip.Addr, keep func(netip.Addr) bool) []netip.Addr {
	drop := func(x netip.Addr) bool { return !keep(x) }
	if !slices.ContainsFunc(list, drop) {
		return list
	}
	return slices.DeleteFunc(slices.Clone(list), drop)
}

// Of sorts any list in place, and removes its repeats.
func Of(list []netip.Addr) []netip.Addr {
	slices.SortFunc(list, netip.Addr.Compare)
	return slices.Compact(list)
}

// Keys returns a map's keys in order, so that the order of a map never
// decides the order of packets.
func Keys[V any](m map[netip.Addr]V) []netip.Addr {
	return slices.SortedFunc(maps.Keys(m), netip.Addr.Compare)
}
