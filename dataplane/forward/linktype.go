package forward

import (
	"fmt"

	"github.com/coppice-net/coppice/dataplane"
)

// bareTypes are those for which the kernel takes the Ethernet header off a copy: its
// dev_is_mac_header_xmit. Any other would get a header that is not its own.
var bareTypes = map[string]bool{
	"none": true, "void": true, "ppp": true, "ipip": true, "tunnel6": true, "sit": true, "gre": true, "ip6gre": true, "rawip": true, "pimreg": true,
}

// checkLinkType refuses a link on which no copy could arrive.
func checkLinkType(l dataplane.Link) error {
	switch {
	case l.Ethernet:
		return nil
	case l.Multipoint:
		return fmt.Errorf("cannot forward on a %s tunnel that has no unicast remote address", l.Hardware)
	case l.Hardware != "" && !bareTypes[l.Hardware]:
		return fmt.Errorf("cannot forward on a link of type %s: it must have an Ethernet header, or none", l.Hardware)
	}
	return nil
}
