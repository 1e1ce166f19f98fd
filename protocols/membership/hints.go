package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Tree hints and QoS requests, which are Coppice's own extensions. The router keeps
// those of each host for as long as that host reports the group, and passes their
// merger on to routing.

// hintWait holds a new any-source listener on the shared tree. Its hints follow
// in a report of their own, and the first packet must not beat them.
const hintWait = 500 * time.Millisecond

// A hintTable is the hints and requests of a group's hosts. It is nil until there are any.
type hintTable struct {
	group *group
	slot  slots.Slot // in the interface's hinted
	hosts []*hostHints

	merged    engine.Hints
	request   qos.Request  // merged too
	announced engine.Hints // what routing knows
}

type hostHints struct {
	addr    netip.Addr
	hints   engine.Hints
	request qos.Request
	expiry  timer.Timer
}

func (i *iface) receiveHints(from netip.Addr, report wire.Report) {
	var hints map[netip.Addr]engine.Hints
	var requests map[netip.Addr]qos.Request
	if i.config.AcceptHints && i.config.Version == wire.V3 {
		hints = report.Hints()
	}
	if i.config.AcceptQoS && i.config.Version == wire.V3 {
		requests = report.QoS()
	}
	for _, addr := range addrset.Union(addrset.Keys(hints), addrset.Keys(requests)) {
		g := i.findGroup(addr)
		if g == nil {
			continue
		}
		var oldHints engine.Hints
		var oldRequest qos.Request
		if old := g.hints.find(from); old != nil {
			oldHints, oldRequest = old.hints, old.request
		}
		if _, given := hints[addr]; !given && requests[addr] == oldRequest {
			continue
		}
		g.startHints().set(from, valueOr(hints, addr, oldHints), valueOr(requests, addr, oldRequest))
		g.settle()
	}
}

func valueOr[V any](m map[netip.Addr]V, key netip.Addr, absent V) V {
	if value, present := m[key]; present {
		return value
	}
	return absent
}

func (g *group) startHints() *hintTable {
	if g.hints == nil {
		g.hints = &hintTable{group: g}
		g.iface.hinted.Add(g.hints)
	}
	return g.hints
}

func (g *group) hintsForRouting() engine.Hints {
	hints := g.hints.mergedHints()
	if len(hints) == 0 && g.exclude != nil && g.exclude.hintWait.Running() {
		return engine.Hints{{Tree: engine.SharedTree}}
	}
	return hints
}

// reviewHints reports whether the hints for routing have changed since it was last called.
func (g *group) reviewHints() bool {
	hints := g.hintsForRouting()
	if g.hints == nil && len(hints) == 0 {
		return false
	}
	t := g.startHints()
	changed := !slices.Equal(hints, t.announced)
	t.announced = hints
	return changed
}

func (t *hintTable) Slot() *slots.Slot { return &t.slot }

func (t *hintTable) mergedHints() engine.Hints {
	if t == nil {
		return nil
	}
	return t.merged
}

func (t *hintTable) mergedQoS() qos.Request {
	if t == nil {
		return qos.Request{}
	}
	return t.request
}

func (t *hintTable) find(host netip.Addr) *hostHints {
	if t == nil {
		return nil
	}
	if at := slices.IndexFunc(t.hosts, func(h *hostHints) bool { return h.addr == host }); at >= 0 {
		return t.hosts[at]
	}
	return nil
}

// set replaces one host's hints and request.
func (t *hintTable) set(from netip.Addr, hints engine.Hints, request qos.Request) {
	i := t.group.iface
	if old := t.find(from); old != nil {
		t.release(old)
		t.hosts = slices.DeleteFunc(t.hosts, func(h *hostHints) bool { return h == old })
	}
	switch {
	case len(hints) == 0 && request == qos.Request{}:
	case len(t.hosts) >= maxHostsPerGroup || i.tracked+len(hints) >= maxTracked:
		i.drop(from, inet.DropLimit)
	default:
		h := &hostHints{addr: from, hints: hints, request: request}
		t.hosts = append(t.hosts, h)
		i.tracked += 1 + len(hints)
		t.startExpiry(h)
	}
	t.merge()
}

func (t *hintTable) merge() {
	var given []engine.Hint
	var request qos.Request
	for _, h := range t.hosts {
		given = append(given, h.hints...)
		request = request.With(h.request)
	}
	merged := engine.Hints{}.Merge(given)
	if !slices.Equal(merged, t.merged) || request != t.request {
		t.merged, t.request = merged, request
		t.group.markChanged()
	}
}

// refresh makes a host's hints last as long as it goes on reporting.
func (t *hintTable) refresh(from netip.Addr, r wire.Record) {
	if h := t.find(from); h != nil && asksForMore(r) {
		t.startExpiry(h)
	}
}

func (t *hintTable) startExpiry(h *hostHints) {
	i := t.group.iface
	i.clock.Start(&h.expiry, i.membershipInterval(), func() {
		t.set(h.addr, nil, qos.Request{})
		t.group.settle()
	})
}

func (t *hintTable) release(h *hostHints) {
	i := t.group.iface
	i.clock.Stop(&h.expiry)
	i.tracked -= 1 + len(h.hints)
}

// clear forgets every host's hints and request.
func (t *hintTable) clear() {
	if t == nil {
		return
	}
	for _, h := range t.hosts {
		t.release(h)
	}
	t.hosts = nil
	t.merged, t.request = nil, qos.Request{}
	t.group.markChanged()
}

// stop is for a group that is being deleted.
func (t *hintTable) stop() {
	if t != nil {
		t.clear()
		t.group.iface.hinted.Remove(t)
		t.group.hints = nil
	}
}
