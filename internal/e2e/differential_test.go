package e2e

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

var oddSeed = flag.Uint64("odd.seed", 1, "the seed of TestOddPackets")

// An oddTrial sends the same odd packets through one namespace, whatever routes there.
type oddTrial struct {
	*network

	packets []oddPacket
	taps    map[string]*tap
}

// output holds frames by the number of their packet, for each outgoing link.
type output map[string]map[int][][]byte

const narrowMTU = 1280

// In the guest, the packets then go through the kernel's multicast router too.
func TestOddPackets(t *testing.T) {
	t.Parallel()
	n := start(t, fmt.Sprintf("routers: [r1]\nhosts: [src, wide, narrow]\nlinks: [[src, r1], [r1, wide], {nodes: [r1, narrow], mtu: %d}]", narrowMTU))
	trial := &oddTrial{network: n, taps: map[string]*tap{"wide": n.tap("wide", "r1"), "narrow": n.tap("narrow", "r1")}}
	r := rand.New(rand.NewPCG(*oddSeed, 0))
	for f := range inet.Families {
		trial.subscribe(f)
		trial.draw(r, f)
	}
	ours := trial.run()
	trial.checkFates(ours)
	if os.Getenv(guestBinary) == "" {
		return
	}
	n.must(n.Daemons["r1"].Stop(sigterm))
	trial.startLinuxRouter()
	trial.compare(ours, trial.run())
}

func bidirGroup(f inet.Family) netip.Addr { return asm(f).Next().Next() }

// subscribe gives the router a group for each way to forward: by (S,G), by (*,G), and by the daemon.
func (o *oddTrial) subscribe(f inet.Family) {
	source := o.addr("src", "src-r1", f)
	o.bidirRP(source.Next(), bidirGroup(f))
	o.awaitForwarder("r1", "narrow", source.Next())
	o.awaitForwarder("r1", "wide", source.Next())
	for host := range o.taps {
		o.join(host, o.sender("src", ssm(f), 8), traffic.Named)
		o.join(host, o.sender("src", asm(f), 8), traffic.AnySource)
		o.join(host, o.sender("src", bidirGroup(f), 8), traffic.AnySource)
	}
	o.awaitRoute("r1", inet.Channel{Source: source, Group: ssm(f)}, "src>narrow,wide CONNECTED")
	o.awaitRoute("r1", inet.AnySource(asm(f)), ">narrow,wide NO_RP")
	o.awaitRoute("r1", inet.AnySource(bidirGroup(f)), "src>narrow,src,wide AT_RP")
}

func (o *oddTrial) draw(r *rand.Rand, f inet.Family) {
	device, err := o.Nodes["r1"].Netlink.LinkByName("src")
	o.must(err)
	source := o.addr("src", "src-r1", f)
	newSource := source.Next()
	add := func(odd oddity, group netip.Addr) {
		c := inet.Channel{Source: source, Group: group}
		if group == asm(f) { // only a source's first packet goes by the daemon
			newSource = newSource.Next()
			c.Source = newSource
		}
		p := randomPacket(r, c, device.Attrs().HardwareAddr)
		p.oddity, p.number = odd, firstOddOnes+len(o.packets)
		odd.make(&p, r)
		if p.source != c.Source {
			p.group = bidirGroup(f)
		}
		o.packets = append(o.packets, p)
	}
	for _, odd := range oddities[f] {
		rounds := map[bool]int{false: 3, true: 40}[odd.fate == soundOrBad]
		for range rounds {
			for _, group := range []netip.Addr{ssm(f), asm(f), bidirGroup(f)} {
				add(odd, group)
			}
		}
	}
	// Each of these comes out after all others that take its way through the router.
	for _, group := range []netip.Addr{ssm(f), asm(f)} {
		add(oddity{name: "the last", fate: forwarded, make: func(p *oddPacket, _ *rand.Rand) {
			p.fragment, p.payload = 0, make([]byte, []int{1400, 8}[f])
		}}, group)
	}
}

func (o *oddTrial) run() output {
	wire := o.packetSocket("src", "r1")
	for _, tap := range o.taps {
		tap.clear()
	}
	for _, p := range o.packets {
		_, err := wire.Write(p.frame())
		o.must(err)
	}
	for _, p := range o.packets {
		if p.name == "the last" {
			pieces := map[bool]int{false: 1, true: 2}[p.group.Is4()]
			await(o.t, "the last packets", [2]int{1, pieces}, func() [2]int {
				out := o.output()
				return [2]int{len(out["wide"][p.number]), len(out["narrow"][p.number])}
			})
		}
	}
	return o.output()
}

func (o *oddTrial) output() output {
	out := output{}
	for link, tap := range o.taps {
		out[link] = map[int][][]byte{}
		for _, frame := range tap.all() {
			if number, ours := o.numberOf(frame.Data); ours {
				out[link][number] = append(out[link][number], frame.Data)
			}
		}
	}
	return out
}

// numberOf looks past any tag, so that one which is left on shows as a difference.
func (o *oddTrial) numberOf(frame []byte) (number int, ours bool) {
	ip := frame[14:]
	for tag := frame[12:]; tag[0] == 0x81 || tag[1] == 0xa8; tag = tag[4:] {
		ip = ip[4:]
	}
	if len(ip) < 20 {
		return 0, false
	}
	number, group := int(binary.BigEndian.Uint16(ip[4:])), ip[16:]
	if ip[0]>>4 >= 6 && len(ip) >= 40 {
		number, group = int(binary.BigEndian.Uint16(ip[2:])), ip[24:]
	}
	at := number - firstOddOnes
	return number, at >= 0 && at < len(o.packets) && bytes.HasPrefix(group, o.packets[at].group.AsSlice())
}

