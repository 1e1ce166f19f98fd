package membership

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// What each type of record does to a group's INCLUDE(A) and EXCLUDE(X,Y). This takes the
// place of the tables of §6.4, and keeps their notation: B is the record's sources, X the
// Requested List and Y the Exclude List, T a Source Timer and GT the Group Timer.

// apply takes a record whose sources are sorted.
func (g *group) apply(from netip.Addr, r wire.Record) {
	switch r.Type {
	case wire.IsInclude, wire.AllowInclude:
		g.editSources(from, r.Sources, (*source).allowInclude)
	case wire.BlockInclude:
		g.blockSources(from, r.Sources, (*source).blockInclude)
	case wire.IsExclude:
		g.isExclude(from, r.Sources)
	case wire.AllowExclude:
		g.editSources(from, r.Sources, (*source).allowExclude)
	case wire.BlockExclude:
		g.blockSources(from, r.Sources, (*source).blockExclude)
	case wire.DeleteExclude:
		g.deleteExclude(from, nil)

	case wire.Allow:
		g.editSources(from, r.Sources, (*source).allow)
	case wire.Block:
		g.blockSources(from, r.Sources, func(s *source) { s.block(from) })
	case wire.ToInclude:
		g.toInclude(from, r.Sources)
	case wire.ToExclude:
		g.toExclude(from, r.Sources)
	}
	if asksForMore(r) && !g.empty() && g.reporter != from {
		g.reporter = from
		g.markChanged()
	}
}

// asksForMore reports whether a record shows that its sender is a listener.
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
	i := s.group.iface
	s.includeUntil(i.clock.Now().Add(i.membershipInterval()))
}

func (s *source) includeUntil(at engine.Instant) {
	if !s.included() {
		s.group.markChanged()
	}
	s.includeBlocked = false
	s.group.iface.clock.StartAt(&s.includeTimer, at, s.includeExpired)
}

// blockInclude: query (G, A*B).
func (s *source) blockInclude() {
	s.includeBlocked = s.included() && s.group.queriesOnLeave()
}

// isExclude: EXCLUDE(B-Y, Y*B), T(B-X-Y)=GMI, GT=GMI; or else EXCLUDE({}, B).
func (g *group) isExclude(from netip.Addr, b []netip.Addr) {
	i := g.iface
	first := g.exclude == nil
	until := i.clock.Now().Add(i.membershipInterval())
	if first {
		g.exclude = &excludeRecord{}
		if i.config.AcceptHints {
			i.clock.Start(&g.exclude.hintWait, hintWait, g.settle)
		}
		g.markChanged()
	} else if !i.clock.Longer(&g.exclude.timer, i.lastMemberTime()) {
		// The group is being queried, so whoever wants these is about to say so.
		until = g.exclude.timer.At()
	}
	i.clock.Start(&g.exclude.timer, i.membershipInterval(), g.excludeExpired)
	g.exclude.addHolder(from)
	for _, s := range g.sources {
		if s.inExclude() && !addrset.Contains(b, s.addr) {
			s.leaveExclude()
			s.review()
		}
	}
	g.editSources(from, b, func(s *source) {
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
	if s.group.exclude != nil {
		i := s.group.iface
		s.requestUntil(i.clock.Now().Add(i.membershipInterval()))
	}
}

func (s *source) requestUntil(at engine.Instant) {
	if !s.requested() {
		s.group.markChanged()
	}
	s.excluded, s.requestBlocked = false, false
	if s.requestTimer == nil {
		s.requestTimer = &timer.Timer{}
	}
	s.group.iface.clock.StartAt(s.requestTimer, at, s.requestExpired)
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
	s.requestBlocked = g.queriesOnLeave()
}

// deleteExclude: query (G), GT=LMQT. It queries X too, less what the host still
// names, since the host may have been the only one to let those through.
func (g *group) deleteExclude(from netip.Addr, named []netip.Addr) {
	if g.exclude != nil {
		for _, s := range g.sources {
			if s.requested() && g.queriesOnLeave() && !addrset.Contains(named, s.addr) {
				s.requestBlocked = true
			}
		}
		g.exclude.removeHolder(from)
		g.queryGroup()
	}
	g.reviewSources()
}

func (s *source) includeExpired() {
	s.group.markChanged()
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
		if s.allowed && !s.requestBlocked && !s.included() && g.iface.clock.Longer(s.requestTimer, g.iface.lastMemberTime()) {
			s.includeUntil(s.requestTimer.At())
		}
	}
	g.dropExclude()
	g.reviewSources()
}

func (g *group) dropExclude() {
	if g.exclude == nil {
		return
	}
	g.iface.clock.Stop(&g.exclude.timer)
	g.iface.clock.Stop(&g.exclude.hintWait)
	g.exclude = nil
	g.markChanged()
	for _, s := range g.sources {
		s.leaveExclude()
	}
}

func (s *source) leaveInclude() {
	s.group.iface.clock.Stop(&s.includeTimer)
	s.includeBlocked = false
	s.group.tracker.forgetSource(s.addr)
}

func (s *source) leaveExclude() {
	s.group.iface.clock.Stop(s.requestTimer)
	s.excluded, s.allowed, s.requestBlocked = false, false, false
	s.group.markChanged()
}

func (s *source) moveToExcluded() {
	s.leaveExclude()
	s.excluded = true
}
