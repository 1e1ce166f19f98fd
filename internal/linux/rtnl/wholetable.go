package rtnl

// A request for a route goes through the policy rules, and cannot name a table. So a table that
// no rule leads to must be read whole.

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// MaxWholeTable bounds the routes of a family that [Table.Read] takes.
const MaxWholeTable = 65536

// Read returns each prefix's routes, best first. One that rejects packets has no hops. The
// kernel does the filtering, so other tables cost nothing. One that does not exist is empty.
func (t Table) Read(f inet.Family) (map[netip.Prefix][]engine.Path, error) {
	routes, err := t.dump(f)
	if err != nil {
		return nil, fmt.Errorf("read the %v routes of table %d: %w", f, t, err)
	}
	namer := Paths{names: namesOfHops(routes)}
	paths := make(map[netip.Prefix][]engine.Path, len(routes))
	for prefix, list := range routes {
		slices.SortStableFunc(list, func(a, b route) int { return cmp.Compare(a.cost, b.cost) })
		for _, r := range list {
			switch path := namer.pathOf(r); {
			case r.kind != unix.RTN_UNICAST:
				paths[prefix] = append(paths[prefix], engine.Path{})
			case len(path.Hops) > 0:
				paths[prefix] = append(paths[prefix], path)
			}
		}
	}
	return paths, nil
}

func (t Table) dump(f inet.Family) (map[netip.Prefix][]route, error) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE) // to no group
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	if err := unix.SetsockoptInt(socket.GetFd(), unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1); err != nil {
		return nil, err
	}
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: socket}}
	family := [...]uint8{inet.IPv4: unix.AF_INET, inet.IPv6: unix.AF_INET6}[f]
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: family}})
	request.AddData(nl.NewRtAttr(unix.RTA_TABLE, nl.Uint32Attr(uint32(t))))

	routes, count := map[netip.Prefix][]route{}, 0
	err = request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(message []byte) bool {
		head := nl.DeserializeRtMsg(message)
		attrs := attributes(message[unix.SizeofRtMsg:])
		// A kernel without the family answers with all the others.
		if head.Family == family && tableNumber(head, attrs) == t && head.Tos == 0 && head.Src_len == 0 {
			prefix := destination(message)
			routes[prefix] = append(routes[prefix], decodeRoute(head, attrs))
			count++
		}
		return count <= MaxWholeTable
	})
	switch {
	case count > MaxWholeTable:
		return nil, fmt.Errorf("there are more than %d", MaxWholeTable)
	case errors.Is(err, unix.ENOENT), errors.Is(err, nl.ErrDumpInterrupted): // a change has it read again
		return routes, nil
	default:
		return routes, err
	}
}

// namesOfHops leaves out the interfaces that have just gone.
func namesOfHops(routes map[netip.Prefix][]route) map[int]string {
	indexes := map[int]bool{}
	for _, list := range routes {
		for _, r := range list {
			for _, hop := range r.hops {
				indexes[hop.index] = true
			}
		}
	}
	names := map[int]string{}
	for index := range indexes {
		if link, err := netlink.LinkByIndex(index); err == nil {
			names[index] = link.Attrs().Name
		}
	}
	return names
}
