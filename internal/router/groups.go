package router

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A groupTable keeps the machine in the protocols' own groups. A snooping switch sends an
// IPv6 group only to those who have reported it, even if its scope is the link.
type groupTable map[familyLink]joinedGroups

type joinedGroups struct {
	index  int
	groups []netip.Addr
	socket *socket.Groups
}

// follow joins and leaves, to match the configuration and the interfaces.
func (t groupTable) follow(config Config, links map[string]rtnl.Link, report func(name string, err error)) {
	vrfOf := config.ports()
	wanted := func(key familyLink) []netip.Addr {
		link := links[key.name]
		instance, _ := config.Of(vrfOf[key.name])
		if !link.Ethernet || key.family == inet.IPv6 && link.MTU < rtnl.MinIPv6MTU {
			return nil
		}
		return instance.Families[key.family].Groups(key.family, key.name)
	}
	var stale []*socket.Groups
	for key, joined := range t {
		if joined.index != links[key.name].Index || !slices.Equal(joined.groups, wanted(key)) {
			stale = append(stale, joined.socket)
			delete(t, key)
		}
	}
	for name := range vrfOf {
		var errs []error
		for f := range inet.Families {
			key := familyLink{f, name}
			errs = append(errs, t.join(key, links[name].Index, wanted(key)))
		}
		report(name, errors.Join(errs...))
	}
	// These go last, so that a group which is still wanted is never left.
	for _, s := range stale {
		_ = s.Close()
	}
}

func (t groupTable) join(key familyLink, index int, groups []netip.Addr) error {
	if len(groups) == 0 || t[key].socket != nil {
		return nil
	}
	s, err := socket.JoinGroups(index, key.family, groups)
	if err == nil {
		t[key] = joinedGroups{index: index, groups: groups, socket: s}
	}
	return err
}

// Close leaves all groups.
func (t groupTable) Close() error {
	var errs []error
	for _, joined := range t {
		errs = append(errs, joined.socket.Close())
	}
	return errors.Join(errs...)
}
