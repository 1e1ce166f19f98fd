package pim

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/rpt"
)

// Course tells how a channel comes in and leaves by an interface, or by any if that has no
// name. It makes no state. As RFC 8487 §4.2.2 asks, it follows the source's state, or else
// the group's, or else the way that a Join would take. The group may be unspecified.
func (e *Engine) Course(c inet.Channel, outgoing string) forwarding.Course {
	t := e.tib
	s := survey{tib: t, channel: c}
	if !c.Group.IsUnspecified() {
		s.mode = t.modeOf(c.Group)
		s.group = t.find(inet.AnySource(c.Group))
	}
	if !c.IsAnySource() && s.mode != Bidir {
		s.source = t.find(c)
	}
	s.course.Dense = s.mode == Dense
	s.findOrigin()
	s.count()
	if i := e.interfaces.byName[outgoing]; i != nil {
		s.judge(i)
	} else if r := s.route(); outgoing == "" && r != nil && r.anyInterface((*downstream).forwards) {
		s.course.Delivery = forwarding.Delivered
	}
	return s.course
}

// A survey works out one course.
type survey struct {
	tib           *tib
	channel       inet.Channel
	mode          Mode
	source, group *route // either may be nil
	course        forwarding.Course
}

// route returns the one that forwards the channel, or nil.
func (s *survey) route() *route {
	if s.source != nil {
		return s.source
	}
	return s.group
}

func (s *survey) findOrigin() {
	t, c := s.tib, s.channel
	rp := t.rps.Of(c.Group)
	if c.IsAnySource() {
		s.followSharedTree(rp)
		return
	}
	root := t.roots.obtainSource(c)
	defer t.roots.release(root)
	h := root.choose(c.Group, nil)
	nearby := h.direct || root.path.Local
	switch {
	case s.mode == Bidir && !root.path.Local && (!h.direct || !t.rpas.isDF(rp, h.iface)):
		s.followSharedTree(rp)
	case s.source != nil && s.source.onRPT() && !t.rps.IsOurs(rp):
		s.followSharedTree(rp)
		s.course.Pruned = s.source.rptUpstream[0] == rpt.Pruned
	case s.source != nil:
		s.follow(root, s.source.hop, s.source)
		s.course.Pruned = describe(s.source).upstream == Pruned
	case s.group != nil && rp.IsValid() && !t.rps.IsOurs(rp) && !nearby:
		s.followSharedTree(rp)
	default:
		s.follow(root, h, nil)
	}
}

func (s *survey) followSharedTree(rp netip.Addr) {
	t := s.tib
	s.course.Shared = true
	if !rp.IsValid() {
		return
	}
	root := t.roots.obtain(rp)
	defer t.roots.release(root)
	rpa := t.rpas.byAddr[rp]
	switch {
	case root.path.Local, s.mode == Bidir && rpa != nil && rpa.atRoot:
		s.course.Origin = forwarding.FromRP
	case s.mode == Bidir:
		s.follow(root, t.rpas.rpfDF(rp), nil)
	case s.group != nil:
		s.follow(root, s.group.hop, s.group)
	default:
		s.follow(root, root.choose(s.channel.Group, nil), nil)
	}
}

// follow takes a hop towards a root. A route, if there is one, may know of an Assert's winner there.
func (s *survey) follow(root *root, h hop, r *route) {
	course := &s.course
	course.Path = root.path
	if root.path.Local {
		course.Origin = forwarding.FromMachine
		return
	}
	if h.iface == nil {
		return
	}
	course.Incoming = h.iface.link.Name
	course.Origin = forwarding.FromUpstream
	if origin := root.resolved.origin; origin.Kind == engine.ConnectedSources {
		course.Path = engine.Path{Hops: []engine.Hop{{Interface: course.Incoming}}, Bits: origin.Prefix.Bits(), Origin: origin}
	}
	neighbor := h.neighbor
	if r != nil {
		neighbor = r.rpfNeighbor(h)
	}
	switch {
	case h.direct && !course.Shared:
		course.Origin = forwarding.FromLink
	case neighbor != nil:
		course.Upstream = neighbor.Addr
	case h.direct: // an RP on the link
		course.Upstream = root.addr
	case s.mode != Bidir:
		course.Upstream = gatewayOn(root.path, course.Incoming, s.tib.family)
	}
}

// gatewayOn returns a next hop that is no PIM neighbour. It is invalid if there is none of the family.
func gatewayOn(path engine.Path, name string, f inet.Family) netip.Addr {
	for _, h := range path.Hops {
		if h.Interface == name && h.Gateway.IsValid() && inet.FamilyOf(h.Gateway) == f {
			return h.Gateway
		}
	}
	return netip.Addr{}
}

// count takes the source's own packets if it has a route, and otherwise the whole group's.
func (s *survey) count() {
	t, course := s.tib, &s.course
	switch {
	case s.source != nil:
		course.Counted = true
		course.Packets = t.kernel.Traffic(s.channel).Packets
	case s.group != nil && (course.Shared || s.mode == Bidir):
		course.Counted = true
		course.AllSources = true
		for _, r := range t.groups.Get(s.channel.Group) {
			course.Packets += t.kernel.Traffic(r.channel()).Packets
		}
	}
}

// judge finds what becomes of the channel on an interface.
func (s *survey) judge(i *iface) {
	course := &s.course
	course.LastHop = i.isDR || s.mode == Dense && i.denseFor(s.channel.Group)
	if s.mode == Bidir {
		course.LastHop = s.tib.rpas.isDF(s.tib.rps.Of(s.channel.Group), i)
	}
	d := s.stateOn(i)
	switch {
	case d != nil && d.forwards():
		course.Delivery = forwarding.Delivered
		course.LastHop = true // even if it forwards only for a neighbour's Join, or as a standby
	case s.mode == Bidir && !course.LastHop, d != nil && d.lostAssert():
		course.Delivery = forwarding.DeliveredByAnother
		course.LastHop = false
	case d != nil && d.pruned():
		course.Delivery = forwarding.PrunedDownstream
	}
}

// stateOn returns the route's state on an interface, with what it inherits. It is nil if there is none.
func (s *survey) stateOn(i *iface) *downstream {
	r := s.route()
	if r == nil {
		return nil
	}
	for d := range r.interfaces {
		if d.iface == i {
			return d
		}
	}
	return nil
}
