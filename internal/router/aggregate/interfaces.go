package aggregate

import (
	"errors"
	"maps"
	"slices"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/veth"
)

// The reconciler's changes to the kernel: each aggregate's veth, and the programs on its
// far end, its members and its IPPs.

// adoptLeftovers takes note of the programs that an earlier daemon left. They go on
// forwarding until our own tables are ready.
func (r *reconciler) adoptLeftovers() {
	hadAggregates := slices.ContainsFunc(slices.Collect(maps.Values(r.links)), veth.IsFarEnd)
	if !hadAggregates {
		return
	}
	for name, l := range r.links {
		if port := bundle.Leftover(l.Device()); port != nil {
			r.ports[name] = port
		}
	}
}

func (r *reconciler) createAggregates(config Config) (err error) {
	for _, name := range slices.Sorted(maps.Keys(config)) {
		if veth.Exists(name, r.links) {
			continue
		}
		if farEnd := r.links[veth.FarEnd(name)]; veth.IsFarEnd(farEnd) { // its aggregate was renamed
			err = veth.Delete(farEnd)
		}
		err = errors.Join(err, veth.Create(name, defaultAddress(r.stateDir, name)))
		if err != nil {
			return &rtnl.LinkError{Name: name, Err: err}
		}
		r.links, err = rtnl.Links()
		if err != nil {
			return err
		}
	}
	return nil
}

// interfaces returns those that need the programs.
func (c Config) interfaces() (names []string) {
	for name, a := range c {
		names = append(names, veth.FarEnd(name))
		names = append(names, a.Interfaces()...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// An adoptedPolicy says what to do with the programs of an earlier daemon.
type adoptedPolicy uint8

const (
	keepAdopted adoptedPolicy = iota // since our tables are not ready
	replaceAdopted
)

// attach tries every interface, and returns the first failure.
func (r *reconciler) attach(config Config, policy adoptedPolicy) (failure error) {
	for _, name := range config.interfaces() {
		l, exists := r.links[name]
		if !exists {
			continue
		}
		err := r.attachLink(l, policy)
		if err != nil && failure == nil {
			failure = &rtnl.LinkError{Name: name, Err: err}
		}
	}
	return failure
}

func (r *reconciler) attachLink(l rtnl.Link, policy adoptedPolicy) error {
	switch old := r.ports[l.Name]; {
	case old == nil:
	case old.Index != l.Index: // the name has gone to another interface
		r.report(old.Detach())
		delete(r.ports, l.Name)
	case !old.Adopted, policy == keepAdopted:
		return nil
	}
	attach := r.dataplane.Attach
	if veth.IsFarEnd(l) {
		attach = r.dataplane.AttachGateway
	}
	port, err := attach(l.Device())
	if err == nil {
		r.ports[l.Name] = port
	}
	return err
}

// removeUnneeded removes what neither configuration needs.
func (r *reconciler) removeUnneeded() error {
	needed := slices.Concat(r.config.interfaces(), r.next.interfaces())
	var errs []error
	for name, port := range r.ports {
		if !slices.Contains(needed, name) || port.Index != r.links[name].Index {
			errs = append(errs, port.Detach())
			delete(r.ports, name)
		}
	}
	for name, l := range r.links {
		if veth.IsFarEnd(l) && !slices.Contains(needed, name) {
			errs = append(errs, veth.Delete(l))
		}
	}
	return errors.Join(errs...)
}
