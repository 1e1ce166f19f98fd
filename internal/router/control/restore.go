package control

import (
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// Restore follows the first [Plane.Configure]. The next [Plane.Flush] then has the
// routes of the daemon that left the memo, as far as the settings still allow them.
func (p *Plane) Restore(now engine.Instant, m *Memo) {
	p.membership.Restore(now, membership.Memo{Interfaces: m.membership.Interfaces, Groups: m.groups.Ordered()})
	for _, name := range slices.Sorted(maps.Keys(m.hosts)) {
		p.host.Restore(now, name, m.hosts[name])
	}
	p.autoRP.restore(now, m.autoRP)
	p.msdp.Restore(now, m.sourceCache.Ordered())
	p.restoreLoans(now, m.loans)
	p.memo = new(m.pim) // a copy, so that the groups' records can be collected before the routes are built
	p.RestoreRoutes(m)
}

// RestoreRoutes may follow [Plane.Restore], to take the routes from another memo.
func (p *Plane) RestoreRoutes(m *Memo) {
	if p.memo == nil { // all other records were damaged
		p.memo = &pim.Memo{}
	}
	routes := m.routes // a copy too
	p.memo.Routes = routes.Ordered()
}

// Postpone tells how long after [Plane.Restore] the first packets go out.
func (p *Plane) Postpone(d time.Duration) { p.membership.Postpone(d) }

// restoreProxy gives the proxy back the sources that it had learnt from their data. The journal has one
// kind of record for all routes, and the proxy's fields are among PIM's.
func (p *Plane) restoreProxy(now engine.Instant) {
	if len(p.config.Upstreams) == 0 {
		return
	}
	for c, r := range p.memo.Routes {
		p.proxy.Restore(now, c, proxy.RouteMemo{Since: r.Since, Incoming: r.Incoming})
	}
	p.flushProxy(now)
}
