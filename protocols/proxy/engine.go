// Package proxy forwards by IGMP and MLD alone (RFC 4605), with dual records and
// with several upstream links.
//
// It sends no packet itself. It is told what the listeners on each downstream
// link want, merges that (group.go), and says what to ask for on which upstream
// link (upstream.go). A route (route.go) is made for each source that is named or
// heard from. When channels must move between two upstream links that both work,
// they come by both for a while (move.go).
//
// One [Engine] serves one address family.
package proxy

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// Config holds the settings. With no upstream link there is no proxy.
type Config struct {
	Upstreams   map[string]Upstream
	Downstreams map[string]Downstream

	// Overlap is how long a move takes channels by both links. It may be zero.
	Overlap, MergeWindow time.Duration
}

// Upstream says which channels a link offers.
type Upstream struct {
	Groups, Sources inet.AllowList
	Priority        uint8 // higher is better
}

// Downstream holds the settings of a link with listeners.
type Downstream struct {
	// AlwaysForward lifts the rule that only the querier forwards (§3).
	AlwaysForward bool
	// Sources is what a listener may get when it asks for any source.
	Sources inet.AllowList
}

// Groups returns the groups that some upstream link offers.
func (c Config) Groups(f inet.Family) (groups inet.Ranges) {
	var prefixes []netip.Prefix
	for _, u := range c.Upstreams {
		prefixes = append(prefixes, u.Groups...)
		if len(u.Groups) == 0 {
			prefixes = append(prefixes, f.AllGroups())
		}
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	for _, p := range slices.Compact(prefixes) {
		groups = append(groups, inet.Range{Prefix: p})
	}
	return groups
}

// Status is what membership knows of a link.
type Status struct {
	Up bool
	// Querier means that an upstream link has one, or that we are a downstream link's.
	Querier bool
}

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	kernel engine.Kernel
	clock  timer.Clock
	config Config
	served inet.Ranges
	status map[string]Status

	plan plan
	move *move

	groups  map[netip.Addr]*group
	origins map[netip.Addr]*origin
	flows   int
	latest  *RouteState // the last to be published

	unsettled []*group
	out       Output
}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Requests   []Request
	Routes     []engine.Change[inet.Channel, RouteState]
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
	return &Engine{family: f, kernel: kernel, status: map[string]Status{}, groups: map[netip.Addr]*group{}, origins: map[netip.Addr]*origin{}}
}

// SetConfig changes the settings. The listeners of groups that it newly serves
// must then be told again.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	if !reflect.DeepEqual(config, e.config) {
		e.config, e.served = config, config.Groups(e.family)
		e.reviewPlan()
		e.unsettleAll()
	}
}

// SetStatus tells of a link of either kind.
func (e *Engine) SetStatus(now engine.Instant, name string, status Status) {
	e.clock.Tick(now)
	if e.status[name] == status {
		return
	}
	e.status[name] = status
	if status == (Status{}) {
		delete(e.status, name)
	}
	if _, downstream := e.config.Downstreams[name]; downstream {
		e.unsettleAll()
	} else {
		e.reviewPlan()
	}
}

// SetListeners tells what a downstream link wants of a group.
func (e *Engine) SetListeners(now engine.Instant, name string, addr netip.Addr, records engine.Records) {
	e.clock.Tick(now)
	if e.served.Contains(addr) {
		e.group(addr).listen(name, records)
	}
}

// SetPath tells of a new unicast route to an address that the engine may track.
func (e *Engine) SetPath(now engine.Instant, addr netip.Addr, path engine.Path) {
	e.clock.Tick(now)
	if o := e.origins[addr]; o != nil && !o.path.Equal(path) {
		o.path = path
		for r := range o.routes.All() {
			r.group.unsettle()
		}
	}
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) { e.clock.Advance(now) }

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	for _, g := range e.unsettled {
		g.settle()
	}
	out := e.out
	e.out = Output{Requests: slots.Reuse(out.Requests), Routes: slots.Reuse(out.Routes)}
	e.unsettled = slots.Reuse(e.unsettled)
	return out
}

func (e *Engine) unsettleAll() {
	for _, addr := range addrset.Keys(e.groups) {
		e.groups[addr].unsettle()
	}
}

// forwardsOn reports whether it is for us to forward on a downstream link.
func (e *Engine) forwardsOn(name string) bool {
	status := e.status[name]
	return status.Querier || status.Up && e.config.Downstreams[name].AlwaysForward
}
