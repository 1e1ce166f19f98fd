package router

// This file is the loop's part that each network instance has its own of.

import (
	"math/rand/v2"
	"net/netip"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/router/peering"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An instance is the default network instance, or a VRF. It sees only its own interfaces and routes.
type instance struct {
	vrf    string // empty for the default instance
	log    *logging.Log
	config Instance
	planes [inet.Families]*control.Plane

	backend   backend
	installer *installer
	paths     pathTracker
	recorders recorders
	peering   *peering.Driver

	links      map[string]rtnl.Link
	ports      ports
	routeTable *rtnl.RouteTable // nil until it has been read

	replays []forward.Signal // these wait for its next slice
	streams streamWatch
	events  eventLog
	tracing tracing

	// These belong to the [instanceTable].
	queued  bool
	due     engine.Instant
	leaving bool // the configuration no longer has it
}

// backend is the loop's part of a [forward.Instance].
type backend interface {
	dataplane.Backend
	engine.LinkMeter
	engine.MergeMeter
	Stream(first inet.Channel) forward.StreamState
	Expect(routes int)
}

// pathTracker is the loop's part of an [rtnl.Paths].
type pathTracker interface {
	Track(netip.Addr) engine.Path
	Untrack(netip.Addr)
	SetLinks(map[string]rtnl.Link)
	SetRouteTable(*rtnl.RouteTable)
	InvalidateAll()
	InvalidatePrefixes([]netip.Prefix)
	InvalidateLink(index int)
	Refresh() []rtnl.PathChange
	Busy() bool
}

// kernel is what the engines may ask.
type kernel struct {
	pathTracker
	backend
}

func (l *loop) newInstance(vrf string) *instance {
	in := &instance{
		vrf:       vrf,
		log:       l.log.InVRF(vrf),
		backend:   l.backendOf(vrf),
		paths:     l.pathsOf(vrf),
		recorders: l.checkpoint.recordersOf(vrf),
		streams:   streamWatch{last: map[inet.Channel]StreamStatus{}},
	}
	in.installer = &installer{Backend: in.backend, faults: l.faults, vrf: vrf}
	in.events = newEventLog(in.log)
	for f := range inet.Families {
		random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
		in.planes[f] = control.New(f, kernel{in.paths, in.backend}, random)
		in.planes[f].ShareBudget(l.budget)
		in.planes[f].ShareRoom(&l.room)
	}
	in.peering = l.newPeering(in)
	l.giveRPFTable(in)
	return in
}

// plane returns the control plane of an address's family.
func (in *instance) plane(a netip.Addr) *control.Plane { return in.planes[inet.FamilyOf(a)] }

// busy reports whether some large work has slices left.
func (in *instance) busy() bool {
	return in.planes[inet.IPv4].Busy() || in.planes[inet.IPv6].Busy() || in.paths.Busy()
}

// deadline returns when its next slice is due, if no event comes.
func (in *instance) deadline() engine.Instant {
	if in.busy() {
		return 0
	}
	return min(in.planes[inet.IPv4].Deadline(), in.planes[inet.IPv6].Deadline())
}

func (in *instance) configure(now engine.Instant, config Instance) {
	in.config = config
	for f, plane := range in.planes {
		plane.Configure(now, config.Families[f])
	}
}
