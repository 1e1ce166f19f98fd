package membership

import (
	"slices"

	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

// Events that concern many groups. Such an event begins a new epoch on its interface and
// queues a sweep. A group catches up with the epochs that it has missed when the sweep
// reaches it, or sooner if a packet or a timer concerns it. So no event is applied to a
// group twice, and none undoes a report that came after it.

// epochs numbers those events on one interface.
type epochs struct {
	current uint32
	// The epochs that began with the last event of each kind.
	linkDown, trackingChanged, hintsChanged uint32
}

func (e *epochs) next() uint32 {
	e.current++
	return e.current
}

// catchUp applies the events that the group has missed. Its caller settles the group.
func (g *group) catchUp() {
	i := g.iface
	seen := g.epoch
	g.epoch = i.epochs.current
	if seen < i.epochs.linkDown {
		g.forgetAll()
	}
	if seen < i.epochs.trackingChanged {
		g.restartTracking()
	}
	if seen < i.epochs.hintsChanged {
		g.hints.clear()
	}
	g.enforcePolicy()
	g.reviewSources()
}

// forgetAll empties a group that dates from before the link went down.
func (g *group) forgetAll() {
	// The counts were zeroed then, and settle is about to subtract this group.
	g.iface.groupCount++
	g.iface.sourceCount += len(g.sources)

	g.static = false
	g.queries.stop()
	g.hints.clear()
	g.dropExclude()
	for _, s := range g.sources {
		s.static = false
		s.leaveInclude()
	}
}

// enforcePolicy drops what the filters, the boundary and the SSM range do not allow.
func (g *group) enforcePolicy() {
	i := g.iface
	admitted := i.config.Groups.Admits(g.addr) && !i.stops(i.family.Zero(), g.addr)
	if !admitted || i.ssm.Ranges.Contains(g.addr) {
		g.dropExclude()
	}
	for _, s := range g.sources {
		if !admitted || !i.config.Sources.Admits(s.addr) || i.stops(s.addr, g.addr) {
			s.leaveInclude()
		}
	}
}

// A sweeper holds the sweeps of all interfaces.
type sweeper struct {
	sweep.Queue[sweepKey]

	toQuery []*iface // once the sweeps have ended
}

type sweepKey struct {
	iface *iface
	kind  sweepKind
	addrs span // for sweepSpan
}

type sweepKind uint8

const (
	sweepAll sweepKind = iota
	sweepSpan
	sweepHinted
	sweepStatic
	sweepRepublish
	sweepUntrusted
)

// run takes this turn's slice.
func (s *sweeper) run() {
	s.RunSlice()
	if s.Pending() {
		return
	}
	for _, i := range s.toQuery {
		i.querier.queryNow()
	}
	s.toQuery = nil
}

// queryAfterwards asks the hosts for what a new policy allows. It waits for the sweeps,
// since until they end the groups that are to go may fill the interface's limits.
func (s *sweeper) queryAfterwards(i *iface) {
	if !s.Pending() {
		i.querier.queryNow()
	} else if !slices.Contains(s.toQuery, i) {
		s.toQuery = append(s.toQuery, i)
	}
}

// sweep queues a visit to each group of a cursor, which is made when the sweep begins.
func (i *iface) sweep(key sweepKey, cursor func() sweep.Cursor[*group], visit func(*group)) {
	if i.groups.Len() == 0 {
		return
	}
	key.iface = i
	i.sweeps.Add(key, func() sweep.Step {
		return sweep.Each(cursor(), func(g *group) {
			i.sweeps.Charge(max(0, len(g.sources)-1))
			visit(g)
		})
	})
}

func (i *iface) allGroups() sweep.Cursor[*group] {
	return i.groupsWithin(span{first: i.family.Zero()})
}

func (i *iface) groupsWithin(addrs span) sweep.Cursor[*group] {
	next := i.groups.From(addrs.first)
	return func() (*group, bool) {
		addr, g, more := next()
		return g, more && addrs.contains(addr)
	}
}

func (i *iface) hintedGroups() sweep.Cursor[*group] {
	next := i.hinted.Cursor()
	return func() (*group, bool) {
		hints, more := next()
		if !more {
			return nil, false
		}
		return hints.group, true
	}
}

// linkDown forgets all that was learnt on the link.
func (i *iface) linkDown() {
	i.epochs.linkDown = i.epochs.next()
	i.groupCount, i.sourceCount = 0, 0
	i.sweep(sweepKey{kind: sweepAll}, i.allGroups, (*group).settle)
	i.querier.stop()
	i.clock.Stop(&i.localListeners)
}

func (i *iface) trackingChanged() {
	i.epochs.trackingChanged = i.epochs.next()
	i.sweep(sweepKey{kind: sweepAll}, i.allGroups, (*group).settle)
}

func (i *iface) hintSettingsChanged() {
	i.epochs.hintsChanged = i.epochs.next()
	i.sweep(sweepKey{kind: sweepHinted}, i.hintedGroups, (*group).settle)
	i.querier.queryNow()
}

func (i *iface) filtersChanged(old Config) {
	if len(newlyRefused(i.family, old.Sources, i.config.Sources)) > 0 { // any group may have such a source
		i.policyChanged([]span{{first: i.family.Zero()}})
	} else {
		i.policyChanged(newlyRefused(i.family, old.Groups, i.config.Groups))
	}
}

// policyChanged takes the groups in which the filters or the SSM settings may allow less than before.
func (i *iface) policyChanged(concerned []span) {
	i.epochs.next()
	for _, addrs := range concerned {
		within := func() sweep.Cursor[*group] { return i.groupsWithin(addrs) }
		i.sweep(sweepKey{kind: sweepSpan, addrs: addrs}, within, (*group).settle)
	}
	i.sweeps.queryAfterwards(i)
}

func (i *iface) republish() {
	i.sweep(sweepKey{kind: sweepRepublish}, i.allGroups, (*group).republish)
}
