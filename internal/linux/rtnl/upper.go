package rtnl

import (
	"fmt"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
)

// An Upper is an interface that sends its frames through another: a VLAN, a macvlan or an
// ipvlan on that, or the bridge that has it as a port.
type Upper struct {
	Name string
	// These are zero unless it is a VLAN.
	TagType, VID uint16
}

// Uppers returns those that are directly above each interface, by its index.
func Uppers() (map[int][]Upper, error) {
	all, err := consistent(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	bridges := map[int]string{}
	for _, l := range all {
		if l.Type() == "bridge" {
			bridges[l.Attrs().Index] = l.Attrs().Name
		}
	}
	uppers := map[int][]Upper{}
	for _, l := range all {
		a := l.Attrs()
		if bridge, isPort := bridges[a.MasterIndex]; isPort {
			uppers[a.Index] = append(uppers[a.Index], Upper{Name: bridge})
		}
		if a.NetNsID >= 0 { // its parent is in another namespace
			continue
		}
		switch l := l.(type) {
		case *netlink.Vlan:
			uppers[a.ParentIndex] = append(uppers[a.ParentIndex], Upper{Name: a.Name, TagType: uint16(l.VlanProtocol), VID: uint16(l.VlanId)})
		case *netlink.Macvlan, *netlink.Macvtap, *netlink.IPVlan:
			uppers[a.ParentIndex] = append(uppers[a.ParentIndex], Upper{Name: a.Name})
		}
	}
	return uppers, nil
}

// ForwardsIPv6 reports whether the kernel acts as an IPv6 router on an interface.
func ForwardsIPv6(name string) bool {
	text, err := os.ReadFile("/proc/sys/net/ipv6/conf/" + name + "/forwarding")
	return err == nil && strings.TrimSpace(string(text)) != "0"
}
