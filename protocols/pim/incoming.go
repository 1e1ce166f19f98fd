package pim

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
)

// Where a route takes its packets from: which tree (RFC 7761 §4.2.1, §4.2.2), and which
// hop. switchover.go moves it from one to the next.

// inputs returns the route's incoming hop, and the switch that adds a second, if any.
func (r *route) inputs() (hop, *pathSwitch) {
	if !r.onRPT() {
		return r.hop, r.pathSwitch.merging()
	}
	in, _ := r.rptHop()
	if all := r.parent(); all != nil && r.pathSwitch.merging() == nil {
		return in, all.pathSwitch.merging()
	}
	return in, r.pathSwitch.merging()
}

func (r *route) takesFrom(i *iface) bool {
	in, s := r.inputs()
	return i == in.iface || s != nil && i == s.second.iface
}

// rptHop returns where the shared tree would bring a source in. At the RP that is the
// register tunnel.
func (r *route) rptHop() (h hop, available bool) {
	t := r.tib()
	if all := r.parent(); all != nil && all.joined() {
		return all.hop, true
	}
	if t.rps.IsOurs(r.rp()) {
		return hop{iface: t.tunnel}, true
	}
	return hop{}, false
}

// An incomingSelector sets a route's hop and its SPT bit, and starts and ends its switches.
type incomingSelector struct{ route *route }

func (s incomingSelector) review() {
	r := s.route
	if r.mode == Bidir { // the DF elections decide
		return
	}
	best := r.root.choose(r.group, nil)
	if legs := r.tib().legs.of(r); legs != nil {
		best = legs.hopOf(r, best)
	}
	if r.wildcard && best.direct { // an RP on the link is a neighbour like any other
		best = hop{iface: best.iface, neighbor: best.iface.peerAt(r.root.addr)}
	}
	if r.wildcard {
		s.follow(best)
		return
	}

	rpt, available := r.rptHop()
	switch {
	case !available || best.direct || r.root.path.Local:
		s.leaveRPT(best)
		s.follow(best)
	case r.sptBit && r.joinDesired() && r.joined() && (best.leadsOn() || r.hop.alive()):
		s.follow(best)
	default:
		s.stayOnRPT(rpt, best)
		if r.sptBit { // it has left at once, and may need a spare path of its own
			s.followAfresh(best)
		}
	}
}

// leaveRPT sets the SPT bit at once, for a source that the shared tree has nothing to offer.
func (s incomingSelector) leaveRPT(best hop) {
	if r := s.route; !r.sptBit {
		r.endSwitch()
		r.sptBit = true
		r.hop = best
	}
}

// stayOnRPT takes the source from the shared tree, until its own tree is desired and delivers.
func (s incomingSelector) stayOnRPT(rpt, best hop) {
	r := s.route
	desired := r.joinDesired()
	if r.sptBit {
		r.endSwitch()
		r.sptBit = false
	}
	moved := r.hop != best
	r.hop = best
	switch {
	case !desired || !best.leadsOn():
		r.endSwitch()
	case best.iface == rpt.iface:
		// This is Update_SPTbit(S,G,iif). Two neighbours on one link settle it by an Assert.
		r.endSwitch()
		d := r.on(best.iface)
		r.sptBit = r.rpfNeighbor(best) == r.parent().rpfNeighbor(rpt) ||
			!r.anyInterface(needsRPT) ||
			d != nil && d.assert.State() == assert.Loser
	case r.flow == nil && rpt.iface != r.tib().tunnel && r.namedByListener():
		// The shared tree has brought nothing of it, so there is nothing to switch from.
		r.endSwitch()
		r.sptBit = true
	case r.pathSwitch == nil || moved:
		beginSwitch(r, best, onePath)
	}
}

// follow moves towards the best hop on the route's own tree.
func (s incomingSelector) follow(best hop) {
	r := s.route
	current := r.pathSwitch
	if current == nil {
		s.followAfresh(best)
		return
	}
	machine := &current.machine
	secondUsable := machine.JoinsBoth() && current.second.alive()
	switch {
	case !r.joinDesired(), r.root.path.Local, !r.hop.alive() && !secondUsable:
		machine.End()
		r.hop = best
		s.followAfresh(best)
	case !r.hop.alive():
		machine.CutOver()
	case machine.Phase() == forwarding.Filtering: // it is brief, and there is room for only two paths
	case machine.Live():
		s.followLive(best)
	case best.iface == r.hop.iface: // the unicast route has come back
		s.cancel(best)
	case best == current.second:
	case machine.Phase() != forwarding.Draining:
		beginSwitch(r, best, onePath)
	case !current.second.alive():
		s.cancel(best)
	}
}

// followAfresh is [incomingSelector.follow] for a route that has one path.
func (s incomingSelector) followAfresh(best hop) {
	r := s.route
	worthKeeping := r.tib().config.MakeBeforeBreak && r.hop.alive() && (r.hop.direct || r.joined())
	// The dataplane cannot tell apart two routers on one link. The old one goes on for the
	// Prune's override time, and an Assert ends the overlap.
	if best.iface != r.hop.iface && worthKeeping && !r.root.path.Local && r.joinDesired() {
		beginSwitch(r, best, onePath)
		return
	}
	r.hop = best
	if spare := s.spare(best); spare.leadsOn() {
		beginSwitch(r, spare, bothPaths)
	}
}

func (s incomingSelector) followLive(best hop) {
	r := s.route
	current := r.pathSwitch
	spare := s.spare(best)
	switch {
	case best == r.hop && spare == current.second:
	case current.machine.Phase() != forwarding.Live || best != current.second:
		s.cancel(best)
	case spare == r.hop:
		r.hop, current.second = current.second, r.hop
	default:
		current.machine.Promote()
	}
}

// cancel gives up the second path.
func (s incomingSelector) cancel(best hop) {
	s.route.pathSwitch.machine.Cancel()
	if s.route.pathSwitch == nil { // it had not been joined yet, so there is nothing to filter
		s.followAfresh(best)
	}
}

// spare returns the second path of a live-live group, or the zero hop.
func (s incomingSelector) spare(best hop) hop {
	r := s.route
	policy := longestMatch(r.tib().config.LiveLive, r.group)
	if !policy.Groups.IsValid() || best.neighbor == nil || !r.joinDesired() {
		return hop{}
	}
	if spare := r.tib().hopBy(policy.Spare); spare.iface != nil && spare.iface != best.iface {
		return spare
	}
	return r.root.choose(r.group, best.iface)
}

// hopBy returns a configured hop. That is the zero hop while its interface is down.
func (t *tib) hopBy(h engine.Hop) hop {
	switch i := t.interfaces.byName[h.Interface]; {
	case i == nil || !i.link.Up():
		return hop{}
	case h.Gateway.IsValid():
		return hop{iface: i, neighbor: i.peerAt(h.Gateway)}
	default:
		return hop{iface: i, neighbor: i.solePeer()}
	}
}
