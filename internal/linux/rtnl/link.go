// Package rtnl follows the kernel's interfaces and unicast routes, and sets
// what the configuration says about interfaces.
package rtnl

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/shared/addrset"
)

// MinIPv6MTU is the lowest with which the kernel keeps an interface's IPv6 addresses and groups.
const MinIPv6MTU = 1280

// A Link is an interface.
type Link struct {
	Name, Alias string
	Kind        string // the driver of a virtual interface, or "device"
	Hardware    string // the name of its ARPHRD type, such as "ether" or "none"
	Index, MTU  int
	MAC         [6]byte
	Parent      int // below a VLAN, or the other end of a veth, if in this namespace
	VID         uint16
	// VRF names the VRF device that it is enslaved to, or that it is. Table is that device's routing table.
	VRF   string
	Table Table
	Addrs []Address // in the kernel's order
	// Stacked holds the addresses of the macvlans and ipvlans on it, where VRRP often keeps its own.
	Stacked []netip.Addr
	Marks   []Mark
	Oper    netlink.LinkOperState

	Ethernet, Loopback         bool
	Enabled, Running           bool
	PointToPoint, AllMulticast bool
	Multipoint                 bool // an IP tunnel with no unicast remote address
	Promiscuous                bool // by its flag, not for a bridge or a capture
}

// An Address is an interface's address, with the length of its subnet.
type Address struct {
	Prefix netip.Prefix

	Permanent, Secondary, Deprecated bool
	Tentative, Duplicate             bool // not usable yet, or ever
}

// LinkCounters are an interface's counters.
type LinkCounters = netlink.LinkStatistics

// ByIndex returns a link as package netlink wants it named.
func ByIndex(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// Links returns all interfaces, by name.
func Links() (map[string]Link, error) {
	all, err := consistent(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	addrs, err := consistent(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses: %w", err)
	}
	byIndex := map[int][]Address{}
	for _, a := range addrs {
		byIndex[a.LinkIndex] = append(byIndex[a.LinkIndex], addressOf(a))
	}
	vrfs := map[int]*netlink.Vrf{}
	for _, l := range all {
		if vrf, is := l.(*netlink.Vrf); is {
			vrfs[vrf.Index] = vrf
		}
	}
	links := make(map[string]Link, len(all))
	for _, l := range all {
		a := l.Attrs()
		link := Link{
			Name: a.Name, Alias: a.Alias, Kind: l.Type(), Hardware: a.EncapType, Index: a.Index, MTU: a.MTU, Addrs: byIndex[a.Index], Oper: a.OperState,
			Loopback:     a.RawFlags&unix.IFF_LOOPBACK != 0,
			Marks:        MarksOf(a.AltNames),
			PointToPoint: a.RawFlags&unix.IFF_POINTOPOINT != 0,
			AllMulticast: a.RawFlags&unix.IFF_ALLMULTI != 0,
			Promiscuous:  a.RawFlags&unix.IFF_PROMISC != 0,
			Enabled:      a.RawFlags&unix.IFF_UP != 0,
			Running:      a.RawFlags&unix.IFF_RUNNING != 0 && a.RawFlags&unix.IFF_LOWER_UP != 0,
		}
		link.Ethernet = a.EncapType == "ether" || link.Loopback
		link.Multipoint = isMultipoint(l)
		if link.Ethernet {
			copy(link.MAC[:], a.HardwareAddr)
		}
		if a.NetNsID < 0 {
			link.Parent = a.ParentIndex
		}
		if vlan, is := l.(*netlink.Vlan); is {
			link.VID = uint16(vlan.VlanId)
		}
		if vrf := cmp.Or(vrfs[a.Index], vrfs[a.MasterIndex]); vrf != nil {
			link.VRF, link.Table = vrf.Name, Table(vrf.Table)
		}
		links[a.Name] = link
	}
	addStacked(links)
	return links, nil
}

func addStacked(links map[string]Link) {
	stacked := map[int][]netip.Addr{}
	for _, l := range links {
		for _, a := range l.Addrs {
			if l.Enabled && (l.Kind == "macvlan" || l.Kind == "ipvlan") && a.usable() {
				stacked[l.Parent] = append(stacked[l.Parent], a.Prefix.Addr())
			}
		}
	}
	for name, l := range links {
		if addrs := stacked[l.Index]; addrs != nil {
			l.Stacked = addrset.Of(addrs)
			links[name] = l
		}
	}
}

// IsVRF reports whether it is a VRF device.
func (l Link) IsVRF() bool { return l.VRF != "" && l.VRF == l.Name }

func (a Address) usable() bool { return !a.Tentative && !a.Duplicate }

// SetAllMulticast makes an interface's card pass every group, or undoes that. It
// reports whether that was a change. An interface that is gone is no error.
func SetAllMulticast(index int, on bool) (changed bool, err error) {
	l, err := netlink.LinkByIndex(index)
	switch {
	case errors.As(err, new(netlink.LinkNotFoundError)):
		return false, nil
	case err != nil || on == (l.Attrs().RawFlags&unix.IFF_ALLMULTI != 0):
		return false, err
	case on:
		return true, netlink.LinkSetAllmulticastOn(l)
	}
	return true, netlink.LinkSetAllmulticastOff(l)
}

// consistent repeats a dump that a change interrupted, since it may lack entries.
func consistent[T any](dump func() ([]T, error)) (all []T, err error) {
	for range 10 {
		all, err = dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return all, err
}

func addressOf(a netlink.Addr) Address {
	addr, _ := netip.AddrFromSlice(a.IP)
	bits, _ := a.Mask.Size()
	return Address{
		Prefix:     netip.PrefixFrom(addr.Unmap(), bits),
		Permanent:  a.Flags&unix.IFA_F_PERMANENT != 0,
		Secondary:  a.Flags&unix.IFA_F_SECONDARY != 0,
		Deprecated: a.Flags&unix.IFA_F_DEPRECATED != 0,
		Tentative:  a.Flags&unix.IFA_F_TENTATIVE != 0,
		Duplicate:  a.Flags&unix.IFA_F_DADFAILED != 0,
	}
}

// IPNet returns a prefix as package netlink wants it.
func IPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// Counters returns the counters of an interface, or nil if it is gone.
func Counters(index int) *LinkCounters {
	l, err := netlink.LinkByIndex(index)
	if err != nil {
		return nil
	}
	return l.Attrs().Statistics
}

// linkAttributes is for those that package netlink leaves out. An interface that is gone has none.
func linkAttributes(index int) map[uint16][]byte {
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_ACK)
	head := nl.NewIfInfomsg(unix.AF_UNSPEC)
	head.Index = int32(index)
	request.AddData(head)
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil || len(replies) != 1 {
		return nil
	}
	return attributes(replies[0][unix.SizeofIfInfomsg:])
}

// CarrierChanges counts how often an interface's carrier has come or gone.
func CarrierChanges(index int) uint32 {
	if count := linkAttributes(index)[unix.IFLA_CARRIER_CHANGES]; len(count) == 4 {
		return binary.NativeEndian.Uint32(count)
	}
	return 0
}

// Bridged reports whether a bridge forwards on an interface.
func Bridged(index int) bool {
	const forwarding = "\x03" // BR_STATE_FORWARDING
	info := attributes(linkAttributes(index)[unix.IFLA_LINKINFO])
	port := attributes(info[unix.IFLA_INFO_SLAVE_DATA])
	return string(info[unix.IFLA_INFO_SLAVE_KIND]) == "bridge\x00" && string(port[unix.IFLA_BRPORT_STATE]) == forwarding
}
