package control

import (
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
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

// A linkTable has the interfaces, and says how each engine is to see them.
type linkTable struct {
	family  inet.Family
	current map[string]engine.Link
	outages map[string]outage
	running map[string]bool // those that have carrier
}

func newLinkTable(f inet.Family) linkTable {
	return linkTable{family: f, current: map[string]engine.Link{}, outages: map[string]outage{}}
}

func (t *linkTable) set(now engine.Instant, link engine.Link) {
	switch previous := t.current[link.Name]; {
	case link.Up():
		delete(t.outages, link.Name)
	case previous.Up():
		t.outages[link.Name] = outage{last: previous, ends: now.Add(GraceTime)}
	}
	t.current[link.Name] = link
}

func (t *linkTable) remove(name string) {
	delete(t.current, name)
	delete(t.outages, name)
}

// get returns a link as it was last set.
func (t *linkTable) get(name string) engine.Link {
	link := t.current[name]
	link.Name = name
	return link
}

// forListeners returns a link as the router's side of membership is to see it.
func (t *linkTable) forListeners(name string) engine.Link {
	if o, interrupted := t.outages[name]; interrupted {
		return o.last
	}
	return t.get(name)
}

// forRouting returns a link as the other engines are to see it.
func (t *linkTable) forRouting(name string) engine.Link {
	if t.running[name] {
		return t.forListeners(name)
	}
	return t.get(name)
}

// deadline returns when the first grace time ends.
func (t *linkTable) deadline() engine.Instant {
	deadline := engine.Never
	for _, o := range t.outages {
		deadline = min(deadline, o.ends)
	}
	return deadline
}

// expire ends the grace times that are over, and returns their links' names.
func (t *linkTable) expire(now engine.Instant) (lost []string) {
	if t.deadline() > now {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(t.outages)) {
		if t.outages[name].ends <= now {
			delete(t.outages, name)
			lost = append(lost, name)
		}
	}
	return lost
}
