package aggregate

import (
	"errors"
	"maps"
	"slices"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

// The interfaces that the reconciler makes: each aggregate's veth, and the segmenter of a
// portal that encapsulates.

// listLinks keeps the last listing if it fails.
func (r *reconciler) listLinks() error {
	links, err := rtnl.Links()
	if err == nil {
		r.links = links
	}
	return err
}

// makeInterfaces tries every aggregate, and returns the failures by name.
func (r *reconciler) makeInterfaces(config Config) map[string]error {
	failed := map[string]error{}
	for _, name := range slices.Sorted(maps.Keys(config)) {
		changed, err := r.makeInterfacesOf(name, config[name])
		if changed {
			err = errors.Join(err, r.listLinks())
		}
		if err != nil {
			failed[name] = err
		} else {
			r.indexes[name] = r.links[name].Index
		}
	}
	return failed
}

func (r *reconciler) makeInterfacesOf(name string, c relay.Config) (changed bool, err error) {
	changed, err = veth.Ensure(name, defaultAddress(r.stateDir, name), r.indexes[name], r.links)
	if err != nil || !encapsulates(c) {
		return changed, err
	}
	segmenterChanged, err := veth.EnsureSegmenter(name, r.links, r.cards)
	return changed || segmenterChanged, err
}

func encapsulates(c relay.Config) bool {
	if c.Portal == nil {
		return false
	}
	for _, i := range c.Portal.IPPs {
		if i.Method > lag.ByTag {
			return true
		}
	}
	return false
}

// removeUnneeded removes what neither configuration needs.
func (r *reconciler) removeUnneeded() {
	needed := r.config.interfaces()
	maps.Copy(needed, r.next.interfaces())
	for name := range r.ports {
		if needed[name] == "" {
			r.detach(name)
		}
	}
	for name, subject := range maps.Clone(needed) {
		if entrance, exit := veth.Segmenter(subject); name == exit {
			needed[entrance] = subject
		}
	}
	for name, l := range r.links {
		if veth.IsFarEnd(l) && needed[name] == "" {
			r.failures.note(removing, name, veth.Delete(l))
		}
	}
	maps.DeleteFunc(r.indexes, func(name string, _ int) bool { return needed[veth.FarEnd(name)] == "" })
}
