package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A veth delivers on its sender's CPU, before the call returns. So the rate at which one
// thread can send is that of the whole way: the sender, the router and the receivers.

// A fan is a router between src and so many links to tv.
type fan struct {
	*network

	who  string
	outs []string
}

// newFan gives the router to Coppice, or else to a peer's set-up.
func newFan(b *testing.B, who string, outs int, peer func(fan)) fan {
	f, links := fan{who: who}, "{name: in0, nodes: [src, r1]}, {name: in1, nodes: [src, r1]}"
	for n := range outs {
		f.outs, links = append(f.outs, fmt.Sprint("tv", n)), links+fmt.Sprintf(", {name: tv%d, nodes: [r1, tv]}", n)
	}
	topology := "routers: [r1]\nhosts: [src, tv]\nlinks: [" + links + "]"
	f.network = startWith(b, topology, lab.Options{Foreign: map[bool][]string{true: {"r1"}}[peer != nil]})
	for _, node := range f.Nodes { // or a bridge would flood the hosts' chatter too
		f.must(node.Sysctl(map[string]string{"ipv6/conf/all/disable_ipv6": "1"}))
	}
	if peer != nil {
		peer(f)
		return f
	}
	var settings []string
	for _, name := range f.outs {
		settings = append(settings, on("IGMP", name, fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", f.channel().Group)), f.channel().Source.String())
	}
	f.set("r1", settings...)
	return f
}

func (f fan) channel() inet.Channel {
	return inet.Channel{Source: f.addr("src", "in0", inet.IPv4), Group: ssm(inet.IPv4)}
}

// bridge floods, which is the least work that a bridge can do for a frame.
func bridge(f fan) {
	f.ip("r1", "link add br0 up type bridge mcast_snooping 0")
	_ = f.Nodes["r1"].Sysctl(map[string]string{"bridge/bridge-nf-call-iptables": "0"}) // if it has that at all
	handle := f.Nodes["r1"].Netlink
	master, err := handle.LinkByName("br0")
	f.must(err)
	for _, name := range append(f.outs, "in0") {
		f.must(handle.LinkSetMaster(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}, master))
	}
}

// kernelRouter sets the route up as a routing daemon would: see linux/mroute.h.
func kernelRouter(f fan) {
	const start, addVIF, addMFC, byIndex, maxVIFs = 200, 202, 204, 8, 32
	f.must(f.Nodes["r1"].Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_IGMP)
		f.must(err)
		f.t.Cleanup(func() { _ = unix.Close(fd) })
		f.must(unix.SetsockoptInt(fd, unix.IPPROTO_IP, start, 1))
		ttls := make([]byte, maxVIFs)
		for number, name := range append([]string{"in0"}, f.outs...) {
			link, err := net.InterfaceByName(name)
			f.must(err)
			vif := binary.NativeEndian.AppendUint32(append(binary.NativeEndian.AppendUint16(nil, uint16(number)), byIndex, 1, 0, 0, 0, 0), uint32(link.Index))
			f.must(unix.SetsockoptString(fd, unix.IPPROTO_IP, addVIF, string(append(vif, 0, 0, 0, 0))))
			ttls[number] = byte(min(number, 1))
		}
		c := f.channel()
		return unix.SetsockoptString(fd, unix.IPPROTO_IP, addMFC, string(slices.Concat(c.Source.AsSlice(), c.Group.AsSlice(), []byte{0, 0}, ttls, make([]byte, 18))))
	}))
}

