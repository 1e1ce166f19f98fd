package membership

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// apply is the router's table. The record's sources are sorted.
func (g *group) apply(from netip.Addr, r wire.Record) {
	switch r.Type {
	case wire.IsInclude, wire.AllowInclude:
		g.each(from, r.Sources, (*source).allowInclude)
	case wire.BlockInclude:
		g.block(from, r.Sources, (*source).blockInclude)
	case wire.IsExclude:
		g.isExclude(from, r.Sources)
	case wire.AllowExclude:
		g.each(from, r.Sources, (*source).allowExclude)
	case wire.BlockExclude:
		g.block(from, r.Sources, (*source).blockExclude)
	case wire.DeleteExclude:
		g.deleteExclude(from, nil)

	case wire.Allow:
		g.each(from, r.Sources, (*source).allow)
	case wire.Block:
		g.block(from, r.Sources, func(s *source) { s.block(from) })
	case wire.ToInclude:
		g.toInclude(from, r.Sources)
	case wire.ToExclude:
		g.toExclude(from, r.Sources)
	}
	if asksForMore(r) && !g.empty() && g.reporter != from {
		g.reporter = from
		g.touch()
	}
}

func asksForMore(r wire.Record) bool {
	switch r.Type {
	case wire.IsExclude, wire.ToExclude:
		return true
	case wire.Block, wire.BlockInclude, wire.BlockExclude, wire.DeleteExclude:
		return false
	default:
		return len(r.Sources) > 0
	}
}

// allowInclude: INCLUDE(A+B), T(B)=GMI.
func (s *source) allowInclude() {
	s.includeUntil(s.group.clock.Now().Add(s.group.membershipInterval()))
}

func (s *source) includeUntil(at engine.Instant) {
	if !s.included() {
		s.group.touch()
	}
	s.includeBlocked = false
	s.group.clock.StartAt(&s.include, at, s.includeExpired)
}

// blockInclude: query (G, A*B).
func (s *source) blockInclude() {
	s.includeBlocked = s.included() && s.group.heedsLeaves()
}

// isExclude: EXCLUDE(B-Y, Y*B), T(B-X-Y)=GMI, GT=GMI; or else EXCLUDE({}, B).
func (g *group) isExclude(from netip.Addr, b []netip.Addr) {
	first, until := g.exclude == nil, g.clock.Now().Add(g.membershipInterval())
	if first {
		g.exclude = &excludeRecord{}
		g.awaitHints()
		g.touch()
	} else if !g.clock.Longer(&g.exclude.timer, g.lastMemberTime()) {
		// The group is being queried, so whoever wants these is about to say so.
		until = g.exclude.timer.At()
	}
	g.clock.Start(&g.exclude.timer, g.membershipInterval(), g.excludeExpired)
	g.exclude.addHolder(from)
	for _, s := range g.sources {
		if s.inExclude() && !addrset.Contains(b, s.addr) {
			s.leaveExclude()
			s.review()
		}
	}
	g.each(from, b, func(s *source) {
		switch {
		case first:
			s.excluded = true
		case !s.inExclude():
			s.requestUntil(until)
		}
	})
}

// allowExclude: EXCLUDE(X+B, Y-B), T(B)=GMI.
func (s *source) allowExclude() {
	if g := s.group; g.exclude != nil {
		s.requestUntil(g.clock.Now().Add(g.membershipInterval()))
	}
}

func (s *source) requestUntil(at engine.Instant) {
	if !s.requested() {
		s.group.touch()
	}
	s.excluded, s.requestBlocked = false, false
	if s.request == nil {
		s.request = &timer.Timer{}
	}
	s.group.clock.StartAt(s.request, at, s.requestExpired)
}

// blockExclude: EXCLUDE(X+(B-Y), Y), T(B-X-Y)=GT, query (G, B-Y). Older hosts
// want every source and cannot say so (RFC 9776 §7.3.2).
func (s *source) blockExclude() {
	g := s.group
	if g.exclude == nil || s.excluded || g.compatibility() < wire.V3 {
		return
	}
	if !s.requested() {
		s.requestUntil(g.exclude.timer.At())
	}
	s.requestBlocked = g.heedsLeaves()
}

// deleteExclude: query (G), GT=LMQT. It queries X too, less what the host still
// names, since the host may have been the only one to let those through.
func (g *group) deleteExclude(from netip.Addr, named []netip.Addr) {
	if g.exclude != nil {
		for _, s := range g.sources {
			s.requestBlocked = s.requestBlocked || s.requested() && g.heedsLeaves() && !addrset.Contains(named, s.addr)
		}
		g.exclude.removeHolder(from)
		g.queryGroup()
	}
	g.reviewAll()
}

func (s *source) includeExpired() {
	s.group.touch()
	s.leaveInclude()
	s.review()
	s.group.settle()
}

func (s *source) requestExpired() {
	s.moveToExcluded()
	s.review()
	s.group.settle()
}

func (g *group) excludeExpired() {
	g.endExclude()
	g.settle()
}

// endExclude deletes the EXCLUDE record because no host holds one any more. A
// standard host in INCLUDE mode may have put a source in X, and still wants it:
// as in RFC 9776 §6.5, that source lives on.
func (g *group) endExclude() {
	for _, s := range g.sources {
		if s.allowed && !s.requestBlocked && !s.included() && g.clock.Longer(s.request, g.lastMemberTime()) {
			s.includeUntil(s.request.At())
		}
	}
	g.dropExclude()
	g.reviewAll()
}

func (g *group) dropExclude() {
	if g.exclude == nil {
		return
	}
	g.clock.Stop(&g.exclude.timer)
	g.clock.Stop(&g.exclude.hintWait)
	g.exclude = nil
	g.touch()
	for _, s := range g.sources {
		s.leaveExclude()
	}
}

func (s *source) leaveInclude() {
	s.group.clock.Stop(&s.include)
	s.includeBlocked = false
	s.group.untrackSource(s.addr)
}

func (s *source) leaveExclude() {
	s.group.clock.Stop(s.request)
	s.excluded, s.allowed, s.requestBlocked = false, false, false
	s.group.touch()
}

func (s *source) moveToExcluded() {
	s.leaveExclude()
	s.excluded = true
}
