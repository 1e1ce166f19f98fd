package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/qos"
)

func (r *route) publish() {
	e := r.origin.Engine
	r.publishExtension()
	r.changed = false
	var state *RouteState
	if !r.deleted && !r.dormant() {
		state = r.describe(&e.draft)
	}
	if state.equal(r.published) {
		return
	}
	if state != nil {
		// Routes that come in a burst are mostly alike, and can share one copy.
		if !state.equal(e.latest) || state.Since != e.latest.Since {
			e.latest = new(*state)
			e.latest.Branches = slices.Clone(state.Branches)
		}
		state = e.latest
	}
	e.out.Routes = append(e.out.Routes, engine.Change[inet.Channel, RouteState]{Key: r.channel(), State: state})
	e.publishDerived(r.channel(), r.published, state)
	r.published = state
}

func (s *RouteState) equal(t *RouteState) bool {
	if s == nil || t == nil {
		return s == t
	}
	return s.Incoming == t.Incoming && s.Neighbor == t.Neighbor && s.Upstream == t.Upstream && s.RP == t.RP && s.Switch == t.Switch &&
		s.Register == t.Register && s.Shared == t.Shared && s.Silent == t.Silent && s.Reserved == t.Reserved && s.Census.equal(t.Census) &&
		s.Mode == t.Mode && slices.Equal(s.Accepted, t.Accepted) && s.Heard == t.Heard && s.Keepalive == t.Keepalive && slices.Equal(s.Branches, t.Branches) && slices.Equal(s.Joiners, t.Joiners)
}

func (s *CensusState) equal(t *CensusState) bool {
	return s == t || s != nil && t != nil && s.Count == t.Count && s.Complete == t.Complete && slices.Equal(s.Unknown, t.Unknown)
}

func (r *route) describe(s *RouteState) *RouteState {
	*s = RouteState{
		Since: r.since, Upstream: r.upstreamState(), Branches: s.Branches[:0], RP: r.origin.rpOf(r.group),
		Register: r.registerState(), Shared: r.shared || r.wildcard, Silent: r.flow == nil && r.needsFlow() || r.wouldPrune(), Mode: r.mode,
	}
	if v := r.origin.rendezvous[r.origin.addr]; v != nil && r.twoWay() {
		s.Accepted = v.accepted
	}
	if r.flow != nil {
		s.Heard, s.Keepalive = true, r.flow.keepalive
	}
	if x := r.extension; x != nil {
		s.Joiners = x.joiners()
		if x.state.Taken {
			s.Census = new(x.state)
		}
	}
	s.Reserved = r.reserved()
	in, h := r.inputs()
	if r.shared && in.iface != r.origin.tunnel {
		s.Incoming, s.Neighbor = r.parent().describeHop(in)
	} else {
		s.Incoming, s.Neighbor = r.describeHop(in)
	}
	if h != nil {
		s.Switch = SwitchState{Phase: h.phase, Merge: h.window > 0}
		s.Switch.Interface, s.Switch.Neighbor = h.route.describeHop(h.other)
	}
	for b := range r.views() {
		branch := BranchState{
			Interface: b.iface.link.Name, Assert: b.role(), Forwarding: b.forwards(),
			Joined: b.joined || b.joinedAsAny(), JoinedItself: b.joined, Pruned: b.pruned(), Listened: b.listened(),
		}
		if v := b.reservation(); v != nil {
			branch.Starved = v.Faults.Has(qos.MinBandwidth)
		}
		if b.assert != nil {
			branch.AssertWinner = b.assert.claim.addr
		}
		s.Branches = append(s.Branches, branch)
	}
	return s
}

func (x *extension) joiners() (all []Joiner) {
	for _, a := range x.adjacencies {
		all = append(all, Joiner{Neighbor{a.neighbor.iface.link.Name, a.neighbor.addr}, a.needs.Request, a.needs.Station, a.plain, a.incomplete})
	}
	return all
}

func (r *route) describeHop(h hop) (name string, neighbor netip.Addr) {
	if h.iface != nil {
		name = h.iface.link.Name
	}
	if n := r.rpfNeighbor(h); n != nil {
		neighbor = n.addr
	}
	return name, neighbor
}

func (r *route) upstreamState() UpstreamState {
	switch path, v := r.origin.path, r.origin.rendezvous[r.origin.addr]; {
	case r.wildcard && r.mode == Dense:
		return Flooded
	case r.twoWay() && v != nil && v.root:
		return AtRP
	case r.origin.addr.IsUnspecified():
		return NoRP
	case r.upstream.any():
		return Joined
	case path.Local && r.wildcard:
		return AtRP
	case path.Local:
		return Local
	case r.hop.direct && !r.wildcard:
		return Connected
	case len(path.Hops) == 0:
		return NoRoute
	case r.hop.iface == nil:
		return NoInterface
	case r.hop.neighbor == nil:
		return NoNeighbor
	case r.dense(r.hop.iface):
		return Pruned
	}
	return NotJoined
}

func (o *origin) touch() {
	if !o.changed {
		o.changed = true
		o.changedOrigins = append(o.changedOrigins, o)
	}
}

// publish keeps to the route that it last showed, while that stays joined.
func (o *origin) publish() {
	o.changed = false
	var state *SourceState
	show := func(r *route) bool {
		if r != nil && r.origin == o && !r.wildcard && r.upstream.joined[0] != nil {
			state = &SourceState{Group: r.group, Interface: r.hop.iface.link.Name}
		}
		return state != nil
	}
	if o.shown == nil || !show(o.find(inet.Channel{Source: o.addr, Group: o.shown.Group})) {
		for r := range o.routes.All() {
			if show(r) {
				break
			}
		}
	}
	if !same(state, o.shown) {
		o.shown = state
		o.out.Sources = append(o.out.Sources, engine.Change[netip.Addr, SourceState]{Key: o.addr, State: state})
	}
}

func (i *iface) publish() {
	i.changed = false
	change := engine.Change[string, InterfaceState]{Key: i.link.Name}
	if !i.removed {
		change.State = &InterfaceState{
			Counters: i.counters, Addr: i.link.Addr, DR: i.dr, DRReason: i.reason, Passive: i.settings.Passive, GenerationID: i.generationID,
			Forwarders: i.forwarders(),
		}
		if i.settings.Dense {
			change.State.Mode = Dense
		}
		for _, addr := range addrset.Keys(i.neighbors) {
			n := i.neighbors[addr]
			hello := n.hello
			hello.Addresses = slices.Clone(hello.Addresses)
			change.State.Neighbors = append(change.State.Neighbors,
				NeighborState{Hello: hello, Addr: addr, Sticky: n.sticky, Common: n.common(), Since: n.since, Expires: n.liveness.At()})
		}
	}
	i.out.Interfaces = append(i.out.Interfaces, change)
}
