package aggregate

import (
	"log/slog"
	"maps"
	"slices"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

// The programs that the reconciler attaches: to each aggregate's far end, its members, its
// IPPs and the exit of its segmenter.

// interfaces returns those that need the programs. Each comes with the name by which users
// know it, which for an interface of our own making is its aggregate's.
func (c Config) interfaces() map[string]string {
	names := map[string]string{}
	for name, a := range c {
		names[veth.FarEnd(name)] = name
		for _, link := range a.Interfaces() {
			names[link] = link
		}
		// A segmenter stays as long as its portal, whose older settings may still be in force.
		if a.Portal != nil {
			_, exit := veth.Segmenter(name)
			names[exit] = name
		}
	}
	return names
}

// adoptLeftovers takes note of the programs that an earlier daemon left. They go on
// forwarding until our own tables are ready. If its aggregates have been deleted since,
// their members are still promiscuous.
func (r *reconciler) adoptLeftovers() {
	hadAggregates := slices.ContainsFunc(slices.Collect(maps.Values(r.links)), veth.IsFarEnd)
	for name, l := range r.links {
		if !hadAggregates && !l.Promiscuous {
			continue
		}
		if port := bundle.Leftover(l.Device()); port != nil {
			r.ports[name] = port
		}
	}
}

// An adoptedPolicy says what to do with the programs of an earlier daemon.
type adoptedPolicy uint8

const (
	keepAdopted adoptedPolicy = iota // since our tables are not ready
	replaceAdopted
)

// attach tries every interface that exists, and returns the failures by the users' name.
func (r *reconciler) attach(config Config, policy adoptedPolicy) map[string]error {
	// This comes first, since an interface that was renamed may need the programs again.
	for name, port := range r.ports {
		if port.Index != r.links[name].Index {
			r.detach(name)
		}
	}
	failed := map[string]error{}
	for name, subject := range config.interfaces() {
		l, exists := r.links[name]
		if !exists {
			continue
		}
		err := r.attachLink(l, policy)
		if err != nil {
			r.detach(name)
			failed[subject] = err
		}
	}
	return failed
}

func (r *reconciler) attachLink(l rtnl.Link, policy adoptedPolicy) error {
	old := r.ports[l.Name]
	switch {
	case old == nil:
	case old.Adopted && policy == keepAdopted:
		return nil
	case !old.Adopted && l.Promiscuous:
		return nil
	case !old.Adopted:
		_, err := old.Restore()
		return err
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

func (r *reconciler) detach(name string) {
	if port := r.ports[name]; port != nil {
		r.report(port.Detach())
		delete(r.ports, name)
	}
}

// restorePorts puts back the programs that someone has removed, which no notification of
// interfaces tells of. It gives up a port that it cannot restore, and then returns false.
func (r *reconciler) restorePorts() (ok bool) {
	ok = true
	for name, port := range r.ports {
		putBack, err := port.Restore()
		if err != nil {
			r.detach(name)
			ok = false
		} else if putBack {
			r.log.Write(logging.Aggregates, slog.LevelWarn, "an aggregate's programs were removed, and are back", logging.On(name))
		}
	}
	return ok
}

// unattached returns the interfaces that lack the programs, and so can carry no frame.
func (r *reconciler) unattached() map[string]bool {
	names := map[string]bool{}
	for name := range r.config.interfaces() {
		if r.ports[name] == nil {
			names[name] = true
		}
	}
	return names
}
