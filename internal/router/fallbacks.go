package router

// This file is how the link manager keeps the loop's copy of the routing table current.

import (
	"context"
	"maps"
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
	var table *rtnl.RouteTable
	for {
		next, err := rtnl.ReadRouteTable(ctx, table)
		if ctx.Err() == nil {
			m.report(fault.ReadRoutes, "", err)
		}
		if err == nil {
			m.giveRouteTable(table, next)
			table = next
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(leastPause + time.Duration(table.Routes())*pausePerRoute):
		}
		select {
		case <-ctx.Done():
			return nil
		case <-m.routesChanged:
		}
	}
}

func (m *linkManager) giveRouteTable(old, table *rtnl.RouteTable) {
	if old != nil && len(table.Changed) == 0 && maps.EqualFunc(table.LinkRoutes, old.LinkRoutes, slices.Equal) {
		return
	}
	_ = m.loop.do(func() {
		m.loop.paths.SetRouteTable(table)
		m.loop.setLinkRoutes(table.LinkRoutes)
	})
	m.invalidatePaths(rtnl.Changes{Routes: table.Changed})
}
