package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Past these bounds a group falls back from fast leave to queries.
const (
	maxHostsPerGroup = 1024
	maxTracked       = 1 << 19 // hosts and their sources, per interface
)

// tracking is what each host has asked for in a group.
type tracking struct {
	hosts []*host // sorted
	// blindUntil is when every listener that the list misses has timed out.
	blindUntil engine.Instant
}

type host struct {
	engine.Records

	addr   netip.Addr
	expiry timer.Timer
}

func (h *host) size() int { return 1 + len(h.Include) + len(h.Exclude) }

func (g *group) hosts() []*host {
	if g.tracking == nil {
		return nil
	}
	return g.tracking.hosts
}

// track notes a version 3 record against its sender, after the table has run.
func (g *group) track(from netip.Addr, r wire.Record) {
	if !g.config.ExplicitTracking {
		return
	}
	if g.tracking == nil {
		g.tracking = &tracking{}
	}
	t := g.tracking
	at, known := slices.BinarySearchFunc(t.hosts, from, func(h *host, a netip.Addr) int { return h.addr.Compare(a) })
	full := !known && len(t.hosts) >= maxHostsPerGroup || g.tracked+len(r.Sources) >= maxTracked
	if full || from.IsUnspecified() { // hosts with no address cannot be told apart
		g.goBlind()
		return
	}
	if !known {
		t.hosts = slices.Insert(t.hosts, at, &host{addr: from})
		g.tracked++
	}

	h := t.hosts[at]
	before := *h
	h.Records = r.ApplyTo(h.Records)
	g.tracked += h.size() - before.size()
	if !h.Equal(before.Records) {
		g.touch()
	}
	if h.Empty() {
		g.forgetHost(h)
	} else {
		g.clock.Start(&h.expiry, g.membershipInterval(), func() { g.forgetHost(h); g.touch() })
	}

	// Older hosts keep quiet when another has reported, so they cannot be counted.
	reliable := g.compatibility() == wire.V3 && g.clock.Now() >= t.blindUntil
	if g.config.FastLeave && reliable && (r.Type.IsStandardChange() || r.Type.IsDualChange()) {
		g.fastLeave(r)
	}
}

// fastLeave stops at once what no host wants. The first query still goes out,
// for other routers and for any listener whose reports were all lost.
func (g *group) fastLeave(r wire.Record) {
	g.sendNewQueries()
	candidates := r.Sources
	stopped := g.exclude != nil && !slices.ContainsFunc(g.hosts(), func(h *host) bool { return h.HasExclude })
	if stopped {
		// A standard ALLOW may have left a named source to the EXCLUDE record. It
		// must not go with that record while its host is still answering the query.
		for _, h := range g.hosts() {
			g.each(h.addr, h.Include, func(s *source) {
				if !s.included() {
					s.includeUntil(h.expiry.At())
				}
			})
		}
		g.endExclude()
	}
	if stopped || r.Type == wire.ToInclude || r.Type == wire.ToExclude {
		candidates = nil
		for _, s := range g.sources {
			candidates = append(candidates, s.addr)
		}
	}
	for _, addr := range candidates {
		s := g.find(addr)
		if s == nil || !s.included() && !s.requested() || g.anyHostWants(addr) {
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
		g.counters.FastLeaves++
		g.touch()
	}
}

func (g *group) anyHostWants(source netip.Addr) bool {
	return slices.ContainsFunc(g.hosts(), func(h *host) bool { return h.Wants(source) })
}

// untrackSource follows a source out of INCLUDE, in case a host's BLOCK was lost.
func (g *group) untrackSource(addr netip.Addr) {
	for _, h := range g.hosts() {
		if addrset.Contains(h.Include, addr) {
			h.Include = addrset.Minus(h.Include, []netip.Addr{addr})
			g.tracked--
		}
	}
}

func (g *group) forgetHost(h *host) {
	g.clock.Stop(&h.expiry)
	g.tracked -= h.size()
	g.tracking.hosts = slices.DeleteFunc(g.tracking.hosts, func(other *host) bool { return other == h })
}

func (g *group) forgetHosts() {
	for _, h := range g.hosts() {
		g.clock.Stop(&h.expiry)
		g.tracked -= h.size()
	}
	g.tracking = nil
}

func (g *group) goBlind() { g.tracking.blindUntil = g.clock.Now().Add(g.membershipInterval()) }

// restartTracking follows a change of the setting. Nobody knows who is behind
// the groups that are already there.
func (i *iface) restartTracking() {
	i.eachGroup(func(g *group) {
		g.forgetHosts()
		g.touch()
		if i.config.ExplicitTracking {
			g.tracking = &tracking{}
			g.goBlind()
		}
	})
}
