package daemon

import (
	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/server/internal/metrics"
	"github.com/coppice-net/coppice/server/internal/state"
	"github.com/coppice-net/coppice/server/internal/watch"
)

// counters are what the state and the metrics read when they are asked.
type counters struct {
	router *router.Router
	watch  *watch.Watch
}

func (c counters) Stats() forward.Stats { return c.router.Dataplane().Stats() }
func (c counters) Hook() forward.Hook   { return c.router.Dataplane().Hook() }
func (c counters) Flooded() uint64      { return c.router.Flooded() }
func (c counters) Turns() router.Turns  { return c.router.Turns() }
func (c counters) VRFs() []string       { return c.watch.VRFs() }

func (c counters) LinkCounters(ifindex int) (total forward.LinkCounters, counted bool) {
	return c.router.Dataplane().Gauges().LinkCounters(ifindex)
}

func (c counters) FastPathLink(ifindex int) (link dataplane.FastPathLink, isPort bool) {
	return c.router.Dataplane().FastPath().Link(ifindex)
}

func (c counters) Instance(vrf string) state.InstanceDataplane { return c.of(vrf) }
func (c counters) Channels(vrf string) metrics.Channels        { return c.of(vrf) }

// instanceCounters are those of one network instance.
type instanceCounters struct {
	forward.Instance
	forward.Gauges
	watch.Readings
}

func (c counters) of(vrf string) instanceCounters {
	routes := c.router.Dataplane().VRF(vrf)
	return instanceCounters{routes, routes.Gauges(), c.watch.Readings(vrf)}
}
