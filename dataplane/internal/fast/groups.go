package fast

import (
	"errors"
	"net/netip"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/protocols/inet"
)

// localGroups are those that programs on this machine have joined on some port. Their routes stay on tc,
// since a packet that XDP has forwarded reaches no socket.
type localGroups struct {
	listeners bpfListeners
	joined    map[bpfChannel]bool
}

func groupKey(instance uint32, group netip.Addr) bpfChannel {
	return bpfChannel{Group: group.As16(), Instance: instance}
}

// GroupsChanged says that this machine has sent a membership report.
func (p *Path) GroupsChanged() { wake(p.groupsChanged) }

// HasListener reports whether a group's routes stay on tc for a program on this machine.
func (p *Path) HasListener(instance uint32, group netip.Addr) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.groups.listeners == bpfListenersIN_ANY_GROUP || p.groups.joined[groupKey(instance, group)]
}

// readGroups follows the kernel's memberships. If it cannot, every group counts as joined.
func (p *Path) readGroups() error {
	p.groupsMu.Lock()
	defer p.groupsMu.Unlock()
	memberships, err := rtnl.Memberships()

	p.mu.Lock()
	defer p.mu.Unlock()
	if p.kernel == nil {
		return nil
	}
	joined := map[bpfChannel]bool{}
	for _, port := range p.ports {
		for _, group := range memberships[int(port.Index)] {
			if inet.IsRoutableGroup(group) {
				joined[groupKey(port.Instance, group)] = true
			}
		}
	}
	if err == nil {
		err = p.writeGroups(joined)
	}
	switch {
	case err != nil:
		p.groups.listeners = bpfListenersIN_ANY_GROUP
	case len(joined) > 0:
		p.groups.listeners = bpfListenersIN_LOCAL_GROUPS
	default:
		p.groups.listeners = bpfListenersIN_NO_GROUP
	}
	return errors.Join(err, p.kernel.listeners.Set(p.groups.listeners))
}

func (p *Path) writeGroups(joined map[bpfChannel]bool) error {
	if p.groups.joined == nil {
		p.groups.joined = map[bpfChannel]bool{}
	}
	for key := range p.groups.joined {
		if !joined[key] && p.kernel.groups.Delete(&key) == nil {
			delete(p.groups.joined, key)
		}
	}
	for key := range joined {
		if p.groups.joined[key] {
			continue
		}
		if err := p.kernel.groups.Put(&key, uint8(1)); err != nil {
			return err
		}
		p.groups.joined[key] = true
	}
	return nil
}
