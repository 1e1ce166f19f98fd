package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Sending (*,G) and (S,G) Joins and Prunes: RFC 7761 §4.5.4, §4.5.5.

type upstream struct {
	joined [2]*neighbor // on the route's hop, and on its handover's; or nil
	timer  timer.Timer
}

func (u *upstream) any() bool            { return u.joined != [2]*neighbor{} }
func (u *upstream) has(n *neighbor) bool { return n != nil && slices.Contains(u.joined[:], n) }

// A request waits in an interface's outbox, to share a message with others.
type request struct {
	group, root     netip.Addr // the root is the source or the RP
	wildcard, prune bool
}

func (r *route) request(prune bool) request {
	return request{group: r.group, root: r.origin.addr, wildcard: r.wildcard, prune: prune}
}

func (q request) source() wire.Source {
	return wire.Source{Addr: q.root, Wildcard: q.wildcard, RPT: q.wildcard}
}

func (r *route) joinDesired() bool {
	return slices.ContainsFunc(r.branches, (*branch).immediate) || r.flow != nil && r.flow.keepalive && r.anyView((*branch).inherited)
}

// rpfNeighbor is RPF': an Assert overrules the unicast route.
func (r *route) rpfNeighbor(h hop) *neighbor {
	if b := r.find(h.iface); b != nil && b.role() == AssertLoser && !h.direct {
		return b.assert.winner
	}
	return h.neighbor
}

func (r *route) neighborsToJoin() (next [2]*neighbor) {
	h := r.handover
	if !r.joinDesired() || r.shared && h != nil && h.phase == Recording {
		return next
	}
	next[0] = r.rpfNeighbor(r.hop)
	if h != nil && joinsBoth(h.phase) && !r.shared {
		next[1] = r.rpfNeighbor(h.other)
	}
	return next
}

func (r *route) reviewUpstream(previous hop, root netip.Addr) {
	u, clock := &r.upstream, &r.origin.clock
	old := upstream{joined: u.joined}
	u.joined = r.neighborsToJoin()
	if !r.wildcard && (old.any() || u.any()) {
		r.origin.touch()
	}
	if was, is := old.joined[0], u.joined[0]; was != is && was != nil && is != nil && was.iface == is.iface && previous == r.hop && root == r.origin.addr && !r.dense(is.iface) {
		clock.Lower(&u.timer, is.iface.overrideDelay()) // only an Assert has changed it
		old.joined[0] = is
	}
	if r.flood != nil && r.flood.reviewGrafts(old) {
		r.scheduleJoin()
	} else if slices.ContainsFunc(u.joined[:], func(n *neighbor) bool { return n != nil && (!old.has(n) || root != r.origin.addr) }) {
		r.sendJoin()
	}
	for _, n := range old.joined {
		// A dense route that is being forgotten must leave no Prune that it would have to undo.
		if n != nil && !n.gone && !u.has(n) && (r.held || r.refreshes(n)) {
			n.iface.request(n.addr, request{group: r.group, root: root, wildcard: r.wildcard, prune: true})
		}
	}
	if !u.any() {
		clock.Stop(&u.timer)
	}
}

func (r *route) sendJoin() {
	for _, n := range r.upstream.joined {
		if n != nil {
			n.iface.request(n.addr, r.request(false))
			if !r.origin.config.LHR.ChangesOnly {
				r.resendList(n)
			}
		}
	}
	r.scheduleJoin()
}

// scheduleJoin rounds the next refresh down to a quarter of the period, so that
// routes which joined at different times come to share messages. With none due
// the timer still runs, so that an override can lower it.
func (r *route) scheduleJoin() {
	clock, next := &r.origin.clock, engine.Never
	for _, n := range r.upstream.joined {
		switch {
		case n == nil:
		case r.awaitsAck(n):
			next = min(next, clock.Now().Add(graftRetry))
		case r.refreshes(n):
			period := n.iface.settings.JoinPruneInterval
			due := clock.Now().Add(period)
			next = min(next, due-due%engine.Instant(period/4))
		}
	}
	clock.StartAt(&r.upstream.timer, next, r.sendJoin)
}

// rejoin hastens the Joins to one neighbour, or, with nil, to all on the link.
func (i *iface) rejoin(to *neighbor, delay time.Duration) {
	for r := range i.routesThrough() {
		if slices.ContainsFunc(r.upstream.joined[:], func(n *neighbor) bool { return n != nil && n.iface == i && (to == nil || n == to) }) {
			i.clock.Lower(&r.upstream.timer, delay)
		}
	}
}

// overhear handles a message between other routers: their Join makes ours
// needless, and their Prune must be overridden. All its entries get the same
// delays, so that our answers stay packed.
func (i *iface) overhear(m wire.JoinPrune) {
	target := i.neighborAt(m.Upstream)
	if target == nil {
		return
	}
	period := i.settings.JoinPruneInterval
	suppress, delay := min(period*11/10+i.random(period*3/10), m.HoldTime), i.overrideDelay()
	override := func(r *route) {
		if r != nil && r.upstream.has(target) {
			i.clock.Lower(&r.upstream.timer, delay)
		}
	}
	for _, set := range m.Groups {
		group := set.Group.Addr()
		for _, s := range set.Joins {
			r := i.find(channelOf(group, s))
			// The upstream router must hear from each neighbour if any has attributes.
			plain := len(s.Attributes) == 0 && !r.telling(target).hasAttributes() && target.extensions == wire.Extensions{}
			switch {
			case !plain || r == nil || r.upstream.joined != [2]*neighbor{target} || s.Wildcard != s.RPT:
			case r.dense(i):
				r.scheduleJoin()
			case !i.clock.Longer(&r.upstream.timer, suppress):
				i.clock.Start(&r.upstream.timer, suppress, r.sendJoin)
			}
		}
		for _, s := range set.Prunes {
			if s.Wildcard {
				for _, r := range i.groups.Get(group) {
					override(r)
				}
				continue
			}
			r := i.find(channelOf(group, s))
			override(r)
			// Our (*,G) Join overrides an (S,G,rpt) Prune that it does not repeat.
			if r == nil || !r.prunesShared(target) {
				override(i.find(inet.AnySource(group)))
			}
		}
	}
}

func channelOf(group netip.Addr, s wire.Source) inet.Channel {
	if s.Wildcard {
		return inet.AnySource(group)
	}
	return inet.Channel{Source: s.Addr, Group: group}
}
