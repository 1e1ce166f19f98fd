package rtnl

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// put adds a prefix with a route of each cost. Cost 99 makes a blackhole.
func (t *RouteTable) put(prefix netip.Prefix, costs ...uint32) {
	var routes []route
	for _, cost := range costs {
		kind := map[bool]uint8{false: unix.RTN_UNICAST, true: unix.RTN_BLACKHOLE}[cost == 99]
		routes = append(routes, route{kind: kind, bits: prefix.Bits(), cost: cost, hops: []nextHop{{index: int(cost)}}})
	}
	t.add(prefix, routes)
}

func tableOf(prefixes map[string][]uint32) *RouteTable {
	t := newRouteTable()
	for text, costs := range prefixes {
		t.put(netip.MustParsePrefix(text), costs...)
	}
	t.index()
	return t
}

func TestFallbacksComeInTheKernelsOrder(t *testing.T) {
	table := tableOf(map[string][]uint32{
		"0.0.0.0/0": {7}, "10.0.0.0/8": {5}, "10.1.0.0/16": {30, 10, 20}, "10.2.0.0/16": {1, 2, 3, 4, 6, 8}, "10.3.0.0/16": {1, 99}, "::/0": {9},
	})
	for text, want := range map[string][]uint32{"10.1.0.1": {20, 30, 5, 7}, "10.2.0.1": {2, 3, 4, 6}, "10.3.0.1": nil} {
		addr := netip.MustParseAddr(text)
		var got []uint32
		for _, r := range table.after(addr, table.byPrefix[netip.PrefixFrom(addr, 16).Masked()][0]) {
			got = append(got, r.cost)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: got the costs %v, want %v", text, got, want)
		}
	}
}

func TestChangedPrefixesAreListed(t *testing.T) {
	table := tableOf(map[string][]uint32{"10.0.0.0/8": {1}, "11.0.0.0/8": {1, 2}, "13.0.0.0/8": {1}})
	table.compare(tableOf(map[string][]uint32{"10.0.0.0/8": {1}, "11.0.0.0/8": {1}, "12.0.0.0/8": {1}}))
	slices.SortFunc(table.Changed, netip.Prefix.Compare)
	if want := []netip.Prefix{netip.MustParsePrefix("11.0.0.0/8"), netip.MustParsePrefix("12.0.0.0/8"), netip.MustParsePrefix("13.0.0.0/8")}; !slices.Equal(table.Changed, want) {
		t.Errorf("got %v", table.Changed)
	}
}

func TestLargeTableKeepsDefaultsAndPrefixesWithAChoice(t *testing.T) {
	table := tableOf(map[string][]uint32{"0.0.0.0/0": {1}, "9.0.0.0/8": {1, 2}})
	fill := func(addr netip.Addr, costs ...uint32) {
		for range 2 * maxTablePrefixes {
			addr = addr.Next()
			table.put(netip.PrefixFrom(addr, 32), costs...)
		}
	}
	fill(netip.MustParseAddr("10.0.0.0"), 1)
	if len(table.byPrefix) != 2 {
		t.Errorf("it holds %d prefixes", len(table.byPrefix))
	}
	fill(netip.MustParseAddr("11.0.0.0"), 1, 2)
	if len(table.byPrefix) != maxTablePrefixes {
		t.Errorf("it holds %d prefixes", len(table.byPrefix))
	}
}
