package health

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/pim"
)

const (
	// maxMissed bounds the lost neighbours of an interface and family. Whoever can send Hellos can invent more.
	maxMissed = 8
	// negotiation is how long LACP and DRCP may take to bring a new member or portal up.
	negotiation = 5 * time.Second
)

// equipment is what streams depend on: interfaces, neighbours, aggregates, and the daemon itself.
// A fault that passes between two flushes is asserted at once, so that it is not missed.
type equipment struct {
	configured map[string]engine.Instant // the interfaces with some protocol, and since when
	running    map[string]bool           // by the names of the kernel's interfaces
	links      map[familyLink]*pimLink
	aggregates map[string]*bundle
	faults     map[fault.Key]string
}

type familyLink struct {
	family inet.Family
	name   string
}

type pimLink struct {
	state  *pim.InterfaceState
	missed map[netip.Addr]engine.Instant
}

type bundle struct {
	state *aggregate.State
	// since holds when each member, or under no name the portal, was first seen. It is zero once that has been up.
	since map[string]engine.Instant
}

func newEquipment() equipment {
	return equipment{
		configured: map[string]engine.Instant{}, running: map[string]bool{}, links: map[familyLink]*pimLink{},
		aggregates: map[string]*bundle{}, faults: map[fault.Key]string{},
	}
}

// SetFault takes in a fault of the daemon's, or nil for one that has passed.
func (w *Watcher) SetFault(key fault.Key, f *fault.Fault) {
	delete(w.equipment.faults, key)
	if f != nil {
		w.equipment.faults[key] = f.Cause
	}
}

func (e *equipment) configure(now engine.Instant, routing router.Instance) {
	old := e.configured
	e.configured = map[string]engine.Instant{}
	for name := range routing.Interfaces() {
		since, known := old[name]
		if !known {
			since = now
		}
		e.configured[name] = since
	}
}

func (e *equipment) observe(now engine.Instant, report *router.Report, board *alarm.Board, events *history.History) {
	for _, c := range report.Links {
		was := e.running[c.Key]
		delete(e.running, c.Key)
		if c.State != nil {
			e.running[c.Key] = c.State.Running
		}
		if _, configured := e.configured[c.Key]; configured && was {
			e.configured[c.Key] = 0 // it has been up, so it has no time to come up in
			e.assertInterface(c.Key, board)
		}
	}
	for _, c := range report.Aggregates {
		e.setAggregate(now, c.Key, c.State, board)
	}
	for f := range inet.Families {
		for _, c := range report.Families[f].Routing {
			e.setNeighbors(now, familyLink{f, c.Key}, c.State, board, events)
		}
	}
}

func (e *equipment) assert(now engine.Instant, memory time.Duration, board *alarm.Board) {
	for name, since := range e.configured {
		if e.aggregates[name] == nil || now.Sub(since) > negotiation {
			e.assertInterface(name, board)
		}
	}
	for key, link := range e.links {
		for addr, since := range link.missed {
			if now.Sub(since) > memory {
				delete(link.missed, addr)
			} else {
				assertNeighbor(key.name, addr, board)
			}
		}
	}
	for name, b := range e.aggregates {
		b.assert(now, name, board)
	}
	for key, cause := range e.faults {
		resource := strings.TrimSuffix(key.Step.Message()+": "+key.Subject, ": ")
		board.Assert(alarm.Key{Type: alarm.DaemonFault, Resource: resource}, key.Subject, "the daemon has a fault: "+resource+": "+cause)
	}
}

func (e *equipment) assertInterface(name string, board *alarm.Board) {
	running, exists := e.running[name]
	key := alarm.Key{Type: alarm.InterfaceDown, Resource: name}
	if !exists {
		board.Assert(key, name, fmt.Sprintf("the interface %s is missing", name))
	} else if !running {
		board.Assert(key, name, fmt.Sprintf("the interface %s is down", name))
	}
}

func assertNeighbor(link string, addr netip.Addr, board *alarm.Board) {
	resource := fmt.Sprintf("%v on %s", addr, link)
	board.Assert(alarm.Key{Type: alarm.NeighborDown, Resource: resource}, link, fmt.Sprintf("the PIM neighbour %s is down", resource))
}

func (e *equipment) setNeighbors(now engine.Instant, key familyLink, next *pim.InterfaceState, board *alarm.Board, events *history.History) {
	if next == nil || next.Passive {
		delete(e.links, key)
		return
	}
	link := e.links[key]
	if link == nil {
		link = &pimLink{state: next, missed: map[netip.Addr]engine.Instant{}}
		e.links[key] = link
	}
	old := link.state
	link.state = next
	for _, n := range old.Neighbors {
		if !hasNeighbor(next, n.Addr) && len(link.missed) < maxMissed {
			link.missed[n.Addr] = now
			assertNeighbor(key.name, n.Addr, board)
		}
	}
	maps.DeleteFunc(link.missed, func(addr netip.Addr, _ engine.Instant) bool { return hasNeighbor(next, addr) })
	if next.DR != old.DR && next.DR.IsValid() && old.DR.IsValid() {
		events.Add(history.Event{At: now, Kind: history.Elected, Subject: fmt.Sprintf("the DR of %s is %v, in place of %v", key.name, next.DR, old.DR)})
	}
}

func hasNeighbor(state *pim.InterfaceState, addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(state.Neighbors, addr, func(n pim.NeighborState, addr netip.Addr) int { return n.Addr.Compare(addr) })
	return found
}

func (e *equipment) setAggregate(now engine.Instant, name string, state *aggregate.State, board *alarm.Board) {
	if state == nil {
		delete(e.aggregates, name)
		return
	}
	old := cmp.Or(e.aggregates[name], &bundle{})
	b := &bundle{state: state, since: map[string]engine.Instant{}}
	note := func(part string, up bool) {
		since, known := old.since[part]
		switch {
		case up:
			since = 0
		case !known:
			since = now
		}
		b.since[part] = since
	}
	for _, p := range state.Ports {
		note(p.Name, memberFault(p) == "")
	}
	note("", state.Portal != nil && state.Portal.Status == drcp.Formed)
	e.aggregates[name] = b
	b.assert(now, name, board)
}

func (b *bundle) assert(now engine.Instant, name string, board *alarm.Board) {
	overdue := func(part string) bool { return b.since[part] == 0 || now.Sub(b.since[part]) > negotiation }
	for _, p := range b.state.Ports {
		if why := memberFault(p); why != "" && overdue(p.Name) {
			board.Assert(alarm.Key{Type: alarm.MemberDown, Resource: p.Name}, name, fmt.Sprintf("the member %s of %s is down: %s", p.Name, name, why))
		}
	}
	if p := b.state.Portal; p != nil && p.Status != drcp.Formed && overdue("") {
		text := strings.Join(append([]string{fmt.Sprintf("the portal of %s is not whole", name)}, p.Problems...), ": ")
		board.Assert(alarm.Key{Type: alarm.PortalDegraded, Resource: name}, name, text)
	}
}

// memberFault is empty for a member that carries traffic.
func memberFault(p lacp.PortState) string {
	switch {
	case p.Receive == lacp.PortDisabled:
		return "it has no carrier"
	case p.StoppedBySplit:
		return "a split of the portal has stopped it"
	case p.Mux == lacp.Distributing, p.Selection == lacp.FallenBack:
		return ""
	case p.Selection == lacp.NoPartner:
		return "no LACP partner answers"
	case p.Selection == lacp.OtherPartner:
		return "it leads to another partner"
	case p.Selection == lacp.LoopedBack:
		return "it is looped back"
	default:
		return "it does not distribute"
	}
}
