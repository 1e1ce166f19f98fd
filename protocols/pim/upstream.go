package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/internal/outbox"
	"github.com/coppice-net/coppice/protocols/pim/internal/rpt"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Driving the upstream machines: RFC 7761 §4.5.4 to §4.5.7.

// joinDesired is JoinDesired(*,G) or JoinDesired(S,G).
func (r *route) joinDesired() bool {
	if slices.ContainsFunc(r.downstream, needsImmediate) || r.tib().legs.wants(r) {
		return true
	}
	return r.flow != nil && r.flow.keepalive && r.anyInterface(needsInherited)
}

func (r *route) joined() bool { return r.upstream.State() == joinprune.Joined }

// rpfNeighbor is RPF' on a hop: an Assert overrules the unicast route, unless its winner is
// one to avoid. It may be nil.
func (r *route) rpfNeighbor(h hop) *peer {
	d := r.on(h.iface)
	if !hasLostAssert(d) || h.direct {
		return h.neighbor
	}
	winner := d.assertWinner()
	if !r.root.isSound(hop{iface: h.iface, neighbor: winner}) && r.root.isSound(h) {
		return h.neighbor
	}
	return winner
}

func (r *route) neighborsToJoin() (next joinprune.Neighbors[*peer]) {
	s := r.pathSwitch
	recordingRPT := r.onRPT() && s != nil && (s.machine.Phase() == forwarding.Queued || s.machine.Phase() == forwarding.Recording)
	if !r.joinDesired() || recordingRPT {
		return next
	}
	if !r.barredBy(r.hop.iface) {
		next[0] = r.rpfNeighbor(r.hop)
	}
	if s != nil && s.machine.JoinsBoth() && !r.onRPT() && !r.barredBy(s.second.iface) {
		next[1] = r.rpfNeighbor(s.second)
	}
	return next
}

func (r *route) reviewUpstream(previousHop hop, previousRoot netip.Addr) {
	was, next := r.upstream.Neighbors(), r.neighborsToJoin()
	rpChanged := previousRoot != r.root.addr
	otherOnSameLink := was[0] != nil && next[0] != nil && was[0] != next[0] && was[0].iface == next[0].iface
	if !r.joined() && next[0] != nil && r.published != nil && !r.wildcard {
		r.hadData = false
		r.packetsAtJoin = uint32(r.packets())
	}
	// Dense mode answers an Assert as any other change of RPF', with a Graft. And if the old
	// neighbour has failed, the stream must not wait for an override.
	byAssert := otherOnSameLink && previousHop == r.hop && !rpChanged && !r.denseOn(next[0].iface)
	if byAssert && !was[0].gone && r.root.isSound(hop{iface: was[0].iface, neighbor: was[0]}) {
		r.upstream.FollowAssert(r.upstreamActions(), next[0], next[0].iface.hello.OverrideDelay())
	}
	switch {
	case r.flood != nil:
		r.flood.reviewGraft(next)
	case rpChanged:
		r.upstream.Update(leavingRP{upstreamActions{r}, previousRoot}, next)
		r.upstream.Refresh(r.upstreamActions())
	default:
		r.upstream.Update(r.upstreamActions(), next)
	}
	r.root.noteUpstream(r)
	r.reviewWithheldJoin()
}

// request returns the route's entry for a message.
func (r *route) request(kind outbox.Kind) outbox.Request {
	return outbox.Request{Group: r.group, Root: r.root.addr, Wildcard: r.wildcard, Kind: kind}
}

// repeatJoin tells a joined neighbour of a change to what the Join carries.
func (r *route) repeatJoin(to *peer) {
	if r.flood != nil && r.flood.awaitsAck(to) {
		to.request(r.request(outbox.Graft))
	} else {
		to.request(r.request(outbox.Join))
	}
}

func (p *peer) request(q outbox.Request) {
	if !p.gone {
		p.iface.request(p.Addr, q)
	}
}

// upstreamActions returns the owner to pass to the route's upstream machine.
func (r *route) upstreamActions() joinprune.Route[*peer] {
	if r.flood != nil {
		return r.flood.graft.Actions()
	}
	return upstreamActions{r}
}

// upstreamActions carries out what a route's upstream machine decides.
type upstreamActions struct{ route *route }

func (a upstreamActions) Clock() *timing.Clock { return a.route.tib().clock }

func (a upstreamActions) SendJoin(to *peer) {
	a.route.repeatJoin(to)
	if !a.route.tib().config.LHR.ChangesOnly {
		resendList(a.route, to)
	}
}

