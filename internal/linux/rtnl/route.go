package rtnl

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A route is one of the kernel's.
type route struct {
	kind, protocol uint8
	bits           int // of its prefix
	cost           uint32
	hops           []nextHop // none if it only names a next-hop object
}

type nextHop struct {
	index   int
	gateway netip.Addr
	dead    bool
}

func (r route) equal(s route) bool {
	return r.kind == s.kind && r.protocol == s.protocol && r.cost == s.cost && slices.Equal(r.hops, s.hops)
}

func decodeRoute(head *nl.RtMsg, attrs map[uint16][]byte) route {
	return route{kind: head.Type, protocol: head.Protocol, bits: int(head.Dst_len), cost: number(attrs[unix.RTA_PRIORITY]), hops: decodeHops(head, attrs)}
}

func decodeHops(head *nl.RtMsg, attrs map[uint16][]byte) (hops []nextHop) {
	list := attrs[unix.RTA_MULTIPATH]
	if list == nil && attrs[unix.RTA_OIF] != nil {
		return []nextHop{decodeHop(int(number(attrs[unix.RTA_OIF])), uint8(head.Flags), attrs)}
	}
	for len(list) >= unix.SizeofRtNexthop {
		hop := nl.DeserializeRtNexthop(list)
		end := min(max(int(hop.RtNexthop.Len), unix.SizeofRtNexthop), len(list))
		hops = append(hops, decodeHop(int(hop.Ifindex), hop.Flags, attributes(list[unix.SizeofRtNexthop:end])))
		list = list[end:]
	}
	return hops
}

func decodeHop(index int, flags uint8, attrs map[uint16][]byte) nextHop {
	gateway, _ := netip.AddrFromSlice(attrs[unix.RTA_GATEWAY])
	if via := attrs[unix.RTA_VIA]; len(via) > 2 { // after its family
		gateway, _ = netip.AddrFromSlice(via[2:])
	}
	return nextHop{index: index, gateway: gateway, dead: flags&unix.RTNH_F_DEAD != 0}
}