// rate returns the packets a second that reach every link, when each is sent on some ways in.
func (f fan) rate(size int, ins ...string) float64 {
	const batch, period = 32, 400 * time.Millisecond
	c := f.channel()
	udp := binary.BigEndian.AppendUint16([]byte{0, 9, 0, 9}, uint16(size-14-20))
	packet := inet.Datagram{Src: c.Source, Dst: c.Group, Protocol: inet.UDP, TTL: 8, Payload: append(udp, make([]byte, size-14-20-6)...)}.Marshal()
	var messages [batch]struct {
		header unix.Msghdr
		length uint32
	}
	var frames [batch][]byte
	for n := range messages {
		frames[n] = groupFrame(c.Group, packet)
		part := &unix.Iovec{Base: &frames[n][0]}
		part.SetLen(size)
		messages[n].header.Iov, messages[n].header.Iovlen = part, 1
	}
	var sockets []int
	for _, name := range ins { // not as files, whose poller would be woken for each packet
		sockets = append(sockets, f.rawSocket("src", name, 0))
		defer unix.Close(sockets[len(sockets)-1])
	}
	before, began, sent := f.received(), time.Now(), 0
	for ; time.Since(began) < period; sent += batch {
		for n, frame := range frames { // no two alike, as in a real stream
			binary.BigEndian.PutUint64(frame[size-8:], uint64(began.UnixNano())+uint64(sent+n))
		}
		for _, socket := range sockets {
			_, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(socket), uintptr(unsafe.Pointer(&messages)), batch, 0, 0, 0)
			if errno != 0 {
				f.must(errno)
			}
		}
	}
	runtime.KeepAlive(frames)
	var elapsed time.Duration // until the last copy has come
	await(f.t, f.who+"'s copies", true, func() bool {
		elapsed = time.Since(began)
		return f.received()-before >= sent*len(f.outs)*99/100
	})
	if got := f.received() - before; got > sent*len(f.outs)*101/100+10*len(f.outs) {
		f.t.Fatalf("%s made %d copies of %d packets", f.who, got, sent)
	}
	return float64(sent) / elapsed.Seconds()
}

func (f fan) received() (packets int) {
	links, err := f.Nodes["tv"].Netlink.LinkList()
	f.must(err)
	for _, l := range links {
		if strings.HasPrefix(l.Attrs().Name, "tv") {
			packets += int(l.Attrs().Statistics.RxPackets)
		}
	}
	return packets
}

func helloForever(from netip.Addr) inet.Datagram {
	return wire.Encode(from, wire.Hello{HoldTime: wire.Forever, DRPriority: new(uint32(0))})
}

func race(b *testing.B, work, who string, peer func(fan), fanOuts ...int) {
	for _, outs := range fanOuts {
		b.Run(fmt.Sprint(outs), func(b *testing.B) {
			both := []fan{newFan(b, bench.Ours, outs, nil), newFan(b, who, outs, peer)}
			for _, size := range []int{64, 1358} {
				for range 5 {
					for _, f := range both {
						sample(work, "packets/s", fmt.Sprintf("fan-out %d, %d octets", outs, size), f.who, f.rate(size, "in0"))
					}
				}
			}
		})
	}
}

func BenchmarkRateBesideTheKernelsRouter(b *testing.B) {
	if !inHost(b) {
		race(b, "Forwarding, in the guest", "kernel router", kernelRouter, 1, 8, 31)
	}
}

func BenchmarkRateBesideABridge(b *testing.B) {
	race(b, "Forwarding, on the host", "bridge", bridge, 1, 8, 64, 500)
}

// BenchmarkRateWhileMerging has both ways in deliver each packet. The plain router drops
// the second copy by its interface. The last case gives it only the first.
func BenchmarkRateWhileMerging(b *testing.B) {
	merging, plain := newFan(b, "merging", 1, nil), newFan(b, "not merging", 1, nil)
	merging.inject("src", "in1", helloForever(merging.addr("src", "in1", inet.IPv4)))
	merging.inject("src", "in0", helloForever(merging.addr("src", "in0", inet.IPv4).Next()))
	merging.ip("r1", "route add %v/32 via %v", merging.channel().Source, merging.addr("src", "in0", inet.IPv4).Next())
	merging.set("r1", "PIM/global/live-live/policies/policy[groups=232.0.0.0/8]/config/spare-interface", "in1")
	merging.awaitValue("r1", routePath(merging.channel(), "state/switch/phase"), "LIVE")
	for _, size := range []int{64, 1358} {
		for range 5 {
			for row, ins := range map[string][]string{"two copies in": {"in0", "in1"}, "against one copy in": {"in0"}} {
				row = fmt.Sprintf("%d octets, %s", size, row)
				sample("Merging two paths", "packets/s", row, merging.who, merging.rate(size, "in0", "in1"))
				sample("Merging two paths", "packets/s", row, plain.who, plain.rate(size, ins...))
			}
		}
	}
}
