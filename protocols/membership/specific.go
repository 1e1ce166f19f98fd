package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Group-specific and group-and-source-specific queries (§6.6.1, §6.6.3). When a host
// gives something up, the querier lowers its timer to LMQT and asks, several times,
// whether another host still wants it. Other routers lower theirs when they hear that.

// specificQueries is a group's retransmission state. It is nil while no query is under way.
type specificQueries struct {
	group     *group
	timer     timer.Timer
	groupLeft uint8 // each source has its own count

	// What the present event has added, and which must go out at once.
	newGroup   bool
	newSources []*source
}

// queriesOnLeave reports whether this router asks who is left when a host leaves. That
// is the querier's job, and version 1 hosts would answer too late.
func (g *group) queriesOnLeave() bool {
	return g.iface.querier.elected() && g.compatibility() > wire.V1
}

// blockSources edits sources that a host gives up, and counts a query that was saved.
func (g *group) blockSources(from netip.Addr, addrs []netip.Addr, edit func(*source)) {
	putOff := false
	g.editSources(from, addrs, func(s *source) {
		edit(s)
		s.queryIfUncovered()
		putOff = putOff || s.includeBlocked || s.requestBlocked
	})
	if putOff && (g.queries == nil || len(g.queries.newSources) == 0) {
		g.iface.counters.QueriesSuppressed++
	}
}

// queryIfUncovered is query suppression. While one record forwards a source
// anyway, there is no point in asking whether the other still needs it. A
// record that is itself in doubt covers nothing, or each would wait for the other.
func (s *source) queryIfUncovered() {
	if !s.includeBlocked && !s.requestBlocked {
		return
	}
	g, i := s.group, s.group.iface
	lmqt := i.lastMemberTime()
	byInclude := !s.includeBlocked && i.clock.Longer(&s.includeTimer, lmqt)
	byExclude := !s.requestBlocked && g.exclude != nil && i.clock.Longer(&g.exclude.timer, lmqt) &&
		(!s.inExclude() || i.clock.Longer(s.requestTimer, lmqt))
	if byInclude || byExclude {
		return
	}
	s.includeBlocked, s.requestBlocked = false, false
	if !g.queriesOnLeave() {
		return
	}
	if lowered := s.lowerTimers(lmqt); lowered {
		s.queriesLeft = i.lastMemberCount()
		queries := g.startQueries()
		queries.newSources = append(queries.newSources, s)
	}
}

// lowerTimers cuts both, since a query for a source concerns both records. It reports
// whether either was longer.
func (s *source) lowerTimers(d time.Duration) bool {
	clock := s.group.iface.clock
	include := clock.Lower(&s.includeTimer, d)
	request := clock.Lower(s.requestTimer, d)
	return include || request
}

// queryGroup is the RFC's "Send Q(G)".
func (g *group) queryGroup() {
	if !g.queriesOnLeave() {
		return
	}
	i := g.iface
	if lowered := i.clock.Lower(&g.exclude.timer, i.lastMemberTime()); lowered {
		queries := g.startQueries()
		queries.newGroup = true
		queries.groupLeft = i.lastMemberCount()
	}
}

// receiveSpecificQuery lowers the timers that another router's query asks about (§6.6.1).
func (g *group) receiveSpecificQuery(q wire.Query) {
	i := g.iface
	lmqt := time.Duration(i.lastMemberCount()) * max(q.MaxResponse, i.config.LastMemberInterval)
	if len(q.Sources) == 0 && g.exclude != nil {
		i.clock.Lower(&g.exclude.timer, lmqt)
	}
	sources := q.Sources
	if q.Version < wire.V3 { // an older query has no other way to ask about mapped sources
		sources = i.ssm.MappedSources(g.addr)
	}
	for _, addr := range sources {
		if s := g.findSource(addr); s != nil {
			s.lowerTimers(lmqt)
		}
	}
	g.reviewSources()
	g.settle()
}

func (g *group) startQueries() *specificQueries {
	if g.queries == nil {
		g.queries = &specificQueries{group: g}
	}
	return g.queries
}

// sendNew sends the first query for what the present event has added.
func (q *specificQueries) sendNew() {
	if q == nil || !q.newGroup && len(q.newSources) == 0 {
		return
	}
	q.send(q.newGroup, q.newSources)
	q.newGroup, q.newSources = false, nil
	if !q.timer.Running() {
		q.startTimer()
	}
}

func (q *specificQueries) startTimer() {
	i := q.group.iface
	i.clock.Start(&q.timer, i.config.LastMemberInterval, q.retransmit)
}

func (q *specificQueries) retransmit() {
	g := q.group
	if g.iface.findGroup(g.addr) == nil { // the link has gone down, or a filter refuses the group
		return
	}
	sources := slices.DeleteFunc(slices.Clone(g.sources), func(s *source) bool { return s.queriesLeft == 0 })
	if q.groupLeft == 0 && len(sources) == 0 {
		q.stop()
		return
	}
	q.send(q.groupLeft > 0, sources)
	q.startTimer()
}

// send sets the S flag for whatever a host has answered for already, so that other
// routers do not lower their timers again.
func (q *specificQueries) send(forGroup bool, sources []*source) {
	g, i := q.group, q.group.iface
	lmqt := i.lastMemberTime()
	var answered, unanswered []netip.Addr
	for _, s := range sources {
		s.queriesLeft--
		if i.clock.Longer(&s.includeTimer, lmqt) || i.clock.Longer(s.requestTimer, lmqt) {
			answered = append(answered, s.addr)
		} else {
			unanswered = append(unanswered, s.addr)
		}
	}
	if forGroup {
		q.groupLeft--
	}

	query := wire.Query{Group: g.addr, MaxResponse: i.config.LastMemberInterval}
	groupAnswered := g.exclude != nil && i.clock.Longer(&g.exclude.timer, lmqt)
	if i.config.Version < wire.V3 { // an older query has neither sources nor the S flag
		if len(unanswered) > 0 || forGroup && !groupAnswered {
			i.send(query)
		}
		return
	}
	if forGroup {
		query.Suppress = groupAnswered
		i.send(query)
	}
	query.Suppress = true
	i.sendForSources(query, answered)
	query.Suppress = false
	i.sendForSources(query, unanswered)
}

// sendForSources sends as many copies of a query as the sources need.
func (i *iface) sendForSources(query wire.Query, sources []netip.Addr) {
	for chunk := range slices.Chunk(sources, wire.MaxQuerySources(i.family, i.link.MTU)) {
		query.Sources = chunk
		i.send(query)
	}
}

func (q *specificQueries) stop() {
	if q != nil {
		q.group.iface.clock.Stop(&q.timer)
		q.group.queries = nil
	}
}
