package proxy

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Course tells how a channel comes in and leaves by an interface, or by any if that has no
// name. It makes no state, and the group may be unspecified. A proxy does not know the
// router above it, so the course names none.
func (e *Engine) Course(c inet.Channel, outgoing string) forwarding.Course {
	course := forwarding.Course{LastHop: e.isDownstream(outgoing) && e.forwardsOn(outgoing), Shared: c.IsAnySource()}
	var where location
	sources := e.otherSources()
	if !c.IsAnySource() {
		course.Path = e.kernel.Track(c.Source)
		defer e.kernel.Untrack(c.Source)
		where = e.locate(course.Path)
		sources = single(c.Source)
	}
	if rule := e.config.Translations.Of(c); rule != nil && !c.IsAnySource() {
		course.Path = engine.Path{Local: true}
		where = location{place: Local, translation: rule.Name}
	}
	state := RouteState{Incoming: where.link}
	if where.place == Above {
		state.Incoming = e.linkFor(c, sources, course.Path)
	}
	if g := e.groups.Get(c.Group); g != nil {
		g.describeCourse(c, where, &state, &course)
	}
	course.Incoming = state.Incoming
	e.findOrigin(&course, where.place)

	_, upstream := e.config.Upstreams[outgoing]
	switch {
	case slices.Contains(state.Outgoing, outgoing), outgoing == "" && len(state.Outgoing) > 0:
		course.Delivery = forwarding.Delivered
		course.LastHop = true
	case upstream && where.place == Above, e.isDownstream(outgoing) && !course.LastHop:
		course.Delivery = forwarding.DeliveredByAnother
	}
	return course
}

// linkFor returns the upstream link that a channel would be asked for on.
func (e *Engine) linkFor(c inet.Channel, sources netip.Prefix, path engine.Path) string {
	s := selection{offer: e.offer}
	if link := e.steeredLink(path); link != "" {
		s.steering = s.steering.with(c.Source, link)
	}
	return s.link(c.Group, sources)
}

// describeCourse adds what the source's route says, or else the group's.
func (g *group) describeCourse(c inet.Channel, where location, state *RouteState, course *forwarding.Course) {
	kernel := g.engine.kernel
	at, found := g.search(c.Source)
	switch {
	case found:
		*state = g.routes[at].state(where)
		course.Counted = true
		course.Packets = kernel.Traffic(c).Packets
	case g.anySource == nil:
	case c.IsAnySource():
		*state = g.anySource.state
		course.Counted = true
		course.AllSources = true
		course.Packets = kernel.Traffic(c).Packets
		for _, r := range g.routes {
			course.Packets += kernel.Traffic(r.channel()).Packets
		}
	default: // a source that has yet to send
		_, state.Outgoing = g.downstreamLinks(func(l linkRecords) bool { return g.gets(l, c.Source) })
	}
}

func (e *Engine) findOrigin(course *forwarding.Course, place Place) {
	at := slices.IndexFunc(course.Path.Hops, func(h engine.Hop) bool { return h.Interface == course.Incoming })
	switch {
	case place == Local:
		course.Origin = forwarding.FromMachine
	case course.Incoming == "":
		course.Origin = forwarding.FromNowhere
	// A default route with no gateway, as over PPP, leads to a router all the same.
	case at >= 0 && !course.Path.Hops[at].Gateway.IsValid() && (place == Below || !course.Path.Default):
		course.Origin = forwarding.FromLink
	default:
		course.Origin = forwarding.FromUpstream
	}
}
