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
	*iface

	addr     netip.Addr
	sources  []*source      // of both records, sorted
	exclude  *excludeRecord // nil without an EXCLUDE record
	reporter netip.Addr
	since    engine.Instant

	// Most groups need none of these.
	queries  *queries
	older    *olderHosts
	tracking *tracking
	hinting  *hinting

	told    engine.Want // what routing knows of (*,G)
	static  bool        // (*,G) is configured
	changed bool
	litter  bool // some source is in neither record any more

	// Most groups have one source. The collector's work goes by objects.
	inline struct {
		source  source
		sources [1]*source
	}
}

type excludeRecord struct {
	timer    timer.Timer // GT
	hintWait timer.Timer
	// holders are hosts seen to have an EXCLUDE record, up to maxHolders.
	holders []netip.Addr
}

// A source is an address in either record of a group, or in both.
type source struct {
	group *group
	addr  netip.Addr

	include  timer.Timer  // runs while in A
	request  *timer.Timer // runs while in X, where most never are
	excluded bool         // in Y
	static   bool

	// allowed marks a source that a standard ALLOW put in X, and which its host
	// may therefore be naming.
	allowed bool
	// A listener gave the source up in this record, and the query is put off.
	includeBlocked, requestBlocked bool
	queriesLeft                    uint8

	told engine.Want
}

func (s *source) included() bool  { return s.include.Running() }
func (s *source) requested() bool { return s.request.Running() }
func (s *source) inExclude() bool { return s.requested() || s.excluded }
func (s *source) unused() bool    { return !s.included() && !s.inExclude() && !s.static }

// group returns the group, which is new and empty if there was none.
func (i *iface) group(addr netip.Addr) *group {
	g := i.groups.Get(addr)
	if g == nil {
		g = &group{iface: i, addr: addr, since: i.clock.Now()}
		i.groups.Set(addr, g)
	}
	return g
}

func (g *group) search(addr netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(g.sources, addr, func(s *source, a netip.Addr) int { return s.addr.Compare(a) })
}

// find returns the source, or nil.
func (g *group) find(addr netip.Addr) *source {
	if at, ok := g.search(addr); ok {
		return g.sources[at]
	}
	return nil
}

// source returns the source, which is new and in neither record if there was none.
func (g *group) source(addr netip.Addr) *source {
	at, ok := g.search(addr)
	if !ok {
		s := &g.inline.source
		if s.group == nil {
			g.sources = g.inline.sources[:0]
		} else {
			s = &source{}
		}
		s.group, s.addr, g.sources = g, addr, slices.Insert(g.sources, at, s)
		g.iface.sources++
	}
	return g.sources[at]
}

// each edits the listed sources, creating them as far as the limits allow.
func (g *group) each(from netip.Addr, addrs []netip.Addr, edit func(*source)) {
	refused := false
	for _, addr := range addrs {
		full := g.iface.sources >= g.config.MaxSources || len(g.sources) >= MaxSourcesPerGroup
		if full && g.find(addr) == nil {
			refused = true
			continue
		}
		s := g.source(addr)
		edit(s)
		s.review()
	}
	if refused {
		g.drop(from, inet.DropLimit)
	}
}

// review draws the consequences of an edit to a source.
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
	g.tell(&s.told, s.addr, want)
	g.litter = g.litter || s.unused()
}

func (g *group) reviewAll() {
	for _, s := range g.sources {
		s.review()
	}
}

// settle ends an event: it sends the queries that the event called for, and
// removes what is left empty.
func (g *group) settle() {
	g.sendNewQueries()
	want := engine.Indifferent
	if g.exclude != nil || g.static {
		want = engine.Wanted
	}
	g.tellAnySource(want)

	if g.litter {
		before := len(g.sources)
		g.sources, g.litter = slices.DeleteFunc(g.sources, (*source).unused), false
		g.iface.sources -= before - len(g.sources)
	}
	if g.empty() {
		g.stopQueries()
		g.forgetOlderHosts()
		g.forgetHosts()
		g.forgetHints()
		g.groups.Delete(g.addr)
	}
}

func (g *group) empty() bool { return len(g.sources) == 0 && g.exclude == nil && !g.static }

// tell passes a change of mind on to routing.
func (g *group) tell(told *engine.Want, source netip.Addr, want engine.Want) {
	if *told != want {
		*told = want
		g.out.Interests = append(g.out.Interests, g.interest(source, want))
		g.touch()
	}
}

func (g *group) interest(source netip.Addr, want engine.Want) engine.Interest {
	in := engine.Interest{Interface: g.link.Name, Channel: inet.Channel{Source: source, Group: g.addr}, Want: want}
	if source.IsUnspecified() && want == engine.Wanted {
		in.Hints = g.hintsForRouting()
	}
	return in
}

// touch notes that the group's state needs publishing.
func (g *group) touch() {
	if !g.changed {
		g.changed = true
		g.changedGroups = append(g.changedGroups, g)
		g.iface.touch()
	}
}
