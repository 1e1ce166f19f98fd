package rtnl

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
)

// Paths follows the unicast routes to some addresses. It asks the kernel for
// each, and keeps no copy of the routing table: that would cost memory for a
// million routes to serve a few sources, and would miss the policy rules.
type Paths struct {
	socket  int
	buffer  []byte // for the replies
	names   map[int]string
	tracked table.Table[netip.Addr, *trackedPath]
	scans   scanQueue
	ask     func(netip.Addr) *trackedPath // the kernel, but for tests
}

type trackedPath struct {
	engine.Path

	links []int // of its hops, dead ones too
	// serial is that of the last scan to be queued before it was looked up.
	serial uint64
}

// A PathChange is the new path to a tracked address.
type PathChange struct {
	Addr netip.Addr
	Path engine.Path
}

// NewPaths opens a netlink socket.
func NewPaths() (*Paths, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	p := &Paths{socket: fd, buffer: make([]byte, 1<<16), tracked: table.NewSorted[*trackedPath](table.GroupKeys())}
	p.ask = p.askKernel
	return p, nil
}

// Close closes the socket.
func (p *Paths) Close() error { return unix.Close(p.socket) }

// Track returns the path to an address, and starts to follow it.
func (p *Paths) Track(addr netip.Addr) engine.Path {
	t := p.lookup(addr)
	p.tracked.Set(addr, t)
	return t.Path
}

// Untrack stops following an address.
func (p *Paths) Untrack(addr netip.Addr) { p.tracked.Delete(addr) }

// SetLinks gives the names of the interfaces.
func (p *Paths) SetLinks(links map[string]Link) {
	p.names = make(map[int]string, len(links))
	for name, l := range links {
		p.names[l.Index] = name
	}
}

func (p *Paths) lookup(addr netip.Addr) *trackedPath {
	t := p.ask(addr)
	t.serial = p.scans.serial
	return t
}

func (p *Paths) askKernel(addr netip.Addr) *trackedPath {
	t := &trackedPath{}
	head, attrs := p.get(addr, unix.RTM_F_FIB_MATCH)
	if head == nil || head.Type != unix.RTN_UNICAST && head.Type != unix.RTN_LOCAL {
		return t
	}
	t.Local = head.Type == unix.RTN_LOCAL
	t.Preference = preference(head.Protocol)
	t.Cost = number(attrs[unix.RTA_PRIORITY])
	t.Default = head.Dst_len == 0
	if attrs[unix.RTA_OIF] == nil && attrs[unix.RTA_MULTIPATH] == nil {
		// With nexthop_compat_mode off the route only names its next-hop object.
		// An ordinary lookup tells which hop the kernel would take.
		_, attrs = p.get(addr, 0)
	}
	add := func(index int, flags uint8, attrs map[uint16][]byte) {
		t.links = append(t.links, index)
		gateway, _ := netip.AddrFromSlice(attrs[unix.RTA_GATEWAY])
		if via := attrs[unix.RTA_VIA]; len(via) > 2 { // after its family
			gateway, _ = netip.AddrFromSlice(via[2:])
		}
		if name, known := p.names[index]; known && flags&unix.RTNH_F_DEAD == 0 {
			t.Hops = append(t.Hops, engine.Hop{Interface: name, Gateway: gateway})
		}
	}
	hops := attrs[unix.RTA_MULTIPATH]
	if hops == nil {
		add(int(number(attrs[unix.RTA_OIF])), 0, attrs)
	}
	for len(hops) >= unix.SizeofRtNexthop {
		hop := nl.DeserializeRtNexthop(hops)
		end := min(max(int(hop.RtNexthop.Len), unix.SizeofRtNexthop), len(hops))
		add(int(hop.Ifindex), hop.Flags, attributes(hops[unix.SizeofRtNexthop:end]))
		hops = hops[end:]
	}
	slices.SortFunc(t.Hops, func(a, b engine.Hop) int {
		return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.Gateway.Compare(b.Gateway))
	})
	return t
}

// get returns nil if there is no route. Each kind of rejecting route has an
// error of its own, and all mean that. The result is valid until the next call.
func (p *Paths) get(addr netip.Addr, flags uint32) (*nl.RtMsg, map[uint16][]byte) {
	family := uint8(unix.AF_INET)
	if addr.Is6() {
		family = unix.AF_INET6
	}
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: family, Dst_len: uint8(addr.BitLen()), Flags: flags}})
	request.AddData(nl.NewRtAttr(unix.RTA_DST, addr.AsSlice()))
	reply := p.exchange(request)
	if reply.Header.Type != unix.RTM_NEWROUTE || len(reply.Data) < unix.SizeofRtMsg {
		return nil, nil
	}
	return nl.DeserializeRtMsg(reply.Data), attributes(reply.Data[unix.SizeofRtMsg:])
}

// exchange returns the reply to a request, or the zero message. The kernel answers within
// the write, so two system calls do. Package nl's Execute takes several times as long,
// and a turn may look up hundreds of new sources.
func (p *Paths) exchange(request *nl.NetlinkRequest) (none syscall.NetlinkMessage) {
	if _, err := unix.Write(p.socket, request.Serialize()); err != nil {
		return none
	}
	for {
		n, err := unix.Read(p.socket, p.buffer)
		if err != nil {
			return none
		}
		replies, _ := syscall.ParseNetlinkMessage(p.buffer[:n])
		if len(replies) > 0 && replies[0].Header.Seq == request.Seq {
			return replies[0]
		}
	}
}

func attributes(b []byte) map[uint16][]byte {
	list, _ := nl.ParseRouteAttr(b)
	attrs := make(map[uint16][]byte, len(list))
	for _, a := range list {
		attrs[a.Attr.Type&nl.NLA_TYPE_MASK] = a.Value
	}
	return attrs
}

func number(attr []byte) uint32 {
	if len(attr) < 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(attr)
}

// preference gives the customary administrative distance of a route's origin,
// so that an Assert compares fairly with other makes of router.
func preference(protocol uint8) uint32 {
	const frrStatic = 196
	switch protocol {
	case unix.RTPROT_KERNEL:
		return 0
	case unix.RTPROT_BOOT, unix.RTPROT_STATIC, frrStatic:
		return 1
	case unix.RTPROT_BGP:
		return 20
	case unix.RTPROT_OSPF:
		return 110
	case unix.RTPROT_ISIS:
		return 115
	case unix.RTPROT_RIP:
		return 120
	}
	return 100
}
