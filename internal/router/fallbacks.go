package router

// This file is how the link manager keeps the loop's copies of the routing tables current.

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/fault"
)

// After reading the table we pause for so long, so that a large one that keeps changing
// takes a few hundredths of a core.
const (
	leastPause    = 10 * time.Millisecond
	pausePerRoute = 100 * time.Microsecond
)

// expireFallbacks asks for the table to be read again. It does not wait.
func (m *linkManager) expireFallbacks() {
	select {
	case m.routesChanged <- struct{}{}:
	default:
	}
}

// followFallbacks reads the table after each change, until ctx ends.
func (m *linkManager) followFallbacks(ctx context.Context) error {
	var tables rtnl.RouteTables
	for {
		next, err := rtnl.ReadRouteTables(ctx, m.tablesInUse(), tables)
		if ctx.Err() == nil {
			m.report(fault.ReadRoutes, "", err)
		}
		if err == nil {
			m.giveRouteTables(tables, next)
			tables = next
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(leastPause + time.Duration(tables.Routes)*pausePerRoute):
		}
		select {
		case <-ctx.Done():
			return nil
		case <-m.routesChanged:
		}
	}
}

// tablesInUse takes no lock, so that a Set does not hold the reading up.
func (m *linkManager) tablesInUse() []rtnl.Table {
	return *cmp.Or(m.tables.Load(), &[]rtnl.Table{rtnl.MainTable})
}

// followTables notes which tables the instances use.
func (m *linkManager) followTables() {
	tables := []rtnl.Table{rtnl.MainTable}
	for vrf := range m.vrfs {
		if device := m.links[vrf]; device.IsVRF() {
			tables = append(tables, device.Table)
		}
	}
	slices.Sort(tables)
	if !slices.Equal(tables, m.tablesInUse()) {
		m.tables.Store(&tables)
		m.expireFallbacks()
	}
}

func (m *linkManager) giveRouteTables(old, next rtnl.RouteTables) {
	var changed []netip.Prefix
	same := len(old.ByNumber) == len(next.ByNumber)
	for number, table := range next.ByNumber {
		changed = append(changed, table.Changed...)
		before := old.ByNumber[number]
		same = same && before != nil && maps.EqualFunc(table.LinkRoutes, before.LinkRoutes, slices.Equal)
	}
	if same && len(changed) == 0 {
		return
	}
	_ = m.loop.do(func() { m.loop.setRouteTables(next) })
	m.invalidatePaths(rtnl.Changes{Routes: changed})
}

func (l *loop) setRouteTables(tables rtnl.RouteTables) {
	l.routeTables = tables
	for _, in := range l.instances.all {
		l.followRouteTable(in)
	}
}

// followRouteTable gives an instance the latest copy of its table.
func (l *loop) followRouteTable(in *instance) {
	number := rtnl.MainTable
	if in.vrf != "" {
		number = in.links[in.vrf].Table
	}
	old := in.routeTable
	in.routeTable = l.routeTables.ByNumber[number]
	in.paths.SetRouteTable(in.routeTable)
	for name, index := range in.ports.indexes {
		if !slices.Equal(in.routeTable.OnLink(index), old.OnLink(index)) {
			l.setPort(l.instances.wake(in), in.links[name])
		}
	}
}

// invalidatePaths has each instance look at the paths that some change may have moved.
func (l *loop) invalidatePaths(invalidate func(pathTracker)) {
	for _, in := range l.instances.all {
		invalidate(in.paths)
		if in.paths.Busy() {
			l.instances.wake(in)
		}
	}
}
