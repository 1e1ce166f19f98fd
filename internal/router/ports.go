package router

// This file is the loop's view of the interfaces, which the link manager keeps up to date.

import (
	"iter"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A port is an interface that the dataplane is attached to. The loop sends and receives on those alone.
type port struct {
	index int
	vrf   string // of the instance that routes on it
}

type ports struct {
	indexes map[string]int
	names   map[int]string
}

func (p *ports) add(name string, index int) {
	if p.indexes == nil {
		*p = ports{indexes: map[string]int{}, names: map[int]string{}}
	}
	p.indexes[name] = index
	p.names[index] = name
}

// ownerOf wakes and returns the instance that an interface belongs to. Only a port is sure to have one.
func (l *loop) ownerOf(index int) *instance {
	owner, known := l.owners[index]
	if !known && len(l.instances.all) == 1 { // it has only just come
		return l.instances.all[0]
	}
	return l.instances.wake(owner)
}

// setLinks takes the kernel's interfaces, and those that are attached. It tells the control
// planes what differs.
func (l *loop) setLinks(links map[string]rtnl.Link, attached map[string]port) {
	for name, link := range changedLinks(l.links, links) {
		l.linkChanges = append(l.linkChanges, engine.Change[string, rtnl.Link]{Key: name, State: link})
	}
	running := runningLinks(links)
	othersChanged := !maps.Equal(running, runningLinks(l.links)) // an instance may track any interface
	l.links = links

	l.ports = ports{}
	portsOf := map[string]ports{}
	for name, p := range attached {
		if l.instances.byName[p.vrf] == nil { // it has withdrawn, and the port is about to go
			continue
		}
		own := portsOf[p.vrf]
		own.add(name, p.index)
		portsOf[p.vrf] = own
		l.ports.add(name, p.index)
	}
	l.owners = map[int]*instance{}
	for _, link := range links {
		l.owners[link.Index] = nil
	}
	linksOf := linksByVRF(links, attached)
	for _, in := range l.instances.all {
		for _, link := range linksOf[in.vrf] {
			l.owners[link.Index] = in
		}
		same := reflect.DeepEqual(linksOf[in.vrf], in.links) && maps.Equal(portsOf[in.vrf].indexes, in.ports.indexes)
		if in.vrf == "" || othersChanged || !same {
			l.setOwnLinks(l.instances.wake(in), linksOf[in.vrf], portsOf[in.vrf], running)
		}
	}
}

// setOwnLinks takes an instance's interfaces.
func (l *loop) setOwnLinks(in *instance, links map[string]rtnl.Link, attached ports, running map[string]bool) {
	changed := map[int]bool{} // the indexes of those that have come, gone or changed
	for name := range changedLinks(in.links, links) {
		changed[in.links[name].Index] = true
		changed[links[name].Index] = true
	}
	delete(changed, 0)
	oldPorts := in.ports.indexes
	in.links, in.ports = links, attached
	in.paths.SetLinks(links)
	for index := range changed {
		in.paths.InvalidateLink(index)
	}

	machine := machineOf(links, running)
	for _, plane := range in.planes {
		plane.SetMachine(l.now(), machine)
	}
	// Removals come first, since an interface may have taken another's name.
	for _, name := range slices.Sorted(maps.Keys(oldPorts)) {
		if attached.indexes[name] != oldPorts[name] {
			for _, plane := range in.planes {
				plane.RemoveLink(l.now(), name)
			}
		}
	}
	l.followRouteTable(in)
	for _, name := range slices.Sorted(maps.Keys(attached.indexes)) {
		if index := attached.indexes[name]; index != oldPorts[name] || changed[index] {
			l.setPort(in, links[name])
		}
	}
	for f, own := range ownAddresses(links) {
		in.planes[f].SetAddresses(l.now(), own)
	}
}

// changedLinks yields the interfaces that have come, gone or changed. Nil is one that has gone.
func changedLinks(old, next map[string]rtnl.Link) iter.Seq2[string, *rtnl.Link] {
	return func(yield func(string, *rtnl.Link) bool) {
		for name := range old {
			if _, exists := next[name]; !exists && !yield(name, nil) {
				return
			}
		}
		for name, link := range next {
			if !reflect.DeepEqual(link, old[name]) && !yield(name, &link) {
				return
			}
		}
	}
}

func (l *loop) takeLinkChanges() []engine.Change[string, rtnl.Link] {
	changes := l.linkChanges
	l.linkChanges = nil
	return changes
}

func (l *loop) setPort(in *instance, link rtnl.Link) {
	for f := range inet.Families {
		l.setPortIn(in, f, link, in.planes[f].Link(link.Name).Addr)
	}
}

// setPortIn tells one family's control plane of a port. It is to send from a previous address while that lasts.
func (l *loop) setPortIn(in *instance, f inet.Family, link rtnl.Link, previous netip.Addr) {
	// A portal's standby has no carrier, but must keep its listeners for when it takes over.
	if portal, _ := l.portalOf(link.Name); portal != "" {
		link.Running = link.Enabled && l.links[portal].Enabled
	}
	seen := link.For(f, previous)
	for _, prefix := range in.routeTable.OnLink(link.Index) {
		if inet.FamilyOf(prefix.Addr()) == f {
			seen.Routes = append(seen.Routes, prefix)
		}
	}
	in.planes[f].SetLink(l.now(), seen)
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

func runningLinks(links map[string]rtnl.Link) map[string]bool {
	running := map[string]bool{}
	for name, link := range links {
		if link.Running {
			running[name] = true
		}
	}
	return running
}

// machineOf takes an instance's interfaces, and which of all are running.
func machineOf(links map[string]rtnl.Link, running map[string]bool) control.Machine {
	m := control.Machine{Running: running, Addresses: map[netip.Addr]bool{}, Loopbacks: rtnl.Loopbacks(links)}
	for _, link := range links {
		if !link.Running {
			continue
		}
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
	for name, index := range l.ports.indexes {
		if chosen(name) {
			for _, plane := range l.ownerOf(index).planes {
				plane.Query(l.now(), name)
			}
		}
	}
}
