package router

// This file is how the link manager shares the kernel's interfaces out among the network instances.
// The kernel says which VRF an interface is in, and the daemon never changes that.

import (
	"errors"
	"fmt"
	"maps"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/protocols/inet"
)

// checkVRF returns why an instance may not route on an interface. The default instance may
// use one of a VRF that has no instance of its own, since the operator has named it there.
func (c Config) checkVRF(link rtnl.Link, vrf string) error {
	_, taken := c.VRFs[link.VRF]
	switch {
	case link.VRF == vrf, vrf == "" && !taken:
		return nil
	case link.VRF == "":
		return fmt.Errorf("it is not in the VRF %s", vrf)
	default:
		return fmt.Errorf("it is in the VRF %s, and is configured in another network instance", link.VRF)
	}
}

// linksByVRF sorts the interfaces by the instances that they belong to.
func linksByVRF(links map[string]rtnl.Link, attached map[string]port) map[string]map[string]rtnl.Link {
	byVRF := map[string]map[string]rtnl.Link{}
	for name, link := range links {
		vrf := link.VRF
		if p, isPort := attached[name]; isPort {
			vrf = p.vrf
		}
		if byVRF[vrf] == nil {
			byVRF[vrf] = map[string]rtnl.Link{}
		}
		byVRF[vrf][name] = link
	}
	return byVRF
}

func (c Config) vrfNames() map[string]bool {
	names := map[string]bool{}
	for vrf := range c.VRFs {
		names[vrf] = true
	}
	return names
}

// addVRFs comes before a configuration's ports are attached.
func (m *linkManager) addVRFs(config Config) {
	maps.Copy(m.vrfs, config.vrfNames())
	m.followVRFs()
}

// keepVRFs removes all others. The loop must have done with them.
func (m *linkManager) keepVRFs(kept map[string]bool) {
	old := m.vrfs
	m.vrfs = kept
	m.faults.Forget(func(vrf string) bool { return old[vrf] && !kept[vrf] }, fault.InstallRoutes, fault.VRFDevice)
	m.followVRFs()
}

// followVRFs tells the dataplane and the sockets of the VRF devices.
func (m *linkManager) followVRFs() {
	indexes := map[string]int{}
	devices := []device{{}}
	for vrf := range m.vrfs {
		link, exists := m.links[vrf]
		indexes[vrf] = 0
		var problem error
		switch {
		case link.IsVRF():
			indexes[vrf] = link.Index
			devices = append(devices, device{vrf, link.Index})
		case exists:
			problem = fmt.Errorf("the interface %s is not a VRF device", vrf)
		default:
			problem = fmt.Errorf("there is no VRF device %s", vrf)
		}
		m.faults.Report(fault.VRFDevice, vrf, problem) // the kernel tells when one comes
	}
	m.report(fault.InstallRoutes, "network instances", m.forwarder.SetVRFs(indexes))
	m.report(fault.Listen, "PIM in the VRFs", m.unicast.follow(devices))
	m.report(fault.Listen, "Mtrace2", m.mtrace.followConfig(m.config, devices))
	m.followTables()
}

// followOwnAddresses tells the dataplane of each instance's.
func (m *linkManager) followOwnAddresses() {
	linksOf := linksByVRF(m.links, m.attached)
	errs := []error{m.forwarder.SetOwnAddresses(ownAddresses(linksOf[""])[inet.IPv4])}
	for vrf := range m.vrfs {
		errs = append(errs, m.forwarder.VRF(vrf).SetOwnAddresses(ownAddresses(linksOf[vrf])[inet.IPv4]))
	}
	m.report(fault.InstallRoutes, "own addresses", errors.Join(errs...))
}
