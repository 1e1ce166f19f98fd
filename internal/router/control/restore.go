package control

import (
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership"
)

// Restore follows the first [Plane.Configure]. The next [Plane.Flush] then has the
// routes of the daemon that left the memo, as far as the settings still allow them.
func (p *Plane) Restore(now engine.Instant, m *Memo) {
	p.membership.Restore(now, membership.Memo{Interfaces: m.membership.Interfaces, Groups: m.groups.Ordered()})
	for _, name := range slices.Sorted(maps.Keys(m.hosts)) {
		p.host.Restore(now, name, m.hosts[name])
	}
	p.memo = new(m.pim) // the rest is garbage before the routes are built
}

// Postpone tells how long after [Plane.Restore] the first packets go out.
func (p *Plane) Postpone(d time.Duration) { p.membership.Postpone(d) }

// restoreSources gives the proxy back those that nobody names.
func (p *Plane) restoreSources(now engine.Instant) {
	for c, r := range p.memo.Routes.Ordered() {
		p.proxy.Data(now, r.Incoming, c)
	}
	p.flushProxy(now)
}
