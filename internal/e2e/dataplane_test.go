package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestCopiesAreRoutedAndCounted(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, single)
		s, access := n.sender("src", ssm(f), 100), n.tap("tv", "r1")
		tv := n.join("tv", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "src>tv CONNECTED")
		s.Send(100)
		tv.leavesWhole()
		n.awaitValue("r1", routePath(s.Channel, "state/counters/packets"), "100")
		n.awaitValue("r1", routePath(s.Channel, "state/counters/octets"), fmt.Sprint(100*(f.HeaderLen(false)+8+100)))

		await(t, "frames", 100, func() int { return len(access.packetsOf(s)) })
		frame := access.packetsOf(s)[0]
		device, err := n.Nodes["r1"].Netlink.LinkByName("tv")
		n.must(err)
		d, _ := frame.Datagram()
		got := fmt.Sprint(net.HardwareAddr(frame.Data[:6]), net.HardwareAddr(frame.Data[6:12]), d.TTL)
		if want := fmt.Sprint([]string{"01:00:5e:01:01:01", "33:33:80:00:00:01"}[f], " ", device.Attrs().HardwareAddr, 63); got != want {
			t.Errorf("destination, source and TTL are %s, want %s", got, want)
		}
	})
}

func TestWhatMustNotBeForwardedIsCounted(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, single)
		s, access := n.sender("src", ssm(f), 8), n.tap("tv", "r1")
		tv := n.join("tv", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "src>tv CONNECTED")
		packet := inet.Datagram{Src: s.Source, Dst: s.Group, Protocol: 253, TTL: 1}
		n.inject("src", "r1", packet)
		packet.TTL = 9
		n.inject("tv", "r1", packet)
		packet.Dst = packet.Dst.Next()
		n.inject("src", "r1", packet)
		for _, counter := range []string{"ttl-expired", "wrong-interface", "no-route"} {
			n.awaitValue("r1", "/dataplane/state/counters/"+counter, "1")
		}
		s.Send(1)
		tv.leavesWhole()
		await(t, "frames", 1, func() int { return len(access.packetsOf(s)) })
		stray := access.matching(func(d inet.Datagram) bool { return d.Protocol == 253 && d.TTL != 9 })
		if len(stray) > 0 {
			t.Errorf("%d were forwarded", len(stray))
		}
	})
}

func TestFirstPacketsOfANewSourceArrive(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, single)
		busy := n.sender("src", asm(f).Next(), 1000)
		s := n.sender("src", asm(f), 1000)
		tv := n.join("tv", s, traffic.AnySource)
		n.awaitRoute("r1", inet.AnySource(s.Group), ">tv NO_RP")
		busy.Send(5000)
		s.Send(20)
		tv.gets(20)
		tv.leavesWhole()
		n.awaitValue("r1", routePath(s.Channel, "state/counters/packets"), "20")
	})
}

func TestFiveHundredInterfacesGetOneCopyEach(t *testing.T) {
	const count = 500
	var links strings.Builder
	for i := range count {
		fmt.Fprintf(&links, ", {name: tv%d, nodes: [r1, tv]}", i)
	}
	n := startPlain(t, "routers: [r1]\nhosts: [src, tv]\nlinks: [[src, r1]"+links.String()+"]")
	for f := range inet.Families {
		s := n.sender("src", ssm(f), 100)
		var receivers []receiver
		for i := range count {
			receivers = append(receivers, n.joinOn("tv", fmt.Sprint("tv", i), s, traffic.Named))
		}
		await(t, "outgoing interfaces", count, func() int { return strings.Count(n.get("r1", routePath(s.Channel, "state/outgoing-interfaces")), "tv") })
		// One at a time: the copies of all 500 veths share one queue of 1,000.
		for sent := range uint64(20) {
			s.Send(1)
			for _, r := range receivers {
				r.gets(sent + 1)
			}
		}
		for _, r := range receivers {
			r.leavesWhole()
		}
	}
}

