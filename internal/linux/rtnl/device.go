package rtnl

import (
	"cmp"
	"net"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/dataplane"
)

// Device returns the link as a dataplane sees it.
func (l Link) Device() dataplane.Link {
	return dataplane.Link{
		Name: l.Name, Index: l.Index, MTU: l.MTU, Ethernet: l.Ethernet, Loopback: l.Loopback, MAC: l.MAC,
		Hardware: l.hardware(), Multipoint: l.Multipoint,
	}
}

// hardware knows some types that package netlink gives only by number.
func (l Link) hardware() string {
	names := map[string]string{"unknown280": "can", "unknown519": "rawip", "unknown823": "ip6gre", "unknown824": "netlink", "unknown825": "6lowpan"}
	return cmp.Or(names[l.Hardware], l.Hardware)
}

// isMultipoint leaves out a tunnel in external mode, to which another program gives each packet's address.
func isMultipoint(l netlink.Link) bool {
	var remote net.IP
	var external bool
	switch tunnel := l.(type) {
	case *netlink.Gretun:
		remote, external = tunnel.Remote, tunnel.FlowBased
	case *netlink.Iptun:
		remote, external = tunnel.Remote, tunnel.FlowBased
	case *netlink.Ip6tnl:
		remote, external = tunnel.Remote, tunnel.FlowBased
	default:
		return false
	}
	return !external && (len(remote) == 0 || remote.IsUnspecified() || remote.IsMulticast())
}

// Devices returns some links as a dataplane sees them.
func Devices(links map[string]Link) map[string]dataplane.Link {
	devices := make(map[string]dataplane.Link, len(links))
	for name, l := range links {
		devices[name] = l.Device()
	}
	return devices
}
