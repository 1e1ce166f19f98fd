package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// A snapshot is a route as its three readers last saw it. Nobody writes to one, so routes
// that are alike can share it, or any of its parts.
type snapshot struct {
	entry *forwarding.Entry // for the dataplane
	state *RouteState       // for telemetry
	memo  *RouteMemo        // for a restart
}

// A publisher puts out the changes of routes.
type publisher struct {
	out     *output
	changed []*route
	done    int // how many of those are published
	// restoring publishes a slice in each flush. A restart changes all routes at once, and
	// their changes must not all wait in memory.
	restoring bool
	latest    *snapshot // the last to be made

	// The drafts, whose memory is reused.
	entry forwarding.Entry
	state RouteState
	memo  RouteMemo
}

// pending reports whether the last flush has left routes over.
func (p *publisher) pending() bool { return p.done > 0 }

// publishRoutes reports whether it has published all that have changed.
func (p *publisher) publishRoutes() (all bool) {
	some := p.changed[p.done:]
	if p.restoring {
		some = some[:min(len(some), 4*timer.Burst)]
	}
	p.done += len(some)
	for _, r := range some {
		publishExtension(r)
		r.changed = false
		var next *snapshot
		if !r.deleted && !r.dormant() {
			next = p.snapshot(r)
		}
		p.publishDifference(r.channel(), orEmpty(r.published), orEmpty(next))
		r.published = next
	}
	return p.done == len(p.changed)
}

// joinsSent ends a flush, whose Joins have told of the routes' changes.
func (p *publisher) joinsSent() {
	for _, r := range p.changed {
		if r.extension != nil {
			r.extension.lhrs.ChangesSent()
		}
	}
	p.changed = slots.Reuse(p.changed)
	p.done = 0
	p.restoring = false
}

func orEmpty(s *snapshot) snapshot {
	if s == nil {
		return snapshot{}
	}
	return *s
}

func (p *publisher) publishDifference(c inet.Channel, was, is snapshot) {
	if is.entry != was.entry {
		addChange(&p.out.Entries, c, is.entry)
	}
	if is.state != was.state {
		addChange(&p.out.Routes, c, is.state)
	}
	if is.memo != was.memo {
		addChange(&p.out.RouteMemos, c, is.memo)
	}
}

// snapshot keeps each part that is the same as the route's last. Otherwise it tries the
// previous route's, since routes that change in a burst are mostly alike.
func (p *publisher) snapshot(r *route) *snapshot {
	d := describe(r)
	d.entry(&p.entry)
	d.state(&p.state, &p.entry)
	d.memo(&p.memo)

	own, latest := orEmpty(r.published), orEmpty(p.latest)
	next := snapshot{
		entry: reuse(&p.entry, own.entry, latest.entry, (*forwarding.Entry).Equal, cloneEntry),
		state: reuse(&p.state, own.state, latest.state, (*RouteState).equal, (*RouteState).clone),
		memo:  reuse(&p.memo, own.memo, latest.memo, (*RouteMemo).equal, (*RouteMemo).clone),
	}
	if next == own {
		return r.published
	}
	if next != latest {
		p.latest = new(next)
	}
	return p.latest
}

// reuse returns the first of two values that equals a draft, or else a copy of the draft.
func reuse[T any](draft, first, second *T, equal func(a, b *T) bool, clone func(*T) *T) *T {
	switch {
	case first != nil && equal(draft, first):
		return first
	case second != nil && equal(draft, second):
		return second
	default:
		return clone(draft)
	}
}

// cloneOrNil is [slices.Clone], but an empty list is nil, as a memo's JSON needs.
func cloneOrNil[T any](list []T) []T { return append([]T(nil), list...) }

func cloneEntry(e *forwarding.Entry) *forwarding.Entry {
	clone := *e
	clone.Outgoing = cloneOrNil(e.Outgoing)
	clone.Standby = cloneOrNil(e.Standby)
	return &clone
}

func (s *RouteState) clone() *RouteState {
	clone := *s
	clone.Downstream = cloneOrNil(s.Downstream)
	clone.Reported = cloneOrNil(s.Reported)
	return &clone
}

func (s *RouteState) equal(t *RouteState) bool {
	return s.Since == t.Since && s.Mode == t.Mode && s.RP == t.RP && s.SPTBit == t.SPTBit &&
		s.Incoming == t.Incoming && s.Neighbor == t.Neighbor && slices.Equal(s.Accepted, t.Accepted) && s.Switch == t.Switch &&
		s.Detour == t.Detour && s.Protection == t.Protection && s.Origin == t.Origin && slices.Equal(s.Reported, t.Reported) &&
		s.Translation == t.Translation && s.NeedsOuter == t.NeedsOuter &&
		s.Upstream == t.Upstream && s.Register == t.Register && slices.Equal(s.Downstream, t.Downstream) && s.LHRs.equal(t.LHRs)
}

// equal allows either to be nil.
func (s *LHRSummary) equal(t *LHRSummary) bool {
	if s == nil || t == nil {
		return s == t
	}
	return s.Count == t.Count && s.Complete == t.Complete && slices.Equal(s.Unknown, t.Unknown)
}

func (m *RouteMemo) clone() *RouteMemo {
	clone := *m
	clone.Downstream = cloneOrNil(m.Downstream)
	clone.Adjacencies = cloneOrNil(m.Adjacencies)
	return &clone
}

func (m *RouteMemo) equal(n *RouteMemo) bool {
	return m.Since == n.Since && m.Incoming == n.Incoming && m.Joined == n.Joined && m.SharedTree == n.SharedTree &&
		m.Active == n.Active && m.Keepalive == n.Keepalive && m.Suppressed == n.Suppressed && m.RegisteredBy == n.RegisteredBy && m.Registered == n.Registered &&
		slices.Equal(m.Downstream, n.Downstream) && slices.Equal(m.Adjacencies, n.Adjacencies)
}

// publish puts out the changes of joined sources.
func (t *rootTable) publish() {
	for _, r := range t.changed {
		r.changed = false
		var state *SourceState
		if route := r.exampleRoute(); route != nil {
			state = &SourceState{Group: route.group, Interface: route.upstream.Neighbors()[0].iface.link.Name}
		}
		if !sameValue(state, r.published) {
			r.published = state
			addChange(&t.tib.out.Sources, r.addr, state)
		}
	}
	t.changed = nil
}

// exampleRoute returns one that has joined the source, or nil. It keeps to the same one
// while it can.
func (r *root) exampleRoute() *route {
	var shown netip.Addr
	if r.published != nil {
		shown = r.published.Group
	}
	if route := r.tib.find(inet.Channel{Source: r.addr, Group: shown}); route != nil && route.root == r && route.amongJoined {
		return route
	}
	route, _ := r.joined.Cursor()()
	return route
}
