package router

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Interfaces returns those on which some protocol is enabled.
func (c Config) Interfaces() map[string]bool {
	names := map[string]bool{}
	for _, family := range c.Families {
		for _, name := range family.Interfaces() {
			names[name] = true
		}
	}
	return names
}

func (r *Router) configure(config Config, commit func() error) error {
	if err := r.refreshLinks(); err != nil {
		return err
	}
	// Whatever the outcome, end up attached to what is then configured.
	defer func() {
		r.flush()
		r.detachUnless(r.config.Interfaces())
		r.report(r.saveFootprint())
	}()
	var fresh []string
	for _, name := range slices.Sorted(maps.Keys(config.Interfaces())) {
		l, exists := r.links[name]
		if _, attached := r.ports[name]; exists && !attached {
			if err := r.attach(l); err != nil {
				return &rtnl.LinkError{Name: name, Err: err}
			}
			fresh = append(fresh, name)
		}
	}
	devices := rtnl.Devices(r.links)
	err := forward.CheckQueues(config.Queues, devices)
	if err == nil {
		err = r.forwarder.SetQueues(config.Queues, devices)
	}
	if err == nil {
		err = r.settings.Apply(config.Links, r.links, commit)
	}
	if err != nil {
		r.report(r.forwarder.SetQueues(r.config.Queues, devices))
		return err
	}
	r.config, r.configured = config, true
	r.aggregates.SetHoldTime(config.HoldTime)
	r.reportGate.setRate(config.ControlRate)
	r.pimGate.setRate(config.ControlRate)
	r.report(r.forwarder.SetWindow(config.Families[inet.IPv4].PIM.MergeWindow))
	for _, name := range fresh {
		r.announce(r.links[name])
	}
	r.report(r.refreshLinks())
	for f, plane := range r.planes {
		plane.Configure(r.now(), config.Families[f])
	}
	if r.stage == watching {
		r.restore()
	} else {
		r.report(r.renew())
	}
	return nil
}

func (r *Router) attach(l rtnl.Link) error {
	if err := r.forwarder.SetPort(l.Device()); err != nil {
		return err
	}
	if _, attached := r.ports[l.Name]; attached {
		return nil
	}
	r.ports[l.Name], r.names[l.Index] = l.Index, l.Name
	return r.footprint.setAllMulticast(l.Index, true)
}

func (r *Router) detachUnless(keep map[string]bool) {
	var names []string
	for name, index := range r.ports {
		if keep[name] {
			continue
		}
		names = append(names, name)
		if r.configured || !r.inherited { // a start that fails leaves the last daemon's work alone
			r.report(r.footprint.setAllMulticast(index, false))
		}
		delete(r.ports, name)
		delete(r.names, index)
		for _, plane := range r.planes {
			plane.RemoveLink(r.now(), name)
		}
	}
	r.report(r.forwarder.RemovePorts(names...))
}

func (r *Router) announce(l rtnl.Link) {
	// A standby must keep its listeners while the partner turns to it.
	if portal, _ := r.portalOf(l.Name); portal != "" {
		l.Running = l.Enabled && r.links[portal].Enabled
	}
	for f, plane := range r.planes {
		plane.SetLink(r.now(), l.For(inet.Family(f), plane.Link(l.Name).Addr))
	}
}

func (r *Router) followKernel() {
	changes := r.monitor.Take()
	if changes.Links {
		r.report(r.refreshLinks())
	}
	if changes.Links && r.configured {
		r.report(r.saveFootprint())
	}
	r.refreshPaths(changes, nil)
}

func (r *Router) refreshPaths(changes rtnl.Changes, changedLinks map[int]bool) {
	for _, moved := range r.paths.Refresh(changes, changedLinks) {
		r.planes[inet.FamilyOf(moved.Addr)].SetPath(r.now(), moved.Addr, moved.Path)
	}
}

// refreshLinks reads the interfaces again, and acts on those that differ.
func (r *Router) refreshLinks() error {
	links, err := rtnl.Links()
	if err != nil {
		return err
	}
	old, changedLinks := r.links, map[int]bool{}
	r.links = links
	r.paths.SetLinks(links)
	r.report(r.settings.Follow(links))
	r.report(r.forwarder.SetQueues(r.config.Queues, rtnl.Devices(links)))

	// First let go, since an interface may have taken another's name.
	same := map[string]bool{}
	for name, l := range old {
		now, exists := links[name]
		same[name] = exists && now.Index == l.Index
		if !same[name] {
			changedLinks[l.Index] = true
		}
		if !exists {
			r.changed = append(r.changed, engine.Change[string, rtnl.Link]{Key: name})
		}
	}
	r.detachUnless(same)

	wanted := r.config.Interfaces()
	for name, l := range links {
		if reflect.DeepEqual(l, old[name]) {
			continue
		}
		changedLinks[l.Index] = true
		r.changed = append(r.changed, engine.Change[string, rtnl.Link]{Key: name, State: &l})
		if !wanted[name] {
			continue
		}
		if err := r.attach(l); err != nil {
			r.report(&rtnl.LinkError{Name: name, Err: err})
		} else {
			r.announce(l)
		}
	}
	r.refreshPaths(rtnl.Changes{}, changedLinks)
	r.announceAddresses()
	return nil
}

func (r *Router) announceAddresses() {
	own := [inet.Families]map[netip.Addr]bool{{}, {}}
	for _, l := range r.links {
		for _, a := range l.Addrs {
			if addr := a.Prefix.Addr(); l.Enabled && !a.Tentative && inet.IsRoutableSource(addr) {
				own[inet.FamilyOf(addr)][addr] = true
			}
		}
	}
	for f, plane := range r.planes {
		plane.SetAddresses(r.now(), own[f])
	}
}

// report logs a failure that the router can live with.
func (r *Router) report(err error) {
	if err != nil {
		r.warn("cannot follow a change of the interfaces", logging.Because(err))
	}
}
