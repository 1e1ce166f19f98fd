package traffic

import (
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
)

// findInterface asks the kernel for the one, where [net.InterfaceByName] would list them all.
func findInterface(name string) (*net.Interface, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %q: %w", name, err)
	}
	a := link.Attrs()
	return &net.Interface{Index: a.Index, MTU: a.MTU, Name: a.Name, HardwareAddr: a.HardwareAddr, Flags: a.Flags}, nil
}
