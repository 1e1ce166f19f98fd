package rtnl

// The kernel tells which route it would use, but not which it would use next. Those come
// from a bounded copy of the main table.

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

// A RouteTable holds the main table's routes, or, of a large table, only the default
// routes and the prefixes that have several. Nobody writes to it again.
type RouteTable struct {
	// Changed lists the prefixes that may give other fallbacks than in the previous table.
	Changed []netip.Prefix
	// LinkRoutes holds, by interface, the prefixes whose best route has no gateway. It leaves
	// out the default route, and the routes that addresses bring with them.
	LinkRoutes map[int][]netip.Prefix

	byPrefix map[netip.Prefix][]route // by rising cost
	lengths  []int                    // of those prefixes, falling
	read     int
	large    bool
}

func newRouteTable() *RouteTable {
	return &RouteTable{byPrefix: map[netip.Prefix][]route{}, LinkRoutes: map[int][]netip.Prefix{}}
}

// Routes returns how many routes were read to make the table. A nil table has none.
func (t *RouteTable) Routes() int {
	if t == nil {
		return 0
	}
	return t.read
}

// ReadRouteTable reads all the kernel's routes, which takes seconds if there are a million.
func ReadRouteTable(ctx context.Context, previous *RouteTable) (*RouteTable, error) {
	t := newRouteTable()
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		if err := t.readFamily(ctx, family); err != nil {
			return nil, fmt.Errorf("read the routing table: %w", err)
		}
	}
	t.index()
	t.compare(previous)
	return t, ctx.Err()
}

// readFamily relies on the kernel to list a prefix's routes together.
func (t *RouteTable) readFamily(ctx context.Context, family uint8) error {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: family}})
	var prefix netip.Prefix
	var routes []route
	err := request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(message []byte) bool {
		t.read++
		head := nl.DeserializeRtMsg(message)
		if head.Family != family || head.Table != unix.RT_TABLE_MAIN || head.Flags&unix.RTM_F_CLONED != 0 || head.Tos != 0 || head.Src_len != 0 {
			return true
		}
		if next := destination(message); next != prefix {
			t.add(prefix, routes)
			prefix, routes = next, nil
		}
		routes = append(routes, decodeRoute(head, attributes(message[unix.SizeofRtMsg:])))
		return ctx.Err() == nil
	})
	t.add(prefix, routes)
	if errors.Is(err, nl.ErrDumpInterrupted) { // by a change, after which the table is read again
		return nil
	}
	return err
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
