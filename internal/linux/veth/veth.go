// Package veth makes the interface of an aggregate, which is one end of a veth pair. Users
// put their addresses and VLANs on that end. The far end is ours: the eBPF programs run
// there, and it is up exactly when the aggregate is to have carrier.
package veth

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"os"
	"regexp"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// FarEnd returns the name of an aggregate's far end.
func FarEnd(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("cpc%x", sum[:6])
}

var farEndName = regexp.MustCompile(`^cpc[0-9a-f]{12}$`)

// IsFarEnd reports whether an interface is the far end of some aggregate.
func IsFarEnd(l rtnl.Link) bool { return l.Kind == "veth" && farEndName.MatchString(l.Name) }

// Exists reports whether an aggregate's two ends are among some interfaces.
func Exists(name string, links map[string]rtnl.Link) bool {
	far := links[FarEnd(name)]
	return IsFarEnd(far) && links[name].Parent == far.Index
}

// Create makes an aggregate, which is down and has no carrier.
func Create(name string, mac [6]byte) error {
	pair := &netlink.Veth{LinkAttrs: netlink.NewLinkAttrs(), PeerName: FarEnd(name)}
	pair.Name = name
	pair.HardwareAddr = mac[:]
	err := netlink.LinkAdd(pair)
	switch {
	case errors.Is(err, unix.EEXIST):
		return errors.New("an interface of this name exists, and an aggregate is one that Coppice makes")
	case err != nil:
		return fmt.Errorf("make a veth (CONFIG_VETH): %w", err)
	}
	far := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: pair.PeerName}}
	// The far end must send no packets of its own. This fails only on a kernel without IPv6.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+far.Name+"/disable_ipv6", []byte("1"), 0)
	const noAddresses = 1 // IN6_ADDR_GEN_MODE_NONE, for a /proc that is read-only
	_ = netlink.LinkSetIP6AddrGenMode(far, noAddresses)
	err = errors.Join(netlink.LinkSetARPOff(far), netlink.LinkSetMTU(far, math.MaxUint16), netlink.LinkSetAlias(far, "the far end of "+name))
	if err != nil {
		return errors.Join(err, netlink.LinkDel(pair))
	}
	return nil
}

// Delete removes an aggregate, given its far end.
func Delete(far rtnl.Link) error {
	if err := netlink.LinkDel(rtnl.ByIndex(far.Index)); !errors.Is(err, unix.ENODEV) {
		return err
	}
	return nil
}

// SetCarrier sets an aggregate's carrier, given its far end.
func SetCarrier(far rtnl.Link, up bool) error {
	if up {
		return netlink.LinkSetUp(rtnl.ByIndex(far.Index))
	}
	return netlink.LinkSetDown(rtnl.ByIndex(far.Index))
}
