package proxy

import (
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// RouteState is a route, for telemetry. Its lists are sorted.
type RouteState struct {
	Place Place
	// Incoming is empty for a local source, and if no upstream link offers the channel.
	Incoming string
	// Second is the new link of a switchover or, once that is filtering, the old one.
	Second string
	Phase  forwarding.Phase
	// Origin is the multicast-only route that leads to the source by Incoming. It is zero if there is none.
	Origin engine.Origin
	// Translation names the rule that makes the channel, if any.
	Translation string

	Protection forwarding.Protection

	// Listeners holds the downstream links that want the channel, whoever forwards on them.
	Listeners []string
	Outgoing  []string
	Since     engine.Instant
}

func (s *RouteState) equal(t *RouteState) bool {
	return s.Place == t.Place && s.Incoming == t.Incoming && s.Second == t.Second && s.Phase == t.Phase && s.Since == t.Since &&
		s.Translation == t.Translation && s.Origin == t.Origin && s.Protection == t.Protection && slices.Equal(s.Listeners, t.Listeners) && slices.Equal(s.Outgoing, t.Outgoing)
}

// Place is where a source lies.
type Place uint8

// The places.
const (
	Above Place = iota // beyond an upstream link
	Below              // on or beyond a downstream link
	Local              // this machine
)

// RouteMemo is what a restart needs of a route: see [Engine.Restore]. It is stored, so its
// JSON must stay readable.
type RouteMemo struct {
	Since    engine.Instant `json:"since"`
	Incoming string         `json:"in,omitzero"`
}

// A snapshot is all that has been published of a route. Nobody writes to it again.
type snapshot struct {
	entry forwarding.Entry
	state RouteState
	memo  RouteMemo
}

func (s *snapshot) equal(t *snapshot) bool {
	return t != nil && s.state.equal(&t.state) && s.entry.Equal(&t.entry)
}

// publish puts out whatever differs from a route's last snapshot, and returns the next.
func (g *group) publish(c inet.Channel, last *snapshot, state RouteState, sources forwarding.Sources) *snapshot {
	e := g.engine
	state.Since = e.clock.Now()
	if last != nil {
		state.Since = last.state.Since
	}
	draft := snapshot{
		entry: forwarding.Entry{Incoming: state.Incoming, Local: state.Place == Local, Outgoing: state.Outgoing, Sources: sources},
		state: state,
		memo:  RouteMemo{Since: state.Since, Incoming: state.Incoming},
	}
	if state.Second != "" {
		draft.entry.Second = g.linkSwitch.machine.SecondPath(state.Second, inet.AnyContains(e.config.OrderedGroups, g.addr))
	}
	if draft.equal(last) {
		return last
	}
	// Routes that come in a burst are mostly alike, and can share one copy.
	if !draft.equal(e.latest) {
		e.latest = new(draft)
	}
	next := e.latest
	if last == nil || !next.entry.Equal(&last.entry) {
		put(&e.out.Entries, c, &next.entry)
	}
	if last == nil || !next.state.equal(&last.state) {
		put(&e.out.Routes, c, &next.state)
	}
	if last == nil || next.memo != last.memo {
		put(&e.out.RouteMemos, c, &next.memo)
	}
	return next
}

// withdraw puts out that a route is gone, if it was ever published.
func (e *Engine) withdraw(c inet.Channel, last *snapshot) {
	if last != nil {
		put(&e.out.Entries, c, nil)
		put(&e.out.Routes, c, nil)
		put(&e.out.RouteMemos, c, nil)
	}
}

func put[S any](changes *[]engine.Change[inet.Channel, S], c inet.Channel, state *S) {
	*changes = append(*changes, engine.Change[inet.Channel, S]{Key: c, State: state})
}
