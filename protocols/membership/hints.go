package membership

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// hintWait holds a new any-source listener on the shared tree. Its hints follow
// in a report of their own, and the first packet must not beat them.
const hintWait = 500 * time.Millisecond

// hinting is the tree hints and the QoS requests of a group's hosts.
type hinting struct {
	hosts  []*hinter
	merged engine.Hints
	needs  qos.Request
	told   engine.Hints // what routing knows
}

type hinter struct {
	addr   netip.Addr
	hints  engine.Hints
	needs  qos.Request
	expiry timer.Timer
}

func (g *group) hints() engine.Hints {
	if g.hinting == nil {
		return nil
	}
	return g.hinting.merged
}

func (g *group) hinter(addr netip.Addr) *hinter {
	if g.hinting != nil {
		if at := slices.IndexFunc(g.hinting.hosts, func(h *hinter) bool { return h.addr == addr }); at >= 0 {
			return g.hinting.hosts[at]
		}
	}
	return nil
}

func (g *group) needs() qos.Request {
	if g.hinting == nil {
		return qos.Request{}
	}
	return g.hinting.needs
}

func (i *iface) receiveHints(from netip.Addr, report wire.Report) {
	var hints map[netip.Addr]engine.Hints
	var needs map[netip.Addr]qos.Request
	if i.config.AcceptHints && i.config.Version == wire.V3 {
		hints = report.Hints()
	}
	if i.config.AcceptQoS && i.config.Version == wire.V3 {
		needs = report.QoS()
	}
	for _, addr := range addrset.Union(addrset.Keys(hints), addrset.Keys(needs)) {
		g := i.groups.Get(addr)
		if g == nil {
			continue
		}
		old := cmp.Or(g.hinter(from), &hinter{})
		if _, given := hints[addr]; !given && needs[addr] == old.needs {
			continue
		}
		g.setHints(from, valueOr(hints, addr, old.hints), valueOr(needs, addr, old.needs))
		g.settle()
	}
}

func valueOr[V any](m map[netip.Addr]V, key netip.Addr, absent V) V {
	if value, present := m[key]; present {
		return value
	}
	return absent
}

// setHints replaces one host's hints and request.
func (g *group) setHints(from netip.Addr, hints engine.Hints, needs qos.Request) {
	if g.hinting == nil {
		g.hinting = &hinting{}
	}
	all := g.hinting
	if old := g.hinter(from); old != nil {
		g.clock.Stop(&old.expiry)
		g.tracked -= 1 + len(old.hints)
		all.hosts = slices.DeleteFunc(all.hosts, func(h *hinter) bool { return h == old })
	}
	switch {
	case len(hints) == 0 && needs == qos.Request{}:
	case len(all.hosts) >= maxHostsPerGroup || g.tracked+len(hints) >= maxTracked:
		g.drop(from, inet.DropLimit)
	default:
		h := &hinter{addr: from, hints: hints, needs: needs}
		all.hosts = append(all.hosts, h)
		g.tracked += 1 + len(hints)
		g.keepHints(h)
	}
	var given []engine.Hint
	var asked qos.Request
	for _, h := range all.hosts {
		given, asked = append(given, h.hints...), asked.With(h.needs)
	}
	if merged := (engine.Hints{}).Merge(given); !slices.Equal(merged, all.merged) || asked != all.needs {
		all.merged, all.needs = merged, asked
		g.touch()
	}
}

// refreshHints makes a host's hints last as long as it goes on reporting.
func (g *group) refreshHints(from netip.Addr, r wire.Record) {
	if h := g.hinter(from); h != nil && asksForMore(r) {
		g.keepHints(h)
	}
}

func (g *group) keepHints(h *hinter) {
	g.clock.Start(&h.expiry, g.membershipInterval(), func() {
		g.setHints(h.addr, nil, qos.Request{})
		g.settle()
	})
}

func (g *group) forgetHints() {
	if g.hinting == nil {
		return
	}
	for _, h := range g.hinting.hosts {
		g.clock.Stop(&h.expiry)
		g.tracked -= 1 + len(h.hints)
	}
	g.hinting.hosts, g.hinting.merged, g.hinting.needs = nil, nil, qos.Request{}
	g.touch()
}

func (g *group) awaitHints() {
	if g.config.AcceptHints {
		g.clock.Start(&g.exclude.hintWait, hintWait, g.settle)
	}
}

func (g *group) hintsForRouting() engine.Hints {
	if len(g.hints()) == 0 && g.exclude != nil && g.exclude.hintWait.Running() {
		return engine.Hints{{Tree: engine.SharedTree}}
	}
	return g.hints()
}

// tellAnySource passes on a change of (*,G), or of its hints.
func (g *group) tellAnySource(want engine.Want) {
	hints := g.hintsForRouting()
	if g.hinting == nil && len(hints) > 0 {
		g.hinting = &hinting{}
	}
	if g.hinting != nil && !slices.Equal(hints, g.hinting.told) {
		g.hinting.told = hints
		if want == engine.Wanted {
			g.told = engine.Indifferent // so that it is told again
		}
	}
	g.tell(&g.told, g.family.Zero(), want)
}
