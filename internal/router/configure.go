package router

import (
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Config is all that can be configured.
type Config struct {
	Instance // the default one

	VRFs       map[string]Instance
	Links      map[string]rtnl.LinkConfig
	Aggregates aggregate.Config
	Queues     map[string]forward.Capacity
	// Reordering limits the packets that wait for their order.
	Reordering forward.Reordering
	FastPath   dataplane.FastPathMode
	// HoldTime is how long the dataplane goes on with no daemon.
	HoldTime time.Duration
	// ControlRate bounds the control packets that each interface brings in a second.
	ControlRate int
}

// An Instance is the settings of one network instance.
type Instance struct {
	Families [inet.Families]control.Config
	// RPFTable is consulted before the unicast routes. It is zero for none.
	RPFTable rtnl.Table
}

// Of returns an instance by the name of its VRF, which is empty for the default one.
func (c Config) Of(vrf string) (instance Instance, exists bool) {
	if vrf == "" {
		return c.Instance, true
	}
	instance, exists = c.VRFs[vrf]
	return instance, exists
}

// Instances yields all, by the names of their VRFs. The default one comes first.
func (c Config) Instances(yield func(vrf string, instance Instance) bool) {
	if !yield("", c.Instance) {
		return
	}
	for _, vrf := range slices.Sorted(maps.Keys(c.VRFs)) {
		if !yield(vrf, c.VRFs[vrf]) {
			return
		}
	}
}

// Interfaces returns those on which some protocol is enabled.
func (i Instance) Interfaces() map[string]bool {
	names := map[string]bool{}
	for _, family := range i.Families {
		for _, name := range family.Interfaces() {
			names[name] = true
		}
	}
	return names
}

// ports returns the interfaces of all instances, each with the name of its VRF.
func (c Config) ports() map[string]string {
	vrfs := map[string]string{}
	for vrf, instance := range c.Instances {
		for name := range instance.Interfaces() {
			vrfs[name] = vrf
		}
	}
	return vrfs
}

// maxApplyTime bounds the wait for a configuration's effects. The engines do not say
// whose work keeps them busy, and a network that keeps changing may never let them rest.
const maxApplyTime = 30 * time.Second

// Configure moves to a new configuration, wholly or not at all. It calls commit
// when only the steps that cannot be undone are left, and gives up if that fails.
//
// It returns when the effects have been published, or after [maxApplyTime] with the work
// still going on. The loop serves the network meanwhile.
func (r *Router) Configure(config Config, commit func() error) error {
	<-r.running
	r.configuring.Lock()
	defer r.configuring.Unlock()
	select {
	case <-r.stopping:
		return ErrStopped
	default:
	}

	r.loop.meter.resetLongest()
	// An aggregate that is to go stays until apply returns, and so carries its last packets.
	err := r.aggregates.Configure(config.Aggregates, func() error { return r.apply(config, commit) })
	if r.hasAggregates || len(config.Aggregates) > 0 { // some may have come or gone
		r.links.refresh()
	}
	if err == nil {
		r.hasAggregates = len(config.Aggregates) > 0
	}
	return err
}

// apply configures everything but the aggregates.
func (r *Router) apply(config Config, commit func() error) error {
	applied, err := r.links.configure(config, commit, func() {
		r.aggregates.SetHoldTime(config.HoldTime)
		r.reportPolicer.setRate(config.ControlRate)
		r.pimPolicer.setRate(config.ControlRate)
	})
	if err != nil {
		return err
	}
	awaitApplied(applied, r.stopping, maxApplyTime)
	r.links.releaseUnusedPorts()
	return nil
}

// awaitApplied returns at once if there is nothing to wait for.
func awaitApplied(applied, stopping <-chan struct{}, limit time.Duration) {
	if applied == nil {
		return
	}
	select {
	case <-applied:
	case <-stopping:
	case <-time.After(limit):
	}
}
