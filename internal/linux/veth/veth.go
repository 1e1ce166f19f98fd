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

// IsFarEnd reports whether an interface is the far end of some aggregate, or an end of a segmenter.
func IsFarEnd(l rtnl.Link) bool { return l.Kind == "veth" && farEndName.MatchString(l.Name) }

func farEndAlias(name string) string { return "the far end of " + name }

// Ensure makes an aggregate, or puts right what is amiss with it. It takes the index that
// the aggregate is known to have had, or zero, and reports whether the interfaces must be
// listed again.
func Ensure(name string, mac [6]byte, knownIndex int, links map[string]rtnl.Link) (changed bool, err error) {
	near, far, alias := links[name], links[FarEnd(name)], farEndAlias(name)
	if IsFarEnd(far) && near.Parent == far.Index {
		if isSetUp(far, alias) {
			return false, nil
		}
		return true, setUp(far.Name, alias)
	}
	for _, l := range links {
		if l.Kind == "veth" && l.Alias == alias && l.Index == near.Parent { // the far end was renamed
			link := rtnl.ByIndex(l.Index)
			return true, errors.Join(netlink.LinkSetDown(link), netlink.LinkSetName(link, FarEnd(name)))
		}
	}
	switch {
	case IsFarEnd(far): // the aggregate was renamed, or moved to another namespace
		err = Delete(far)
	case near.Kind == "veth" && near.Index == knownIndex: // the far end was moved
		err = Delete(near)
	}
	return true, errors.Join(err, Create(name, mac))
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
	err = setUp(pair.PeerName, farEndAlias(name))
	if err != nil {
		return errors.Join(err, netlink.LinkDel(pair))
	}
	return nil
}

func byName(name string) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}
}

// setUp makes an end pass frames of any length, and send no packets of its own. The alias
// comes last, so an end that has it is finished.
func setUp(name, alias string) error {
	end := byName(name)
	err := errors.Join(netlink.LinkSetARPOff(end), netlink.LinkSetMTU(end, math.MaxUint16))
	if err != nil {
		return err
	}
	// These fail only on a kernel without IPv6.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+name+"/disable_ipv6", []byte("1"), 0)
	const noAddresses = 1 // IN6_ADDR_GEN_MODE_NONE, for a /proc that is read-only
	_ = netlink.LinkSetIP6AddrGenMode(end, noAddresses)
	return netlink.LinkSetAlias(end, alias)
}

func isSetUp(end rtnl.Link, alias string) bool {
	return end.MTU == math.MaxUint16 && end.Alias == alias
}

// Delete removes a pair, given either end.
func Delete(end rtnl.Link) error {
	if err := netlink.LinkDel(rtnl.ByIndex(end.Index)); !errors.Is(err, unix.ENODEV) {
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
