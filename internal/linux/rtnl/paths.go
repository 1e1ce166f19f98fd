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

	"github.com/coppice-net/coppice/internal/linux/prompt"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
)

// Paths follows the unicast routes to some addresses. It asks the kernel for
// each. A whole copy of the routing table would cost memory for a
// million routes to serve a few sources, and would miss the policy rules.
type Paths struct {
	socket  int
	buffer  []byte // for the replies
	vrf     string // empty for the default instance
	device  Link   // the VRF's, while it exists
	names   map[int]string
	tracked table.Table[netip.Addr, *trackedPath]
	table   *RouteTable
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
	opened := Paths{socket: fd, buffer: make([]byte, 1<<16)}
	return opened.InVRF(""), nil
}

// InVRF returns paths by the routes of a VRF. They borrow the socket, so they are for the
// same goroutine, and need no closing.
func (p *Paths) InVRF(name string) *Paths {
	inVRF := &Paths{socket: p.socket, buffer: p.buffer, vrf: name, tracked: table.NewSorted[*trackedPath](table.GroupKeys())}
	inVRF.ask = inVRF.askKernel
	return inVRF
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

// SetLinks gives the interfaces of the network instance, with its VRF device. A route's hops over any
// other are left out, since no stream comes from another instance by itself.
func (p *Paths) SetLinks(links map[string]Link) {
	p.device = links[p.vrf]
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
	best, found := p.bestRoute(addr)
	if !found || best.kind != unix.RTN_UNICAST && best.kind != unix.RTN_LOCAL {
		return t
	}
	t.Path = p.pathOf(best)
	for _, hop := range best.hops {
		t.links = append(t.links, hop.index)
	}
	if t.Local {
		return t
	}
	for _, r := range p.table.after(addr, best) {
		t.Fallbacks = append(t.Fallbacks, p.pathOf(r))
	}
	return t
}

func (p *Paths) bestRoute(addr netip.Addr) (best route, found bool) {
	inVRF := p.vrf != ""
	if inVRF && !p.device.IsVRF() {
		return best, false
	}
	head, attrs := p.get(addr, unix.RTM_F_FIB_MATCH|unix.RTM_F_LOOKUP_TABLE)
	if head == nil {
		return best, false
	}
	best = decodeRoute(head, attrs)
	if best.hops == nil {
		// With nexthop_compat_mode off the route only names its next-hop object.
		// An ordinary lookup tells which hop the kernel would take.
		_, chosen := p.get(addr, 0)
		best.hops = decodeHops(head, chosen)
	}
	// By the kernel's default rules, a VRF's lookup tries the machine's table of local addresses
	// first, and the main table last. Their answers are those of another instance.
	if table := tableNumber(head, attrs); inVRF && (table == unix.RT_TABLE_LOCAL || table == MainTable) {
		return p.table.best(addr)
	}
	return best, true
}

func (p *Paths) pathOf(r route) engine.Path {
	path := engine.Path{Preference: preference(r.protocol), Cost: r.cost, Local: r.kind == unix.RTN_LOCAL, Default: r.bits == 0, Bits: r.bits}
	for _, hop := range r.hops {
		if name, known := p.names[hop.index]; known && !hop.dead {
			path.Hops = append(path.Hops, engine.Hop{Interface: name, Gateway: hop.gateway})
		}
	}
	slices.SortFunc(path.Hops, func(a, b engine.Hop) int {
		return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.Gateway.Compare(b.Gateway))
	})
	return path
}

// SetRouteTable gives the source of the paths' fallbacks. Invalidate its changed prefixes next.
func (p *Paths) SetRouteTable(t *RouteTable) { p.table = t }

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
	if p.device.IsVRF() {
		request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(p.device.Index))))
	}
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
	if _, err := prompt.Write(p.socket, request.Serialize()); err != nil {
		return none
	}
	for {
		n, err := prompt.Read(p.socket, p.buffer)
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
