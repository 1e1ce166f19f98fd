package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// A standard host's ALLOW and BLOCK do not say which record they are about, so
// they act on the one that holds the source.

func (s *source) holders() (include, exclude bool) {
	include, exclude = s.included(), s.inExclude()
	if overlap := s.group.config.Overlap; include && exclude {
		return overlap != ExcludeRecord, overlap != IncludeRecord
	}
	return include, exclude
}

func (s *source) allow() {
	include, exclude := s.holders()
	if include || !exclude {
		s.allowInclude()
	}
	if exclude {
		s.allowExclude()
		s.allowed = true
	}
}

func (s *source) block(from netip.Addr) {
	include, exclude := s.holders()
	if include {
		s.blockInclude()
	}
	// A host in EXCLUDE mode names a source when it answers a query for it. If
	// its BLOCK were then taken for INCLUDE alone, its own EXCLUDE record would
	// keep the source flowing.
	if exclude || !include || !s.inExclude() && s.group.exclude.mayBeHeldBy(from) {
		s.blockExclude()
	}
}

// toInclude is IS_IN, and the queries of RFC 9776 §6.4.2: (G), (G,A-B), (G,X-B).
func (g *group) toInclude(from netip.Addr, b []netip.Addr) {
	g.each(from, b, (*source).allowInclude)
	for _, s := range g.sources {
		if !addrset.Contains(b, s.addr) {
			s.blockInclude()
		}
	}
	g.deleteExclude(from, b)
}

// toExclude is IS_EX, and the queries (G,A*B) and (G,B-Y). The host has also
// stopped naming the rest of A, which the new record covers for now.
func (g *group) toExclude(from netip.Addr, b []netip.Addr) {
	if g.compatibility() < wire.V3 {
		b = nil
	}
	g.isExclude(from, b)
	for _, s := range g.sources {
		s.blockInclude()
		if addrset.Contains(b, s.addr) {
			s.blockExclude()
		}
		s.review()
	}
}

// maxHolders bounds a list that only serves to save queries.
const maxHolders = 16

func (e *excludeRecord) mayBeHeldBy(host netip.Addr) bool {
	return e != nil && (len(e.holders) == maxHolders || slices.Contains(e.holders, host))
}

func (e *excludeRecord) addHolder(host netip.Addr) {
	if !e.mayBeHeldBy(host) {
		e.holders = append(e.holders, host)
	}
}

func (e *excludeRecord) removeHolder(host netip.Addr) {
	if at := slices.Index(e.holders, host); at >= 0 && len(e.holders) < maxHolders {
		e.holders = slices.Delete(e.holders, at, at+1)
	}
}

// olderHosts holds the Older Version Host Present timers of RFC 9776 §7.3.2.
type olderHosts struct {
	v1, v2 timer.Timer
}

func (g *group) noteOlderHost(version wire.Version) {
	if g.older == nil {
		g.older = &olderHosts{}
	}
	timer := &g.older.v2
	if version == wire.V1 {
		timer = &g.older.v1
	}
	if !timer.Running() {
		g.touch()
	}
	g.clock.Start(timer, g.olderHostInterval(), g.touch)
}

func (g *group) forgetOlderHosts() {
	if g.older != nil {
		g.clock.Stop(&g.older.v1)
		g.clock.Stop(&g.older.v2)
	}
}

// compatibility returns the Group Compatibility Mode.
func (g *group) compatibility() wire.Version {
	switch {
	case g.older != nil && g.older.v1.Running():
		return wire.V1
	case g.older != nil && g.older.v2.Running():
		return min(wire.V2, g.config.Version)
	}
	return g.config.Version
}
