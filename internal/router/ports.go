package router

// This file is the loop's view of the interfaces, which the link manager keeps up to date.

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// ports are the interfaces that the dataplane is attached to. The loop sends and receives on those alone.
type ports struct {
	indexes map[string]int
	names   map[int]string
}

func newPorts(indexes map[string]int) ports {
	p := ports{indexes: maps.Clone(indexes), names: map[int]string{}}
	for name, index := range indexes {
		p.names[index] = name
	}
	return p
}

// setLinks takes the kernel's interfaces, and the indexes of those that are attached.
// It tells the control planes what differs.
func (l *loop) setLinks(links map[string]rtnl.Link, attached map[string]int) {
	oldPorts := l.ports.indexes
	changed := l.replaceLinks(links)
	l.ports = newPorts(attached)

	machine := machineOf(links)
	for _, plane := range l.planes {
		plane.SetMachine(l.now(), machine)
	}
	// Removals come first, since an interface may have taken another's name.
	for _, name := range slices.Sorted(maps.Keys(oldPorts)) {
		if attached[name] != oldPorts[name] {
			for _, plane := range l.planes {
				plane.RemoveLink(l.now(), name)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(attached)) {
		if index := attached[name]; index != oldPorts[name] || changed[index] {
			l.setPort(links[name])
		}
	}
	for f, own := range ownAddresses(links) {
		l.planes[f].SetAddresses(l.now(), own)
	}
}

// replaceLinks returns the indexes of the interfaces that have come, gone or changed.
func (l *loop) replaceLinks(links map[string]rtnl.Link) (changed map[int]bool) {
	changed = map[int]bool{}
	for name, old := range l.links {
		link, exists := links[name]
		if link.Index != old.Index {
			changed[old.Index] = true
		}
		if !exists {
			l.linkChanges = append(l.linkChanges, engine.Change[string, rtnl.Link]{Key: name})
		}
	}
	for name, link := range links {
		if !reflect.DeepEqual(link, l.links[name]) {
			changed[link.Index] = true
			l.linkChanges = append(l.linkChanges, engine.Change[string, rtnl.Link]{Key: name, State: &link})
		}
	}
	l.links = links
	l.paths.SetLinks(links)
	for index := range changed {
		l.paths.InvalidateLink(index)
	}
	return changed
}

func (l *loop) takeLinkChanges() []engine.Change[string, rtnl.Link] {
	changes := l.linkChanges
	l.linkChanges = nil
	return changes
}

func (l *loop) setPort(link rtnl.Link) {
	for f := range inet.Families {
		l.setPortIn(f, link, l.planes[f].Link(link.Name).Addr)
	}
}

// setPortIn tells one family's control plane of a port. It is to send from a previous address while that lasts.
func (l *loop) setPortIn(f inet.Family, link rtnl.Link, previous netip.Addr) {
	// A portal's standby has no carrier, but must keep its listeners for when it takes over.
	if portal, _ := l.portalOf(link.Name); portal != "" {
		link.Running = link.Enabled && l.links[portal].Enabled
	}
	seen := link.For(f, previous)
	for _, prefix := range l.linkRoutes[link.Index] {
		if inet.FamilyOf(prefix.Addr()) == f {
			seen.Routes = append(seen.Routes, prefix)
		}
	}
	l.planes[f].SetLink(l.now(), seen)
}

// setLinkRoutes takes the routes that have no gateway, by interface.
func (l *loop) setLinkRoutes(routes map[int][]netip.Prefix) {
	old := l.linkRoutes
	l.linkRoutes = routes
	for name, index := range l.ports.indexes {
		if !slices.Equal(routes[index], old[index]) {
			l.setPort(l.links[name])
		}
	}
}

// ownAddresses returns those at which other routers can reach this one.
func ownAddresses(links map[string]rtnl.Link) [inet.Families]map[netip.Addr]bool {
	own := [inet.Families]map[netip.Addr]bool{{}, {}}
	for _, link := range links {
		for _, a := range link.Addrs {
			addr := a.Prefix.Addr()
			if link.Enabled && !a.Tentative && inet.IsRoutableSource(addr) {
				own[inet.FamilyOf(addr)][addr] = true
			}
		}
	}
	return own
}

func machineOf(links map[string]rtnl.Link) control.Machine {
	m := control.Machine{Running: map[string]bool{}, Addresses: map[netip.Addr]bool{}, Loopbacks: rtnl.Loopbacks(links)}
	for name, link := range links {
		if !link.Running {
			continue
		}
		m.Running[name] = true
		for _, a := range link.Addrs {
			if !a.Duplicate {
				m.Addresses[a.Prefix.Addr()] = true
			}
		}
	}
	return m
}

// queryWhere has the hosts on some ports report at once.
func (l *loop) queryWhere(chosen func(name string) bool) {
	for name := range l.ports.indexes {
		if chosen(name) {
			for _, plane := range l.planes {
				plane.Query(l.now(), name)
			}
		}
	}
}
