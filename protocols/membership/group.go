package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A group is the two records of one group on one interface. Whoever edits a
// source calls its review method, and calls the group's settle at the end.
type group struct {
	iface *iface

	addr     netip.Addr
	sources  []*source      // of both records, sorted
	exclude  *excludeRecord // nil without an EXCLUDE record
	reporter netip.Addr
	since    engine.Instant

	// Most groups need none of these, and leave them nil.
	queries *specificQueries
	older   *olderHosts
	tracker *hostTracker
	hints   *hintTable

	epoch     uint32      // the interface's, when the group last caught up
	announced engine.Want // what routing knows of (*,G)
	static    bool        // (*,G) is configured
	changed   bool        // it is in the outbox
	hasUnused bool        // some source may be in neither record any more

	// Most groups have one source. It is kept here, since the garbage collector's
	// work grows with the number of objects.
	inline struct {
		source  source
		sources [1]*source
	}
}

type excludeRecord struct {
	timer    timer.Timer // the Group Timer, GT
	hintWait timer.Timer
	// holders are hosts seen to have an EXCLUDE record, up to maxHolders.
	holders []netip.Addr
}

// A source is an address in either record of a group, or in both.
type source struct {
	group *group
	addr  netip.Addr

	// Each record has its own Source Timer.
	includeTimer timer.Timer  // runs while it is in A
	requestTimer *timer.Timer // runs while it is in X, where most sources never are
	excluded     bool         // it is in Y
	static       bool

	// allowed marks a source that a standard ALLOW put in X. Its host may be in INCLUDE mode.
	allowed bool
	// A listener gave the source up in this record, and the query is put off.
	includeBlocked, requestBlocked bool
	queriesLeft                    uint8

	announced engine.Want // what routing knows of (S,G)
}

func (s *source) included() bool  { return s.includeTimer.Running() }
func (s *source) requested() bool { return s.requestTimer.Running() }
func (s *source) inExclude() bool { return s.requested() || s.excluded }
func (s *source) unused() bool    { return !s.included() && !s.inExclude() && !s.static }

// findGroup returns a group that has caught up with its interface, or nil.
func (i *iface) findGroup(addr netip.Addr) *group {
	g := i.groups.Get(addr)
	if g == nil || g.epoch == i.epochs.current {
		return g
	}
	g.settle()
	return i.groups.Get(addr)
}

func (i *iface) findOrAddGroup(addr netip.Addr) *group {
	g := i.findGroup(addr)
	if g == nil {
		g = &group{iface: i, addr: addr, since: i.clock.Now(), epoch: i.epochs.current}
		i.groups.Set(addr, g)
		i.groupCount++
	}
	return g
}

func (g *group) searchSources(addr netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(g.sources, addr, func(s *source, a netip.Addr) int { return s.addr.Compare(a) })
}

// findSource returns the source, or nil.
func (g *group) findSource(addr netip.Addr) *source {
	if at, found := g.searchSources(addr); found {
		return g.sources[at]
	}
	return nil
}

// findOrAddSource leaves a new source in neither record.
func (g *group) findOrAddSource(addr netip.Addr) *source {
	at, found := g.searchSources(addr)
	if found {
		return g.sources[at]
	}
	s := &g.inline.source
	if s.group == nil {
		g.sources = g.inline.sources[:0]
	} else {
		s = &source{}
	}
	s.group, s.addr = g, addr
	g.sources = slices.Insert(g.sources, at, s)
	g.iface.sourceCount++
	return s
}

// editSources edits the listed sources, and adds them as far as the limits allow.
func (g *group) editSources(from netip.Addr, addrs []netip.Addr, edit func(*source)) {
	i := g.iface
	refused := false
	for _, addr := range addrs {
		full := i.sourceCount >= i.config.MaxSources || len(g.sources) >= MaxSourcesPerGroup
		if full && g.findSource(addr) == nil {
			refused = true
			continue
		}
		s := g.findOrAddSource(addr)
		edit(s)
		s.review()
	}
	if refused {
		i.drop(from, inet.DropLimit)
	}
}

// review follows an edit: it queries the source if need be, and tells routing of a change.
func (s *source) review() {
	g := s.group
	s.queryIfUncovered()
	want := engine.Indifferent
	switch {
	case s.included(), s.static:
		want = engine.Wanted
	case s.excluded && !g.static:
		want = engine.Unwanted
	}
	if want != s.announced {
		s.announced = want
		g.announce(s.addr, want)
	}
	if s.unused() {
		g.hasUnused = true
	}
}

func (g *group) reviewSources() {
	for _, s := range g.sources {
		s.review()
	}
}

// reviewAnySource tells routing of a change to (*,G), or to its hints.
func (g *group) reviewAnySource() {
	want := engine.Indifferent
	if g.exclude != nil || g.static {
		want = engine.Wanted
	}
	newHints := g.reviewHints()
	if want != g.announced || newHints && want == engine.Wanted {
		g.announced = want
		g.announce(g.iface.family.Zero(), want)
	}
}

// settle ends an event: it sends the queries that the event called for, and
// removes what is left empty.
func (g *group) settle() {
	i := g.iface
	if g.epoch != i.epochs.current {
		g.catchUp()
	}
	g.queries.sendNew()
	g.reviewAnySource()
	if g.hasUnused {
		g.hasUnused = false
		before := len(g.sources)
		g.sources = slices.DeleteFunc(g.sources, (*source).unused)
		i.sourceCount -= before - len(g.sources)
	}
	if g.empty() {
		g.queries.stop()
		g.older.stop(i.clock)
		g.tracker.stop()
		g.hints.stop()
		i.groups.Delete(g.addr)
		i.groupCount--
	}
}

func (g *group) empty() bool { return len(g.sources) == 0 && g.exclude == nil && !g.static }

// announce tells routing what the link wants of a source.
func (g *group) announce(source netip.Addr, want engine.Want) {
	i := g.iface
	interest := engine.Interest{Interface: i.link.Name, Channel: inet.Channel{Source: source, Group: g.addr}, Want: want}
	if source.IsUnspecified() && want == engine.Wanted {
		interest.Hints = g.hintsForRouting()
	}
	i.out.Interests = append(i.out.Interests, interest)
	g.markChanged()
}

// republish repeats all that routing has been told of the group.
func (g *group) republish() {
	g.settle()
	if g.announced != engine.Indifferent {
		g.announce(g.iface.family.Zero(), g.announced)
	}
	for _, s := range g.sources {
		if s.announced != engine.Indifferent {
			g.announce(s.addr, s.announced)
		}
	}
}

// markChanged notes that the group's state needs publishing.
func (g *group) markChanged() {
	if !g.changed {
		g.changed = true
		g.iface.out.changedGroups = append(g.iface.out.changedGroups, g)
		g.iface.markChanged()
	}
}
