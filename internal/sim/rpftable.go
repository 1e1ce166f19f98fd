package sim

import (
	"maps"
	"net/netip"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/protocols/engine"
)

// An RPFTable stands for a table of the kernel's that a routing daemon fills for multicast.
// It serves one run of a router's daemon.
type RPFTable struct {
	router *Router
	routes map[netip.Prefix][]engine.Path
	copied *mrib.Table
}

// RPFTable returns an empty one, for a router that is running.
func (r *Router) RPFTable() *RPFTable {
	return &RPFTable{router: r, routes: map[netip.Prefix][]engine.Path{}}
}

// Set replaces a prefix's routes. With none it removes the prefix.
func (t *RPFTable) Set(prefix netip.Prefix, paths ...engine.Path) {
	t.routes[prefix] = paths
	if len(paths) == 0 {
		delete(t.routes, prefix)
	}
	t.copied = mrib.NewTable(maps.Clone(t.routes), t.copied)
	t.router.plane.SetRPFTable(t.copied)
	t.router.flush()
}