func (a upstreamActions) SendPrune(to *peer) { a.sendPrune(to, a.route.root.addr) }

func (a upstreamActions) sendPrune(to *peer, root netip.Addr) {
	// A dense route that is being forgotten must leave no Prune that it would have to undo.
	if a.route.inUse || a.refreshes(to) {
		q := a.route.request(outbox.Prune)
		q.Root = root
		to.request(q)
	}
}

// refreshes reports whether a neighbour is sent periodic Joins. In dense mode only one
// that takes LHR lists or QoS from them is.
func (a upstreamActions) refreshes(p *peer) bool {
	return !a.route.denseOn(p.iface) || p.hasExtension()
}

// NextJoin rounds down to a quarter of the period, so that routes which joined at
// different times come to share messages.
func (a upstreamActions) NextJoin(to *peer) engine.Instant {
	if !a.refreshes(to) {
		return engine.Never
	}
	period := to.iface.settings.JoinPruneInterval
	due := a.Clock().Now().Add(period)
	return due - due%engine.Instant(period/4)
}

func (a upstreamActions) StartJoinTimer(t *timer.Timer, at engine.Instant) {
	a.Clock().StartAt(t, at, a.joinTimerExpires)
}

func (a upstreamActions) joinTimerExpires() { a.route.upstream.Refresh(a.route.upstreamActions()) }

// leavingRP names the old RP in the Prunes of a (*,G) route whose RP has changed.
type leavingRP struct {
	upstreamActions

	rp netip.Addr
}

func (a leavingRP) SendPrune(to *peer) { a.sendPrune(to, a.rp) }

// rptPruneDesired is PruneDesired(S,G,rpt), towards a neighbour that (*,G) has joined.
func (r *route) rptPruneDesired(p *peer) bool {
	if !r.anyInterface(needsRPT) || r.barredBy(p.iface) {
		return true
	}
	if r.sptBit {
		// It waits for data, as the RFC's SPT bit does. If the RP's Join alone keeps this
		// route, a Prune would end that Join, and with it the Prune, over and over.
		return !r.upstream.Neighbors().Has(p) && (r.flow != nil || r.namedByListener())
	}
	// An Assert may have given the source another forwarder.
	d := r.on(p.iface)
	return d != nil && d.assert.State() == assert.Loser && d.assertWinner() != p
}

// namedByListener reports whether a listener that we serve has asked for the source by its
// address. A redundant stream's legs count as named.
func (r *route) namedByListener() bool {
	return r.tib().legs.wants(r) || slices.ContainsFunc(r.downstream, func(d *downstream) bool {
		return d.want == engine.Wanted && (d.responsible() && d.inImmediateOlist() || d.backsUp())
	})
}

// reviewRPTUpstream drives the upstream (S,G,rpt) machines. A route that is about to be
// deleted prunes nothing.
func (r *route) reviewRPTUpstream(gone bool) {
	all := r.parent()
	if all == nil || r.mode != Sparse {
		r.rptUpstream = [2]rpt.UpstreamState{}
		return
	}
	for at, p := range all.upstream.Neighbors() {
		pruneDesired := p != nil && !gone && r.rptPruneDesired(p)
		if r.rptUpstream[at].Update(p != nil, pruneDesired) {
			all.repeatJoin(p)
		}
	}
}

// joinSender is the [outbox.Link] of an interface.
type joinSender struct{ iface *iface }

func (s joinSender) MTU() int { return s.iface.link.MTU }

func (s joinSender) JoinHoldTime() time.Duration { return s.iface.settings.joinHoldTime() }

func (s joinSender) SendJoinPrune(m wire.JoinPrune) { s.iface.send(m) }

func (s joinSender) SendGraft(m wire.Graft) { s.iface.sendTo(m.Upstream, m) }

// RPTPrunes is §4.5.6.
func (s joinSender) RPTPrunes(to, group netip.Addr) (prunes []wire.Source) {
	p := s.iface.peers[to]
	for _, r := range s.iface.tib.groups.Get(group) {
		if p != nil && !r.wildcard && r.mode == Sparse && r.rptPruneDesired(p) {
			prunes = append(prunes, wire.Source{Addr: r.source(), RPT: true})
		}
	}
	return prunes
}

func (s joinSender) Attributes(to netip.Addr, q outbox.Request, room int) [][]wire.Attribute {
	t := s.iface.tib
	if t.extended == 0 || !s.iface.allReadAttributes {
		return nil
	}
	r := t.find(channelOf(q.Group, q.Source()))
	if r == nil {
		return nil
	}
	return r.extension.attributesFor(s.iface.peers[to], room)
}
