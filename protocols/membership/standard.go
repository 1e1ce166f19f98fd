package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The change records of standard hosts (§6.4.2), mapped onto the two records. ALLOW and
// BLOCK do not say which record they are about, so they act on the one that holds the source.

// recordsToEdit tells which records a standard ALLOW or BLOCK acts on.
func (s *source) recordsToEdit() (include, exclude bool) {
	include, exclude = s.included(), s.inExclude()
	if overlap := s.group.iface.config.Overlap; include && exclude {
		return overlap != ExcludeRecord, overlap != IncludeRecord
	}
	return include, exclude
}

func (s *source) allow() {
	include, exclude := s.recordsToEdit()
	if include || !exclude {
		s.allowInclude()
	}
	if exclude {
		s.allowExclude()
		s.allowed = true
	}
}

func (s *source) block(from netip.Addr) {
	include, exclude := s.recordsToEdit()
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
	g.editSources(from, b, (*source).allowInclude)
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
