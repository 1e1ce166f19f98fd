package rtnl

// The kernel tells which route it would use, but not which it would use next. Those come
// from a bounded copy of the table.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// maxTablePrefixes bounds a [RouteTable].
	maxTablePrefixes = 16384
	// maxFallbacks bounds the routes that are tried after the best.
	maxFallbacks = 4
	// maxLinkRoutes bounds those of one interface.
	maxLinkRoutes = 256
)

// A Table is the number of one of the kernel's routing tables.
type Table uint32

// MainTable is the default network instance's.
const MainTable Table = unix.RT_TABLE_MAIN

// A RouteTable holds one table's routes, or, of a large table, only the default
// routes and the prefixes that have several. Nobody writes to it again.
type RouteTable struct {
	// Changed lists the prefixes that may give other fallbacks than in the previous table.
	Changed []netip.Prefix
	// LinkRoutes holds, by interface, the prefixes whose best route has no gateway. It leaves
	// out the default route, and the routes that addresses bring with them.
	LinkRoutes map[int][]netip.Prefix

	byPrefix map[netip.Prefix][]route // by rising cost
	lengths  []int                    // of those prefixes, falling
	large    bool
}

func newRouteTable() *RouteTable {
	return &RouteTable{byPrefix: map[netip.Prefix][]route{}, LinkRoutes: map[int][]netip.Prefix{}}
}

// OnLink returns an interface's [RouteTable.LinkRoutes]. A nil table has none.
func (t *RouteTable) OnLink(index int) []netip.Prefix {
	if t == nil {
		return nil
	}
	return t.LinkRoutes[index]
}

// RouteTables are copies of some tables.
type RouteTables struct {
	ByNumber map[Table]*RouteTable
	// Routes is how many were read to make them.
	Routes int
}

// ReadRouteTables reads all the kernel's routes, which takes seconds if there are a million.
func ReadRouteTables(ctx context.Context, wanted []Table, previous RouteTables) (RouteTables, error) {
	tables := RouteTables{ByNumber: map[Table]*RouteTable{}}
	for _, number := range wanted {
		tables.ByNumber[number] = newRouteTable()
	}
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		if err := tables.readFamily(ctx, family); err != nil {
			return RouteTables{}, fmt.Errorf("read the routing table: %w", err)
		}
	}
	for number, t := range tables.ByNumber {
		t.index()
		t.compare(previous.ByNumber[number])
	}
	return tables, ctx.Err()
}

// readFamily relies on the kernel to list a prefix's routes together.
func (tables *RouteTables) readFamily(ctx context.Context, family uint8) error {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: family}})
	table := newRouteTable() // of the routes that wait to be added
	var prefix netip.Prefix
	var routes []route
	err := request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(message []byte) bool {
		tables.Routes++
		head := nl.DeserializeRtMsg(message)
		if head.Family != family || head.Flags&unix.RTM_F_CLONED != 0 || head.Tos != 0 || head.Src_len != 0 {
			return true
		}
		attrs := attributes(message[unix.SizeofRtMsg:])
		nextTable := tables.ByNumber[tableNumber(head, attrs)]
		if nextTable == nil {
			return true
		}
		if next := destination(message); next != prefix || nextTable != table {
			table.add(prefix, routes)
			table, prefix, routes = nextTable, next, nil
		}
		routes = append(routes, decodeRoute(head, attrs))
		return ctx.Err() == nil
	})
	table.add(prefix, routes)
	if errors.Is(err, nl.ErrDumpInterrupted) { // by a change, after which the table is read again
		return nil
	}
	return err
}

// tableNumber needs the attribute for a number above 255.
func tableNumber(head *nl.RtMsg, attrs map[uint16][]byte) Table {
	return cmp.Or(Table(number(attrs[unix.RTA_TABLE])), Table(head.Table))
}

func (t *RouteTable) add(prefix netip.Prefix, routes []route) {
	minor := func(p netip.Prefix, routes []route) bool { return p.Bits() > 0 && len(routes) == 1 }
	if len(t.byPrefix) == maxTablePrefixes && !t.large {
		t.large = true
		maps.DeleteFunc(t.byPrefix, minor)
	}
	if len(routes) == 0 {
		return
	}
	slices.SortStableFunc(routes, func(a, b route) int { return cmp.Compare(a.cost, b.cost) })
	t.noteLinkRoute(prefix, routes[0])
	full := len(t.byPrefix) >= maxTablePrefixes && prefix.Bits() > 0
	if full || t.large && minor(prefix, routes) {
		return
	}
	t.byPrefix[prefix] = routes
}

func (t *RouteTable) noteLinkRoute(prefix netip.Prefix, best route) {
	if prefix.Bits() == 0 || best.kind != unix.RTN_UNICAST || best.protocol == unix.RTPROT_KERNEL {
		return
	}
	for _, hop := range best.hops {
		if !hop.gateway.IsValid() && len(t.LinkRoutes[hop.index]) < maxLinkRoutes {
			t.LinkRoutes[hop.index] = append(t.LinkRoutes[hop.index], prefix)
		}
	}
}

func (t *RouteTable) index() {
	for prefix := range t.byPrefix {
		t.lengths = append(t.lengths, prefix.Bits())
	}
	slices.Sort(t.lengths)
	t.lengths = slices.Clone(slices.Compact(t.lengths))
	slices.Reverse(t.lengths)
}

func (t *RouteTable) compare(previous *RouteTable) {
	var old map[netip.Prefix][]route
	if previous != nil {
		old = previous.byPrefix
	}
	for prefix, routes := range t.byPrefix {
		if !slices.EqualFunc(routes, old[prefix], route.equal) {
			t.Changed = append(t.Changed, prefix)
		}
	}
	for prefix := range old {
		if t.byPrefix[prefix] == nil {
			t.Changed = append(t.Changed, prefix)
		}
	}
}

// best returns the copy's route to an address.
func (t *RouteTable) best(addr netip.Addr) (best route, found bool) {
	if t == nil {
		return best, false
	}
	for _, bits := range t.lengths {
		prefix, _ := addr.Prefix(bits) // it is invalid if the length is the other family's
		if routes := t.byPrefix[prefix]; routes != nil {
			return routes[0], true
		}
	}
	return best, false
}

// after returns the routes to an address that rank below the best. A route that rejects
// packets hides the rest.
func (t *RouteTable) after(addr netip.Addr, best route) (worse []route) {
	if t == nil {
		return nil
	}
	for _, bits := range t.lengths {
		prefix, err := addr.Prefix(bits)
		if err != nil || bits > best.bits {
			continue
		}
		for _, r := range t.byPrefix[prefix] {
			switch {
			case bits == best.bits && (r.cost < best.cost || r.cost == best.cost && slices.Equal(r.hops, best.hops)):
			case r.kind != unix.RTN_UNICAST, len(worse) == maxFallbacks:
				return worse
			default:
				worse = append(worse, r)
			}
		}
	}
	return worse
}
