// Package proxy forwards by IGMP and MLD alone (RFC 4605), with dual records and
// with several upstream links.
//
// It sends no packet itself. It is told what the listeners on each downstream
// link want, merges that into the membership database (group.go), and says what to
// ask for on which upstream link (offer.go, upstream.go). It makes a route for each source
// that is named or heard from (route.go). When channels must move between two
// upstream links that both work, they come by both for a while (switchover.go). A
// redundant stream's spare leg is asked for along with its first (legs.go).
//
// An event marks the groups that it concerns, and [Engine.Flush] updates them. An
// event that may concern any number of groups starts a sweep instead, which updates
// a slice of them in each turn.
//
// One [Engine] serves one address family.
package proxy

import (
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	kernel engine.Kernel
	clock  timer.Clock
	config Config
	served inet.Ranges
	status map[string]Status

	offer       *offer
	room        *forwarding.Room
	groups      table.Table[netip.Addr, *group]
	sources     map[netip.Addr]*source
	flows       int // routes that only their packets keep
	flowsByLink map[string]int

	changed []*group
	sweeps  sweep.Queue[netip.Addr] // of one source's routes, or of allGroups

	latest *snapshot // the last to be published
	out    Output
}

// allGroups is the key of the sweep that updates every group.
var allGroups netip.Addr

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	// Requests are for the host's side of IGMP or MLD on the upstream links.
	Requests []Request
	// Entries are for the dataplane, Routes for telemetry, and RouteMemos for a restart.
	Entries    []engine.Change[inet.Channel, forwarding.Entry]
	Routes     []engine.Change[inet.Channel, RouteState]
	RouteMemos []engine.Change[inet.Channel, RouteMemo]
	Complaints []engine.Complaint
}

// A Request replaces what is asked for in a group on an upstream link.
type Request struct {
	Interface string
	Group     netip.Addr
	Records   engine.Records
}

// New returns an engine with no links.
func New(f inet.Family, kernel engine.Kernel) *Engine {
	return &Engine{
		family:  f,
		kernel:  kernel,
		status:  map[string]Status{},
		groups:  table.NewSorted[*group](table.GroupKeys()),
		sources: map[netip.Addr]*source{},

		offer:       &offer{},
		room:        &forwarding.Room{},
		flowsByLink: map[string]int{},
	}
}

// ShareRoom makes several engines take room in the same merge. Call it first.
func (e *Engine) ShareRoom(room *forwarding.Room) { e.room = room }

// SetConfig changes the settings. The listeners of groups that it newly serves
// must then be told again.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	old := e.config
	e.config = config
	e.served = config.Groups(e.family)
	e.reviewOffer(fileLegs(config.Redundant))
	sameLinks := reflect.DeepEqual(config.Upstreams, old.Upstreams) && reflect.DeepEqual(config.Downstreams, old.Downstreams)
	sameRules := reflect.DeepEqual(config.Translations.All(), old.Translations.All())
	if !sameLinks || !sameRules || !slices.Equal(config.OrderedGroups, old.OrderedGroups) {
		e.sweepGroups()
	}
}

// SetStatus tells of a link of either kind.
func (e *Engine) SetStatus(now engine.Instant, name string, status Status) {
	e.clock.Tick(now)
	if e.status[name] == status {
		return
	}
	forwarded := e.forwardsOn(name)
	e.status[name] = status
	if status == (Status{}) {
		delete(e.status, name)
	}
	if !e.isDownstream(name) {
		e.reviewOffer(e.offer.legs)
	} else if e.forwardsOn(name) != forwarded {
		e.sweepGroups()
	}
}

// SetListeners tells what a downstream link wants of a group.
func (e *Engine) SetListeners(now engine.Instant, name string, addr netip.Addr, records engine.Records) {
	e.clock.Tick(now)
	if e.served.Contains(addr) {
		e.group(addr).setListeners(name, records)
	}
}

// SetPath tells of a new unicast route to an address that the engine may track.
func (e *Engine) SetPath(now engine.Instant, addr netip.Addr, path engine.Path) {
	e.clock.Tick(now)
	s := e.sources[addr]
	if s == nil {
		return
	}
	old := s.path
	s.path = path
	if e.locate(path) != e.locate(old) || e.steeredLink(path) != e.steeredLink(old) || path.Origin != old.Origin {
		e.sweeps.Add(addr, func() sweep.Step {
			return sweep.Each(s.routes.Cursor(), func(r *route) { e.visit(r.group) })
		})
	}
}

// Busy reports whether a sweep is under way, so that more output is to come.
func (e *Engine) Busy() bool { return e.sweeps.Pending() }

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant {
	if e.Busy() {
		return e.clock.Now()
	}
	return e.clock.Deadline()
}

// Advance runs the timers that are due, and lets the sweeps take their next slice.
func (e *Engine) Advance(now engine.Instant) {
	e.clock.Advance(now)
	e.sweeps.NextTurn()
}

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	e.updateChanged()
	e.sweeps.RunSlice()
	e.updateChanged()
	out := e.out
	e.out = Output{
		Requests:   slots.Reuse(out.Requests),
		Entries:    slots.Reuse(out.Entries),
		Routes:     slots.Reuse(out.Routes),
		RouteMemos: slots.Reuse(out.RouteMemos),
	}
	return out
}

func (e *Engine) updateChanged() {
	for at := 0; at < len(e.changed); at++ { //nolint:intrange // a group may mark another
		if g := e.changed[at]; g.changed {
			g.update()
		}
	}
	e.changed = slots.Reuse(e.changed)
}

func (e *Engine) sweepGroups() {
	if e.groups.Len() == 0 {
		return
	}
	e.sweeps.Add(allGroups, func() sweep.Step {
		next := e.groups.From(e.family.Zero())
		return func() bool {
			_, g, more := next()
			if more {
				e.visit(g)
			}
			return more
		}
	})
}

// visit updates a group for a sweep.
func (e *Engine) visit(g *group) {
	e.sweeps.Charge(len(g.routes))
	g.update()
}

func (e *Engine) isDownstream(name string) bool {
	_, downstream := e.config.Downstreams[name]
	return downstream
}

// forwardsOn reports whether it is for us to forward on a downstream link.
func (e *Engine) forwardsOn(name string) bool {
	status := e.status[name]
	return status.Querier || status.Up && e.config.Downstreams[name].AlwaysForward
}
