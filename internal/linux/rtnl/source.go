package rtnl

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// This file chooses the addresses from which the protocols send.

// For returns the link as a family's engines see it. They send from its first IPv4
// address, or from a link-local IPv6 one, but keep the previous address while it lasts.
// An address of 169.254/16 is used only if there is no other.
func (l Link) For(f inet.Family, previous netip.Addr) engine.Link {
	link := engine.Link{Name: l.Name, MTU: l.MTU, PointToPoint: l.PointToPoint || !l.Ethernet}
	best := unfit
	for _, a := range l.Addrs {
		if !a.usable() {
			continue
		}
		addr := a.Prefix.Addr()
		link.Prefixes = append(link.Prefixes, a.Prefix)
		rank := fitnessOf(addr, f)
		if l.Running && (rank > best || rank == best && rank != unfit && addr == previous) {
			link.Addr = addr
			best = rank
		}
	}
	for _, addr := range l.Stacked {
		link.Prefixes = append(link.Prefixes, netip.PrefixFrom(addr, addr.BitLen()))
	}
	return link
}

// fitness ranks addresses as sources of control packets.
type fitness uint8

const (
	unfit fitness = iota
	lastResort
	fit
)

func fitnessOf(addr netip.Addr, f inet.Family) fitness {
	switch {
	case inet.FamilyOf(addr) != f, addr.IsLoopback(), addr.Is6() && !addr.IsLinkLocalUnicast():
		return unfit
	case addr.Is4() && addr.IsLinkLocalUnicast():
		return lastResort
	default:
		return fit
	}
}

// Loopbacks returns the IPv4 addresses that an unnumbered link may borrow: those of the
// loopback interface or the VRF device, and those of dummy ones.
func Loopbacks(links map[string]Link) (addrs []netip.Addr) {
	byIndex := func(a, b Link) int { return cmp.Compare(a.Index, b.Index) }
	for _, l := range slices.SortedFunc(maps.Values(links), byIndex) {
		for _, a := range l.Addrs {
			addr := a.Prefix.Addr()
			if l.Enabled && (l.Loopback || l.IsVRF() || l.Kind == "dummy") && addr.Is4() && inet.IsRoutableSource(addr) {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs
}
