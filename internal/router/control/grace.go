package control

import (
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
)

// GraceTime is how long a link may be unusable before the engines lose what is slow to learn
// again. It outlasts IPv6's Duplicate Address Detection.
//
// If only the address is gone, they all go on with it. If the carrier is gone, routing
// must know at once, and only the listeners are kept.
const GraceTime = 3 * time.Second

// An outage is a link within its grace time.
type outage struct {
	last engine.Link // as it was while it was up
	ends engine.Instant
}

// followOutage comes before a link is replaced.
func (p *Plane) followOutage(now engine.Instant, link engine.Link) {
	switch previous := p.links[link.Name]; {
	case link.Up():
		delete(p.outages, link.Name)
	case previous.Up():
		p.outages[link.Name] = outage{last: previous, ends: now.Add(GraceTime)}
	}
}

// linkForListeners returns a link as the router's side of membership is to see it.
func (p *Plane) linkForListeners(name string) engine.Link {
	if o, interrupted := p.outages[name]; interrupted {
		return o.last
	}
	return p.Link(name)
}

// linkForRouting returns a link as the other engines are to see it.
func (p *Plane) linkForRouting(name string) engine.Link {
	if p.machine.Running[name] {
		return p.linkForListeners(name)
	}
	return p.Link(name)
}

func (p *Plane) outageDeadline() engine.Instant {
	deadline := engine.Never
	for _, o := range p.outages {
		deadline = min(deadline, o.ends)
	}
	return deadline
}

func (p *Plane) expireOutages(now engine.Instant) {
	if p.outageDeadline() > now {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(p.outages)) {
		if p.outages[name].ends <= now {
			delete(p.outages, name)
			p.apply(now, name)
		}
	}
}
