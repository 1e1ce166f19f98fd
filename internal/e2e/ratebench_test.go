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

	"github.com/cilium/ebpf"
	bpf "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/released"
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

// An entrant is one way to forward in a fan. It is Coppice, unless it is foreign.
type entrant struct {
	name    string
	foreign bool
	binary  string    // of a release, or empty for today's
	setUp   func(fan) // may be nil
}

var (
	tcPath       = entrant{name: "tc"}
	floodingPeer = entrant{name: "bridge", foreign: true, setUp: bridge}
	kernelPeer   = entrant{name: "kernel router", foreign: true, setUp: kernelRouter}
)

func newFan(b *testing.B, c entrant, outs int) fan {
	var names []string
	links := ""
	for n := range outs {
		names, links = append(names, fmt.Sprint("tv", n)), links+fmt.Sprintf(", {name: tv%d, nodes: [r1, tv]}", n)
	}
	return newFanOf(b, c, names, links)
}

// newFanOf takes the links to tv, each after a comma. They share one MAC address, as VLANs do.
func newFanOf(b *testing.B, c entrant, outs []string, links string) fan {
	f := fan{who: c.name, outs: outs}
	topology := "routers: [r1]\nhosts: [src, tv]\nlinks: [{name: in0, nodes: [src, r1]}, {name: in1, nodes: [src, r1]}" + links + "]"
	options := lab.Options{Binary: c.binary}
	if c.foreign {
		options.Foreign = []string{"r1"}
	} else {
		options.Prepare = func(n *lab.Network) error { return shareMAC(n, "r1", net.HardwareAddr{2, 0, 0, 0, 0xfa, 0}) }
	}
	f.network = startWith(b, topology, options)
	for _, node := range f.Nodes { // or a bridge would flood the hosts' chatter too
		f.must(node.Sysctl(map[string]string{"ipv6/conf/all/disable_ipv6": "1"}))
	}
	if !c.foreign {
		var settings []string
		for _, name := range f.outs {
			settings = append(settings, on("IGMP", name, fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", f.channel().Group)), f.channel().Source.String())
		}
		f.set("r1", settings...)
		await(b, "the route's interfaces", len(outs), func() (count int) {
			for _, r := range f.routes("r1") {
				count += len(r.Outgoing)
			}
			return count
		})
	}
	if c.setUp != nil {
		c.setUp(f)
	}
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
			device, err := net.InterfaceByName(name)
			f.must(err)
			vif := binary.NativeEndian.AppendUint32(append(binary.NativeEndian.AppendUint16(nil, uint16(number)), byIndex, 1, 0, 0, 0, 0), uint32(device.Index))
			f.must(unix.SetsockoptString(fd, unix.IPPROTO_IP, addVIF, string(append(vif, 0, 0, 0, 0))))
			ttls[number] = byte(min(number, 1))
		}
		c := f.channel()
		return unix.SetsockoptString(fd, unix.IPPROTO_IP, addMFC, string(slices.Concat(c.Source.AsSlice(), c.Group.AsSlice(), []byte{0, 0}, ttls, make([]byte, 18))))
	}))
}

// frame returns one of the channel, with no UDP checksum.
func (f fan) frame(size int) []byte {
	c := f.channel()
	udp := binary.BigEndian.AppendUint16([]byte{0, 9, 0, 9}, uint16(size-14-20))
	d := inet.Datagram{Src: c.Source, Dst: c.Group, Protocol: inet.UDP, TTL: 8, Payload: append(udp, make([]byte, size-14-20-6)...)}
	return groupFrame(c.Group, d.Marshal())
}

