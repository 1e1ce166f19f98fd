package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// queries is a group's retransmission state (RFC 9776 §6.6.3).
type queries struct {
	timer     timer.Timer
	groupLeft uint8

	// What the present event has added, and which must go out at once.
	newGroup   bool
	newSources []*source
}

// heedsLeaves reports whether we ask who is left when a host leaves. That is
// the querier's job, and version 1 hosts would answer too late.
func (g *group) heedsLeaves() bool { return g.isQuerier() && g.compatibility() > wire.V1 }

// block edits sources that a host gives up, and counts a query that was saved.
func (g *group) block(from netip.Addr, addrs []netip.Addr, edit func(*source)) {
	putOff := false
	g.each(from, addrs, func(s *source) {
		edit(s)
		s.queryIfUncovered()
		putOff = putOff || s.includeBlocked || s.requestBlocked
	})
	if putOff && (g.queries == nil || len(g.queries.newSources) == 0) {
		g.counters.QueriesSuppressed++
	}
}

// queryIfUncovered is query suppression. While one record forwards a source
// anyway, there is no point in asking whether the other still needs it. A
// record that is itself in doubt covers nothing, or each would wait for the other.
func (s *source) queryIfUncovered() {
	if !s.includeBlocked && !s.requestBlocked {
		return
	}
	g := s.group
	lmqt := g.lastMemberTime()
	byInclude := !s.includeBlocked && g.clock.Longer(&s.include, lmqt)
	byExclude := !s.requestBlocked && g.exclude != nil && g.clock.Longer(&g.exclude.timer, lmqt) &&
		(!s.inExclude() || g.clock.Longer(s.request, lmqt))
	if byInclude || byExclude {
		return
	}
	s.includeBlocked, s.requestBlocked = false, false
	if g.heedsLeaves() && s.lower(lmqt) {
		s.queriesLeft = g.lastMemberCount()
		g.pending().newSources = append(g.pending().newSources, s)
	}
}

// lower cuts both timers, since a query for a source speaks to both records.
func (s *source) lower(d time.Duration) bool {
	include := s.group.clock.Lower(&s.include, d)
	return s.group.clock.Lower(s.request, d) || include
}

func (g *group) queryGroup() {
	if g.heedsLeaves() && g.clock.Lower(&g.exclude.timer, g.lastMemberTime()) {
		g.pending().newGroup = true
		g.pending().groupLeft = g.lastMemberCount()
	}
}

// overhear follows another router's specific query (RFC 9776 §6.6.1).
func (g *group) overhear(q wire.Query) {
	lmqt := time.Duration(g.lastMemberCount()) * max(q.MaxResponse, g.config.LastMemberInterval)
	if len(q.Sources) == 0 && g.exclude != nil {
		g.clock.Lower(&g.exclude.timer, lmqt)
	}
	sources := q.Sources
	if q.Version < wire.V3 { // its only way to ask for mapped sources
		sources = g.ssm.MappedSources(g.addr)
	}
	for _, addr := range sources {
		if s := g.find(addr); s != nil {
			s.lower(lmqt)
		}
	}
	g.reviewAll()
	g.settle()
}

func (g *group) pending() *queries {
	if g.queries == nil {
		g.queries = &queries{}
	}
	return g.queries
}

func (g *group) sendNewQueries() {
	q := g.queries
	if q == nil || !q.newGroup && len(q.newSources) == 0 {
		return
	}
	g.sendQueries(q.newGroup, q.newSources)
	q.newGroup, q.newSources = false, nil
	if !q.timer.Running() {
		g.clock.Start(&q.timer, g.config.LastMemberInterval, g.retransmit)
	}
}

func (g *group) retransmit() {
	q := g.queries
	sources := slices.DeleteFunc(slices.Clone(g.sources), func(s *source) bool { return s.queriesLeft == 0 })
	if q.groupLeft == 0 && len(sources) == 0 {
		g.queries = nil
		return
	}
	g.sendQueries(q.groupLeft > 0, sources)
	g.clock.Start(&q.timer, g.config.LastMemberInterval, g.retransmit)
}

// sendQueries sets the S flag for whatever has been answered for already, so
// that other routers do not lower their timers again.
func (g *group) sendQueries(group bool, sources []*source) {
	lmqt := g.lastMemberTime()
	var answered, open []netip.Addr
	for _, s := range sources {
		s.queriesLeft--
		if g.clock.Longer(&s.include, lmqt) || g.clock.Longer(s.request, lmqt) {
			answered = append(answered, s.addr)
		} else {
			open = append(open, s.addr)
		}
	}
	if group {
		g.queries.groupLeft--
	}

	q := wire.Query{Group: g.addr, MaxResponse: g.config.LastMemberInterval}
	groupAnswered := g.exclude != nil && g.clock.Longer(&g.exclude.timer, lmqt)
	if g.config.Version < wire.V3 { // it has neither sources nor the S flag
		if len(open) > 0 || group && !groupAnswered {
			g.send(q)
		}
		return
	}
	if group {
		q.Suppress = groupAnswered
		g.send(q)
	}
	g.sendSources(q, answered, true)
	g.sendSources(q, open, false)
}

func (g *group) sendSources(q wire.Query, sources []netip.Addr, suppress bool) {
	q.Suppress = suppress
	for q.Sources = range slices.Chunk(sources, wire.MaxQuerySources(g.family, g.link.MTU)) {
		g.send(q)
	}
}

func (g *group) stopQueries() {
	if g.queries != nil {
		g.clock.Stop(&g.queries.timer)
		g.queries = nil
	}
}