func TestPacketLargerThanTheMTU(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1]
hosts: [src, wide, narrow]
links: [[src, r1], [r1, wide], {nodes: [r1, narrow], mtu: 1280}]
`)
		s, studio := n.sender("src", ssm(f), 1400), n.tap("src", "r1")
		wide, narrow := n.join("wide", s, traffic.Named), n.join("narrow", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "src>narrow,wide CONNECTED")
		s.Send(1)
		if f == inet.IPv6 {
			await(t, "Packet Too Big", 1, func() int {
				return len(studio.matching(func(d inet.Datagram) bool {
					return d.Protocol == inet.ICMPv6 && d.Payload[0] == 2 && binary.BigEndian.Uint32(d.Payload[4:]) == 1280
				}))
			})
			n.awaitValue("r1", "/dataplane/state/counters/too-big", "1")
		} else {
			s.Send(49)
			narrow.gets(50)
			narrow.leavesWhole()
			n.awaitValue("r1", "/dataplane/state/counters/fragmented", "50")
		}
		wide.leavesWhole()
	})
}

// A sender may hand the card one large buffer to cut into datagrams.
func TestSegmentedSend(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, single)
		const size, count = 1000, 10
		for _, mode := range []traffic.Mode{traffic.Named, traffic.AnySource} { // the kernel's path, and the daemon's
			s := n.sender("src", []netip.Addr{ssm(f), asm(f)}[mode], size)
			tv := n.join("tv", s, mode)
			await(t, "a route", true, func() bool { return strings.Contains(n.get("r1", "PIM/global/routes"), s.Group.String()) })
			buffer := make([]byte, size*count)
			for i := range count {
				buffer[(i+1)*size-1] = byte(i)
			}
			n.must(n.Nodes["src"].Do(func() error { return sendSegmented(s.Channel, buffer, size) }))
			tv.gets(count)
			tv.leavesWhole()
			n.awaitValue("r1", routePath(s.Channel, "state/counters/octets"), fmt.Sprint(count*(f.HeaderLen(false)+8+size)))
		}
	})
}

func sendSegmented(c inet.Channel, buffer []byte, size int) error {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(c.Source, 0)))
	if err != nil {
		return err
	}
	defer conn.Close()
	// The one for the other family fails.
	_, _ = ipv4.NewPacketConn(conn).SetMulticastTTL(9), ipv6.NewPacketConn(conn).SetMulticastHopLimit(9)
	raw, _ := conn.SyscallConn()
	_ = raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, size) })
	if err == nil {
		_, err = conn.WriteToUDPAddrPort(buffer, netip.AddrPortFrom(c.Group, traffic.Port))
	}
	return err
}

// tunnel joins two nodes by a link that has no Ethernet header.
func (n *network) tunnel(a, b string) {
	n.t.Helper()
	var ends [2]*os.File
	for i, node := range []string{a, b} {
		tun := &netlink.Tuntap{
			LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true,
		}
		n.must(n.Nodes[node].Do(func() error { return netlink.LinkAdd(tun) }))
		ends[i] = tun.Fds[0]
		n.t.Cleanup(func() { _ = ends[i].Close() })
		n.ip(node, "link set tun0 up")
		n.ip(node, "address add 192.0.2.%d peer 192.0.2.%d dev tun0", 1+i, 2-i)
		n.ip(node, "address add fe80::%d/64 dev tun0", 1+i)
		n.set(node, on("PIM", "tun0", "config/enabled"), "true")
	}
	for i, from := range ends {
		go func() {
			packet := make([]byte, 1<<16)
			for size, err := from.Read(packet); err == nil; size, err = from.Read(packet) {
				_, _ = ends[1-i].Write(packet[:size])
			}
		}()
	}
}

func TestLinkWithNoEthernetHeader(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		for _, hook := range []string{"auto", "clsact"} {
			n := start(t, "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [[src, r1], [r2, tv]]", "--attach", hook)
			n.tunnel("r1", "r2")
			n.ip("r2", "route add %v dev tun0", n.subnet("src-r1", f))
			s := n.stream("src", ssm(f))
			tv, local := n.join("tv", s, traffic.Named).flows(), n.joinOn("r2", "tun0", s, traffic.Named).flows()
			n.awaitRoute("r2", s.Channel, "tun0>tv JOINED")
			tv.leavesWhole()
			local.leavesWhole()
			if back := n.number("r2", "/interfaces/interface[name=tun0]/state/counters/out-pkts"); back >= 50 || n.number("r2", "/dataplane/state/counters/send-failed") > 0 {
				t.Errorf("%d packets went back into the tunnel, and the counters are %s", back, n.get("r2", "/dataplane/state/counters"))
			}
		}
	})
}

func TestLocalSendersAndListeners(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		own := n.stream("r1", ssm(f)) // sent on r1's link to src
		tv := n.join("tv", own, traffic.Named).flows()
		n.awaitRoute("r1", own.Channel, ">r2 LOCAL")
		tv.leavesWhole()

		s := n.stream("src", ssm(f))
		outgoing := n.joinOn("r2", "tv", s, traffic.Named).flows()
		n.awaitRoute("r2", s.Channel, "r1>tv JOINED")
		incoming := n.joinOn("r2", "r1", s, traffic.Named).flows()
		outgoing.leavesWhole()
		incoming.leavesWhole()
	})
}

func TestOtherFiltersStillSeePackets(t *testing.T) {
	t.Parallel()
	n := start(t, single, "--attach", "clsact")
	tc := func(line string) string {
		out, err := n.command("r1", "tc", strings.Fields(line)...)
		if err != nil {
			t.Fatalf("tc %s: %s", line, out)
		}
		return out
	}
	s := n.stream("src", ssm(inet.IPv4))
	local := n.joinOn("r1", "src", s, traffic.Named).flows()
	tv := n.join("tv", s, traffic.Named).flows()
	// A filter of one classic instruction, after ours, that drops everything.
	_, err := n.command("r1", "tc", "filter", "add", "dev", "src", "ingress", "prio", "999", "bpf", "da", "bytecode", "1,6 0 0 2")
	n.must(err)
	got := tv.flows().Tally().Received - local.Tally().Received
	tv.flows()
	if tv.Tally().Received-local.Tally().Received == got {
		t.Error("the later filter dropped nothing")
	}
	n.must(n.Daemons["r1"].Stop(sigterm))
	left := tc("filter show dev src ingress")
	if strings.Contains(left, "coppice") || !strings.Contains(left, "pref 999") {
		t.Errorf("the filters left are:\n%s", left)
	}
	left = tc("qdisc show dev tv")
	if strings.Contains(left, "clsact") {
		t.Errorf("the qdiscs left are:\n%s", left)
	}
}
