package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Explicit tracking and fast leave. The router remembers what each version 3 host has
// asked for. While that list is known to be complete, a stream can stop as soon as its
// last host leaves, without waiting for the queries to go unanswered.

// Past these bounds a group falls back from fast leave to queries.
const (
	maxHostsPerGroup = 1024
	maxTracked       = 1 << 19 // hosts and their sources, per interface
)

// A hostTracker is what each host has asked for in a group. It is nil without tracking.
type hostTracker struct {
	group *group
	hosts []*trackedHost // sorted
	// incompleteUntil is when every listener that the list may miss has timed out.
	incompleteUntil engine.Instant
}

type trackedHost struct {
	addr    netip.Addr
	records engine.Records
	expiry  timer.Timer
}

func (h *trackedHost) size() int { return 1 + len(h.records.Include) + len(h.records.Exclude) }

// track notes a version 3 record against its sender, after the group's records have taken it.
func (g *group) track(from netip.Addr, r wire.Record) {
	if !g.iface.config.ExplicitTracking {
		return
	}
	if g.tracker == nil {
		g.tracker = &hostTracker{group: g}
	}
	g.tracker.receive(from, r)
}

// restartTracking is for a group whose hosts are unknown: the setting has changed, or
// the group was restored.
func (g *group) restartTracking() {
	g.tracker.stop()
	g.markChanged()
	if g.iface.config.ExplicitTracking {
		g.tracker = &hostTracker{group: g}
		g.tracker.markIncomplete()
	}
}

func (t *hostTracker) all() []*trackedHost {
	if t == nil {
		return nil
	}
	return t.hosts
}

func (t *hostTracker) receive(from netip.Addr, r wire.Record) {
	g, i := t.group, t.group.iface
	at, known := slices.BinarySearchFunc(t.hosts, from, func(h *trackedHost, a netip.Addr) int { return h.addr.Compare(a) })
	full := !known && len(t.hosts) >= maxHostsPerGroup || i.tracked+len(r.Sources) >= maxTracked
	if full || from.IsUnspecified() { // hosts with no address cannot be told apart
		t.markIncomplete()
		return
	}
	if !known {
		t.hosts = slices.Insert(t.hosts, at, &trackedHost{addr: from})
		i.tracked++
	}

	h := t.hosts[at]
	before, sizeBefore := h.records, h.size()
	h.records = r.ApplyTo(h.records)
	i.tracked += h.size() - sizeBefore
	if !h.records.Equal(before) {
		g.markChanged()
	}
	if h.records.Empty() {
		t.forget(h)
	} else {
		i.clock.Start(&h.expiry, i.membershipInterval(), func() {
			t.forget(h)
			g.markChanged()
		})
	}

	// Older hosts keep quiet when another has reported, so they cannot be counted.
	complete := g.compatibility() == wire.V3 && i.clock.Now() >= t.incompleteUntil
	if i.config.FastLeave && complete && (r.Type.IsStandardChange() || r.Type.IsDualChange()) {
		t.fastLeave(r)
	}
}

// fastLeave stops at once what no host wants. The first query still goes out,
// for other routers and for any listener whose reports were all lost.
func (t *hostTracker) fastLeave(r wire.Record) {
	g := t.group
	g.queries.sendNew()
	stopped := g.exclude != nil && !slices.ContainsFunc(t.hosts, func(h *trackedHost) bool { return h.records.HasExclude })
	if stopped {
		t.includeNamedSources()
		g.endExclude()
	}
	candidates := r.Sources
	if stopped || r.Type == wire.ToInclude || r.Type == wire.ToExclude {
		candidates = nil
		for _, s := range g.sources {
			candidates = append(candidates, s.addr)
		}
	}
	for _, addr := range candidates {
		s := g.findSource(addr)
		if s == nil || !s.included() && !s.requested() || t.anyHostWants(addr) {
			continue
		}
		s.leaveInclude()
		if g.exclude != nil {
			s.moveToExcluded()
		}
		s.review()
		stopped = true
	}
	if stopped {
		g.iface.counters.FastLeaves++
		g.markChanged()
	}
}

// includeNamedSources precedes the end of the EXCLUDE record. A standard ALLOW may have
// put a named source in that record alone, and the source must outlive it.
func (t *hostTracker) includeNamedSources() {
	for _, h := range t.hosts {
		t.group.editSources(h.addr, h.records.Include, func(s *source) {
			if !s.included() {
				s.includeUntil(h.expiry.At())
			}
		})
	}
}

func (t *hostTracker) anyHostWants(source netip.Addr) bool {
	return slices.ContainsFunc(t.hosts, func(h *trackedHost) bool { return h.records.Wants(source) })
}

// forgetSource follows a source out of INCLUDE, in case a host's BLOCK was lost.
func (t *hostTracker) forgetSource(addr netip.Addr) {
	for _, h := range t.all() {
		if addrset.Contains(h.records.Include, addr) {
			h.records.Include = addrset.Minus(h.records.Include, []netip.Addr{addr})
			t.group.iface.tracked--
		}
	}
}

func (t *hostTracker) forget(h *trackedHost) {
	t.release(h)
	t.hosts = slices.DeleteFunc(t.hosts, func(other *trackedHost) bool { return other == h })
}

func (t *hostTracker) release(h *trackedHost) {
	i := t.group.iface
	i.clock.Stop(&h.expiry)
	i.tracked -= h.size()
}

func (t *hostTracker) markIncomplete() {
	i := t.group.iface
	t.incompleteUntil = i.clock.Now().Add(i.membershipInterval())
}

func (t *hostTracker) stop() {
	if t == nil {
		return
	}
	for _, h := range t.hosts {
		t.release(h)
	}
	t.group.tracker = nil
}
