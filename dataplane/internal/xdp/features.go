package xdp

import (
	"encoding/binary"
	"errors"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Features are what a driver can do with XDP. Linux tells them from 6.3 on, and before that they count as none.
type Features uint64

// These are from the kernel's linux/netdev.h.
const (
	actBasic    Features = 1
	actRedirect Features = 2
	actTransmit Features = 4

	netdevFamily  = "netdev"
	netdevVersion = 1
	netdevGroup   = "mgmt"
	getDevice     = 1
	attrIndex     = 1
	attrFeatures  = 3
)

// Redirects reports whether the driver runs programs natively, and lets them redirect.
func (f Features) Redirects() bool { return f&(actBasic|actRedirect) == actBasic|actRedirect }

// TakesFrames reports whether the driver sends what native XDP redirects to it. Many do so only while
// they have a program of their own, and a veth while its far end has one, or has GRO turned on.
func (f Features) TakesFrames() bool { return f&actTransmit != 0 }

// findNetdevFamily returns nil on a kernel that has none.
func findNetdevFamily() (*netlink.GenlFamily, error) {
	family, err := netlink.GenlFamilyGet(netdevFamily)
	if errors.Is(err, unix.ENOENT) {
		err = nil
	}
	return family, err
}

// readFeatures asks about one interface, since package netlink takes this family's dump for a single message.
func readFeatures(family *netlink.GenlFamily, index int) (Features, error) {
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData([]byte{getDevice, netdevVersion, 0, 0}) // nl.Genlmsg leaves noise in the reserved octets
	request.AddRawData(nl.NewRtAttr(attrIndex, nl.Uint32Attr(uint32(index))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if isGone(err) {
		return 0, nil
	}
	if len(replies) == 0 {
		return 0, err
	}
	_, features := parseDevice(replies[0])
	return features, nil
}

// addFeatures fills in those of some interfaces.
func addFeatures(links map[int]*Link) error {
	family, err := findNetdevFamily()
	if family == nil {
		return err
	}
	for index, l := range links {
		l.Driver, err = readFeatures(family, index)
		if err != nil {
			return err
		}
	}
	return nil
}

// parseDevice returns zeros for what a message of the netdev family lacks.
func parseDevice(message []byte) (index int, features Features) {
	attributes, _ := nl.ParseRouteAttr(message[min(nl.SizeofGenlmsg, len(message)):])
	for _, a := range attributes {
		switch {
		case a.Attr.Type == attrIndex && len(a.Value) == 4:
			index = int(binary.NativeEndian.Uint32(a.Value))
		case a.Attr.Type == attrFeatures && len(a.Value) == 8:
			features = Features(binary.NativeEndian.Uint64(a.Value))
		}
	}
	return index, features
}
