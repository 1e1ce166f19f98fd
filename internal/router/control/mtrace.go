package control

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace"
)

// A Tracer answers Mtrace2 for a plane. It only reads the plane's engines, so they have nothing to flush after it.
type Tracer struct {
	plane     *Plane
	responder *mtrace.Responder
}

// A LinkReader gives the link, the index and the counts of any interface, whether or not the plane uses it.
type LinkReader func(name string) mtrace.Interface

// NewTracer returns one that follows the plane's settings.
func NewTracer(p *Plane, read LinkReader) *Tracer {
	return &Tracer{plane: p, responder: mtrace.New(p.family, tracedRouter{p, read})}
}

// Receive handles a datagram, and returns what to send. An error is an [mtrace.Drop].
func (t *Tracer) Receive(now engine.Instant, a mtrace.Arrival) ([]mtrace.Packet, error) {
	return t.responder.Receive(now, t.plane.config.Mtrace, a)
}

// Counters returns the responder's.
func (t *Tracer) Counters() mtrace.Counters { return t.responder.Counters() }

// tracedRouter is a plane as an [mtrace.Router].
type tracedRouter struct {
	plane *Plane
	read  LinkReader
}

func (r tracedRouter) Interface(name string) mtrace.Interface {
	if name == "" {
		return mtrace.Interface{}
	}
	p := r.plane
	i := r.read(name)
	i.Multicast = r.carriesMulticast(name)
	if i.Multicast {
		i.Link = p.asRouter(p.links.forRouting(name))
	}
	_, i.ProxyUpstream = p.config.Upstreams[name]
	i.Routable = r.routableAddr(i.Link)
	i.Boundary = p.config.Boundaries[name]
	if state := p.neighborhood.routing[name]; state != nil {
		for _, n := range state.Neighbors {
			i.Neighbors = append(append(i.Neighbors, n.Addr), n.Addresses...)
		}
	}
	return i
}

func (r tracedRouter) carriesMulticast(name string) bool {
	config := &r.plane.config
	_, attached := r.plane.links.current[name]
	_, listened := config.Membership[name]
	_, routed := config.routed(name)
	_, upstream := config.Upstreams[name]
	return attached && (listened || routed || upstream)
}

// routableAddr returns one of a link's, or else the machine's lowest. It is invalid if there is none.
func (r tracedRouter) routableAddr(link engine.Link) netip.Addr {
	fits := func(a netip.Addr) bool { return inet.IsRoutableSource(a) && inet.FamilyOf(a) == r.plane.family }
	if fits(link.Addr) {
		return link.Addr
	}
	for _, prefix := range link.Prefixes {
		if fits(prefix.Addr()) {
			return prefix.Addr()
		}
	}
	for _, a := range addrset.Keys(r.plane.machine.Addresses) {
		if fits(a) {
			return a
		}
	}
	return netip.Addr{}
}

func (r tracedRouter) Locate(a netip.Addr) mtrace.Place {
	p := r.plane
	place := mtrace.Place{Path: p.kernel.Track(a)}
	p.kernel.Untrack(a)
	for _, name := range slices.Sorted(maps.Keys(p.links.current)) {
		if p.links.get(name).Owns(a) && r.carriesMulticast(name) {
			place.Owner = name
			break
		}
	}
	return place
}

func (r tracedRouter) Course(c inet.Channel, outgoing string) mtrace.Course {
	p := r.plane
	onlyProxy := !p.config.Routing && len(p.config.Upstreams) > 0
	if onlyProxy || p.config.PIM.Proxied.Contains(c.Group) {
		return mtrace.Course{Course: p.proxy.Course(c, outgoing), Proxied: true}
	}
	return mtrace.Course{Course: p.pim.Course(c, outgoing)}
}
