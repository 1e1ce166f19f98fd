package control

// Asking for streams on a feed: a link whose far side speaks no PIM, and wants IGMP or MLD.
// PIM says which of its routes are to be reported there, and the host engine reports them.

import (
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/pim"
)

// The host engine's sockets for feeds and for translations. Those of programs count up from 1.
const (
	routesSocket host.Socket = math.MaxUint64 - iota
	staticSocket
	lenderSocket
)

// A feedSocket gathers channels into the records of one socket, on each feed.
type feedSocket struct {
	id      host.Socket
	groups  map[string]*table.Table[netip.Addr, *feedGroup] // by interface
	names   []string                                        // of those, in a fixed order
	changed []engine.GroupKey
}

type feedGroup struct {
	sources   []netip.Addr // sorted
	anySource bool
	changed   bool
}

func newFeedSocket(id host.Socket) feedSocket {
	return feedSocket{id: id, groups: map[string]*table.Table[netip.Addr, *feedGroup]{}}
}

// set adds a channel to a feed, or removes it.
func (s *feedSocket) set(name string, c inet.Channel, wanted bool) {
	var g *feedGroup
	if groups := s.groups[name]; groups != nil {
		g = groups.Get(c.Group)
	}
	if g == nil && !wanted {
		return
	}
	if g == nil {
		g = s.add(name, c.Group)
	}
	at, found := slices.BinarySearchFunc(g.sources, c.Source, netip.Addr.Compare)
	switch {
	case c.IsAnySource() && g.anySource != wanted:
		g.anySource = wanted
	case c.IsAnySource(), found == wanted:
		return
	case wanted:
		g.sources = slices.Insert(g.sources, at, c.Source)
	default:
		g.sources = slices.Delete(g.sources, at, at+1)
	}
	if !g.changed {
		g.changed = true
		s.changed = append(s.changed, engine.GroupKey{Interface: name, Group: c.Group})
	}
}

func (s *feedSocket) add(name string, group netip.Addr) *feedGroup {
	if s.groups[name] == nil {
		s.groups[name] = new(table.New[*feedGroup](table.GroupKeys()))
		s.names = append(s.names, name)
	}
	g := &feedGroup{}
	s.groups[name].Set(group, g)
	return g
}

// flush passes on the groups that have changed.
func (s *feedSocket) flush(listen func(name string, group netip.Addr, records engine.Records)) {
	for _, key := range s.changed {
		groups := s.groups[key.Interface]
		g := groups.Get(key.Group)
		g.changed = false
		records := engine.Records{Include: slices.Clone(g.sources), HasExclude: g.anySource}
		listen(key.Interface, key.Group, records)
		if records.Empty() {
			groups.Delete(key.Group)
		}
		if groups.Len() == 0 {
			delete(s.groups, key.Interface)
			s.names = slices.DeleteFunc(s.names, func(name string) bool { return name == key.Interface })
		}
	}
	s.changed = nil
}

// feedTable is all that is asked for on feeds.
type feedTable struct {
	routes, static feedSocket
	// edits are the changes of static channels that wait for their turn.
	edits []staticEdit
}

type staticEdit struct {
	name    string
	channel inet.Channel
	wanted  bool
}

func newFeedTable() feedTable {
	return feedTable{routes: newFeedSocket(routesSocket), static: newFeedSocket(staticSocket)}
}

// configure adds before it removes, so that a stream which stays is never interrupted.
func (t *feedTable) configure(old, next map[string][]inet.Channel) {
	t.queueMissing(next, old, true)
	t.queueMissing(old, next, false)
}

// queueMissing queues an edit for each channel that one setting has and the other lacks.
func (t *feedTable) queueMissing(in, from map[string][]inet.Channel, wanted bool) {
	for _, name := range slices.Sorted(maps.Keys(in)) {
		for _, c := range in[name] {
			if _, found := slices.BinarySearchFunc(from[name], c, inet.Channel.Compare); !found {
				t.edits = append(t.edits, staticEdit{name, c, wanted})
			}
		}
	}
}

func (t *feedTable) busy() bool { return len(t.edits) > 0 }

// asksOn reports whether anything is still asked for on an interface.
func (t *feedTable) asksOn(name string) bool {
	return t.routes.groups[name] != nil || t.static.groups[name] != nil
}

// flush takes PIM's routes and a slice of the static channels, and tells the host.
func (t *feedTable) flush(now engine.Instant, routes []engine.Change[inet.Channel, pim.RouteState], to *host.Engine) {
	for _, c := range routes {
		t.followRoute(c.Key, c.State)
	}
	slice := min(len(t.edits), timer.Burst)
	for _, edit := range t.edits[:slice] {
		t.static.set(edit.name, edit.channel, edit.wanted)
	}
	t.edits = t.edits[slice:]
	if !t.busy() {
		t.edits = nil
	}
	for _, s := range []*feedSocket{&t.routes, &t.static} {
		s.flush(func(name string, group netip.Addr, records engine.Records) {
			to.Listen(now, s.id, name, group, records)
		})
	}
}

// followRoute takes a nil state for a route that is gone.
func (t *feedTable) followRoute(c inet.Channel, state *pim.RouteState) {
	var reported []string
	if state != nil {
		reported = state.Reported
	}
	for _, name := range reported {
		t.routes.set(name, c, true)
	}
	for _, name := range t.routes.names {
		if !slices.Contains(reported, name) {
			t.routes.set(name, c, false)
		}
	}
}