// checkFates sees that each packet came out once and unchanged, or was counted.
func (o *oddTrial) checkFates(out output) {
	device, err := o.Nodes["r1"].Netlink.LinkByName("wide")
	o.must(err)
	counts := map[fate]int{}
	for _, p := range o.packets {
		got, its := out["wide"][p.number], p.fate
		if its == soundOrBad {
			its = []fate{badHeader, forwarded}[min(1, len(got))]
		}
		counts[its]++
		var want [][]byte
		if its == forwarded {
			etherType := []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}[inet.FamilyOf(p.group)]
			want = [][]byte{slices.Concat(groupMAC(p.group), append16(slices.Clone(device.Attrs().HardwareAddr), etherType), p.ip(1))}
		}
		if !slices.EqualFunc(got, want, bytes.Equal) {
			o.t.Errorf("%s, to %v: %.90x\ncame out as %.90x\n       want %.90x", p.name, p.group, p.frame(), got, want)
		}
	}
	for _, counter := range []fate{badHeader, martian, ttlExpired} {
		o.awaitValue("r1", "/dataplane/state/counters/"+string(counter), fmt.Sprint(counts[counter]))
	}
}

func (o *oddTrial) compare(ours, theirs output) {
	for _, p := range o.packets {
		if p.linuxDiffers {
			if len(ours["wide"][p.number]) == len(theirs["wide"][p.number]) {
				o.t.Errorf("%s: Linux agrees, though the manual lists a difference", p.name)
			}
			continue
		}
		for link := range o.taps {
			got, want := ours[link][p.number], theirs[link][p.number]
			if p.linuxEditsOptions {
				blankOptions(slices.Concat(got, want))
			}
			if !slices.EqualFunc(got, want, bytes.Equal) {
				o.t.Errorf("%s, to %v on %s: %.90x\nCoppice sent %.90x\n  Linux sent %.90x", p.name, p.group, link, p.frame(), got, want)
			}
		}
	}
}

func blankOptions(frames [][]byte) {
	for _, frame := range frames {
		ip := frame[14:]
		clear(ip[10:12])
		clear(ip[20 : 4*(ip[0]&0x0f)])
	}
}

// startLinuxRouter gives the kernel a route for the channel of each packet, from src to the other links.
func (o *oddTrial) startLinuxRouter() {
	const mrtInit, mrtAddInterface, mrtAddRoute = 200, 202, 204 // in both families
	channels := map[inet.Channel]bool{}
	for _, p := range o.packets {
		channels[inet.Channel{Source: p.source, Group: p.group}] = true
	}
	for f := range inet.Families {
		var fd int
		o.must(o.Nodes["r1"].Do(func() (err error) {
			fd, err = unix.Socket([]int{unix.AF_INET, unix.AF_INET6}[f], unix.SOCK_RAW|unix.SOCK_CLOEXEC, []int{unix.IPPROTO_IGMP, unix.IPPROTO_ICMPV6}[f])
			return err
		}))
		o.t.Cleanup(func() { _ = unix.Close(fd) })
		set := func(option int, value any) {
			b, err := binary.Append(nil, binary.NativeEndian, value)
			o.must(err)
			o.must(unix.SetsockoptString(fd, []int{unix.IPPROTO_IP, unix.IPPROTO_IPV6}[f], option, string(b)))
		}
		set(mrtInit, int32(1))
		for number, name := range []string{"src", "wide", "narrow"} {
			device, err := o.Nodes["r1"].Netlink.LinkByName(name)
			o.must(err)
			set(mrtAddInterface, linuxInterface(f, number, device.Attrs().Index))
		}
		for c := range channels {
			if inet.FamilyOf(c.Group) == f {
				set(mrtAddRoute, linuxRoute(c))
			}
		}
	}
}

// linuxInterface returns a struct vifctl or mif6ctl.
func linuxInterface(f inet.Family, number, index int) any {
	const byIndex = 8
	if f == inet.IPv4 {
		return struct {
			Number           uint16
			Flags, Threshold uint8
			_, Index, _      uint32
		}{Number: uint16(number), Flags: byIndex, Threshold: 1, Index: uint32(index)}
	}
	return struct {
		Number       uint16
		_, Threshold uint8
		Index, _     uint16
		_            uint32
	}{Number: uint16(number), Threshold: 1, Index: uint16(index)}
}

// linuxRoute returns a struct mfcctl or mf6cctl, from interface 0 to 1 and 2.
func linuxRoute(c inet.Channel) any {
	if c.Group.Is4() {
		return struct {
			Source, Group [4]byte
			_             uint16
			Thresholds    [32]uint8
			_             [18]byte
		}{Source: c.Source.As4(), Group: c.Group.As4(), Thresholds: [32]uint8{0, 1, 1}}
	}
	return struct {
		Source, Group unix.RawSockaddrInet6
		_             uint32
		Outgoing      [8]uint32
	}{Source: unix.RawSockaddrInet6{Addr: c.Source.As16()}, Group: unix.RawSockaddrInet6{Addr: c.Group.As16()}, Outgoing: [8]uint32{0b110}}
}
