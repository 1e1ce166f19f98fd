package rtnl

import "github.com/coppice-net/coppice/dataplane"

// Device returns the link as a dataplane sees it.
func (l Link) Device() dataplane.Link {
	return dataplane.Link{Name: l.Name, Index: l.Index, MTU: l.MTU, Ethernet: l.Ethernet, Loopback: l.Loopback, MAC: l.MAC}
}

// Devices returns some links as a dataplane sees them.
func Devices(links map[string]Link) map[string]dataplane.Link {
	devices := make(map[string]dataplane.Link, len(links))
	for name, l := range links {
		devices[name] = l.Device()
	}
	return devices
}