// rate returns the packets a second that reach every link, when each is sent on some ways in.
func (f fan) rate(size int, ins ...string) float64 {
	const batch, period = 32, 100 * time.Millisecond
	var messages [batch]struct {
		header unix.Msghdr
		length uint32
	}
	var frames [batch][]byte
	for n := range messages {
		frames[n] = f.frame(size)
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

// dropOnArrival has tv drop UDP before any other tc program sees it.
func (f fan) dropOnArrival() {
	const etherType, protocol, pass, drop = 12, 14 + 9, -1, 2
	program := f.program(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: bpf.Instructions{
		bpf.Mov.Reg(bpf.R6, bpf.R1), bpf.LoadAbs(etherType, bpf.Half), bpf.JNE.Imm(bpf.R0, unix.ETH_P_IP, "pass"),
		bpf.LoadAbs(protocol, bpf.Byte), bpf.JEq.Imm(bpf.R0, int32(inet.UDP), "drop"),
		bpf.Mov.Imm(bpf.R0, pass).WithSymbol("pass"), bpf.Return(),
		bpf.Mov.Imm(bpf.R0, drop).WithSymbol("drop"), bpf.Return(),
	}})
	links, err := f.Nodes["tv"].Netlink.LinkList()
	f.must(err)
	for _, l := range links {
		if strings.HasPrefix(l.Attrs().Name, "tv") {
			f.must(f.Nodes["tv"].Do(func() error {
				return link.RawAttachProgram(link.RawAttachProgramOptions{Target: l.Attrs().Index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
			}))
		}
	}
}

func helloForever(from netip.Addr) inet.Datagram {
	return wire.Encode(from, wire.Hello{HoldTime: wire.Forever, DRPriority: new(uint32(0))})
}

// race compares the first entrant with each of the others, in a table for each.
func race(b *testing.B, work string, entrants []entrant, fanOuts ...int) {
	for _, outs := range fanOuts {
		b.Run(fmt.Sprint(outs), func(b *testing.B) {
			var fans []fan
			for _, c := range entrants {
				fans = append(fans, newFan(b, c, outs))
			}
			takeTurns(work, fmt.Sprint("fan-out ", outs), fans...)
		})
	}
}

// takeTurns makes them many and short, since this machine's speed varies from second to second.
func takeTurns(work, row string, fans ...fan) {
	const turns = 21
	for _, size := range []int{64, 1358} {
		for range turns {
			compare(work, "packets/s", fmt.Sprintf("%s, %d octets", row, size), fans, func(f fan) float64 { return f.rate(size, "in0") })
		}
	}
}

// compare measures each fan once, and reports the first beside each of the others.
func compare(work, unit, row string, fans []fan, measure func(fan) float64) {
	ours := measure(fans[0])
	for _, peer := range fans[1:] {
		table := fmt.Sprintf("%s: %s against %s", work, fans[0].who, peer.who)
		sample(table, unit, row, fans[0].who, ours)
		sample(table, unit, row, peer.who, measure(peer))
	}
}

func BenchmarkRateBesideTheKernelsRouter(b *testing.B) {
	if !inHost(b) {
		race(b, "Forwarding, in the guest", []entrant{tcPath, kernelPeer}, 1, 8, 31)
		race(b, "Forwarding, in the guest", []entrant{genericPath, kernelPeer}, 1, 8, 31)
	}
}

func BenchmarkRateBesideTheRelease(b *testing.B) {
	entrants := []entrant{tcPath}
	for _, r := range released.All(b) {
		entrants = append(entrants, entrant{name: "release " + r.Name, binary: released.Build(b, r.Source(b))})
	}
	race(b, "Forwarding", entrants, 1, 8, 64, 500)
}

// BenchmarkRateIntoAnAggregate has a stream leave by an aggregate of two members, and by a plain port.
func BenchmarkRateIntoAnAggregate(b *testing.B) {
	const aggregate = ", {name: lag0, nodes: [r1, tv], members: [{name: tv0, nodes: [r1, tv]}, {name: tv1, nodes: [r1, tv]}]}"
	for _, c := range []entrant{tcPath, genericPath} {
		b.Run(c.name, func(b *testing.B) {
			bundled, plain := newFanOf(b, c, []string{"lag0"}, aggregate), newFan(b, c, 1)
			bundled.who, plain.who = "an aggregate", "a plain port"
			// The far end's own aggregate is no part of the router's cost. So its members drop the stream, as the plain port does.
			for _, f := range []fan{bundled, plain} {
				f.dropOnArrival()
			}
			takeTurns("Leaving by "+c.name, "fan-out 1", bundled, plain)
		})
	}
}

// BenchmarkRateWhileMerging has both ways in deliver each packet. The plain router drops
// the second copy by its interface. The last case gives it only the first.
func BenchmarkRateWhileMerging(b *testing.B) {
	merging, plain := newFan(b, entrant{name: "merging"}, 1), newFan(b, entrant{name: "not merging"}, 1)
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
