package why

import (
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// boundaryOn returns the zero value for an interface that has none.
func (q *inquiry) boundaryOn(name string) show.Boundary {
	boundaries := show.Boundaries(q.root)
	if at := slices.IndexFunc(boundaries, func(b show.Boundary) bool { return b.Interface == name }); at >= 0 {
		return boundaries[at]
	}
	return show.Boundary{}
}

// explainInboundBoundary reports whether the stream may not come in by the route's interface.
func (q *inquiry) explainInboundBoundary() (stopped bool) {
	in := q.route.GetIncomingInterface()
	stopped = q.boundaryOn(in).Settings().Stops(q.channel, forwarding.Inbound)
	if stopped {
		q.blame(Boundary, in, "The boundary on %s does not let it in.", in)
	}
	return stopped
}

// explainOutboundBoundaries names the links that may not have the stream. That is a cause if
// no other link gets it, and the boundary has refused some request, or the route holds one.
func (q *inquiry) explainOutboundBoundaries(unserved bool) {
	for _, b := range show.Boundaries(q.root) {
		name := b.Interface
		comesIn := q.route != nil && name == q.route.GetIncomingInterface()
		if comesIn || !b.Settings().Stops(q.channel, forwarding.Outbound) || q.moved.branches[name].cause == gen.CoppiceHealth_Drop_BOUNDARY {
			continue
		}
		switch {
		case q.route.GetBranch(name) != nil:
			q.blameIf(unserved, Boundary, name, "The boundary on %s does not let it out.", name)
		case b.Reports.In+b.Joins.In > 0:
			q.blameIf(unserved, Boundary, name, "The boundary on %s does not let it out, and has refused reports or Joins.", name)
		default:
			q.say("The boundary on %s would not let it out.", name)
		}
	}
}

// explainStoppedArrivals is for a stream with no route, which a boundary may be keeping from getting one.
func (q *inquiry) explainStoppedArrivals() {
	earlier := map[string]uint64{}
	for _, b := range show.Boundaries(q.before) {
		earlier[b.Interface] = b.Packets.In
	}
	for _, b := range show.Boundaries(q.root) {
		if b.Packets.In > earlier[b.Interface] && b.Settings().Stops(q.channel, forwarding.Inbound) {
			q.blame(Boundary, b.Interface, "The boundary on %s does not let it in, and has stopped packets while we looked.", b.Interface)
		}
	}
}

// explainStoppedCopies tells the boundary's rules from its threshold. The rules say that the link
// is not to have the stream, so that is no fault while another gets it.
func (q *inquiry) explainStoppedCopies(name string, dropped uint64) {
	b := q.boundaryOn(name)
	if b.TTLThreshold > 0 && !b.Settings().Stops(q.channel, forwarding.Outbound) {
		q.blame(Boundary, name, "%d copies did not go out on %s, since their TTL does not exceed its ttl-threshold of %d.", dropped, name, b.TTLThreshold)
		return
	}
	served := slices.ContainsFunc(q.outgoing(), func(name string) bool { return q.moved.branches[name].sent > 0 })
	q.blameIf(!served, Boundary, name, "%d copies did not go out on %s, whose boundary stops them.", dropped, name)
}
