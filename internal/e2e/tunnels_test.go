package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The router's VXLAN device sends its underlay group on the link to the host idle, and the tree leaves by vtep.
func TestUnderlayGroupOfAVXLANDeviceIsRouted(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1]\nhosts: [src, idle, vtep]\nlinks: [[src, r1], [r1, idle], [r1, vtep]]")
		underlay := inet.Channel{Source: n.addr("r1", "r1-idle", f), Group: asm(f)}
		n.ip("vtep", "link add overlay type vxlan id 7 dstport 4789 group %v dev r1", underlay.Group)
		n.ip("vtep", "address add 192.0.2.2/24 dev overlay")
		n.ip("vtep", "link set overlay up")
		n.awaitRoute("r1", inet.AnySource(underlay.Group), ">vtep NO_RP")
		n.ip("r1", "link add overlay type vxlan id 7 dstport 4789 group %v local %v dev idle ttl 9", underlay.Group, underlay.Source)
		n.ip("r1", "address add 192.0.2.1/24 dev overlay")
		n.ip("r1", "link set overlay up")

		// The daemon's own packets, and the copies of a stream, come out of the device with no socket of their own.
		far, uplink := n.tap("vtep", "overlay"), n.tap("idle", "r1")
		n.set("r1", on("IGMP", "overlay", "config/enabled"), "true", on("PIM", "overlay", "config/enabled"), "true", on("PIM", "overlay", "config/hello-interval"), "1")
		await(t, "Hellos in the overlay", true, func() bool {
			return len(far.matching(func(d inet.Datagram) bool { return d.Protocol == inet.PIM })) > 1
		})
		s := n.sender("src", ssm(inet.IPv4), 1000)
		n.set("r1", on("IGMP", "overlay", fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", s.Group)), s.Source.String())
		tv := n.joinOn("vtep", "overlay", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "src>overlay CONNECTED")
		s.Send(50)
		tv.gets(50)

		// Segments that fit the overlay are too big for this link once they are wrapped.
		n.ip("r1", "link set vtep mtu %d", []int{1060, 1500}[f])
		n.awaitValue("r1", "/interfaces/interface[name=vtep]/state/mtu", []string{"1060", "1500"}[f])
		n.must(n.Nodes["src"].Do(func() error { return sendSegmented(s.Channel, numbered(50, 10, 1000), 1000) }))
		tv.gets(60)
		tv.leavesWhole()
		n.awaitValue("r1", "/dataplane/state/counters/fragmented", []string{"10", "0"}[f])
		if got := len(uplink.matching(func(d inet.Datagram) bool { return d.Dst == underlay.Group && len(d.Payload) > 1000 })); got > 60 {
			t.Errorf("the uplink had %d packets", got)
		}
	})
}

// A packet comes by the egress of both devices, and so do its copies.
func TestLocalSenderOnAStackedDeviceIsForwardedOnce(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	n.ip("r1", "link add upper link src type macvlan")
	n.ip("r1", "address add 192.0.2.1/24 dev upper")
	n.ip("r1", "link set upper up")
	n.set("r1", on("PIM", "upper", "config/enabled"), "true")
	s := n.sender("r1", ssm(inet.IPv4), 100)
	s.Source = netip.MustParseAddr("192.0.2.1")
	tv := n.join("tv", s, traffic.Named)
	n.awaitRoute("r1", s.Channel, ">tv LOCAL")
	n.sendFrom("r1", "upper", s.Channel, numbered(0, 20, 100), 100)
	tv.gets(20)
	tv.leavesWhole()
	n.awaitValue("r1", routePath(s.Channel, "state/counters/packets"), "20")
}

func TestLinkOfAnotherTypeIsRefused(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "ib0"}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true}
	n.must(n.Nodes["r1"].Do(func() error { return netlink.LinkAdd(tun) }))
	defer tun.Fds[0].Close()
	n.must(unix.IoctlSetInt(int(tun.Fds[0].Fd()), unix.TUNSETLINK, unix.ARPHRD_INFINIBAND))
	n.refusesLink("r1", "ib0", "type infiniband")
}

func (n *network) refusesLink(router, link, reason string) {
	n.t.Helper()
	err := n.trySet(router, on("PIM", link, "config/enabled"), "true")
	if err == nil || !strings.Contains(err.Error(), link) || !strings.Contains(err.Error(), reason) {
		n.t.Errorf("enabling %s gave %v", link, err)
	}
}

// Only the guest's kernel is sure to have these devices.
func TestStreamsCrossIPsecAndGRE(t *testing.T) {
	if os.Getenv(guestBinary) == "" {
		t.Skip("TestOnDebiansKernel runs it")
	}
	t.Parallel()
	n := start(t, "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [[src, r1], [r1, r2], [r2, tv]]")
	ends := []netip.Addr{n.addr("r1", "r1-r2", inet.IPv4), n.addr("r2", "r1-r2", inet.IPv4)}
	for i, router := range n.Routers {
		n.protect(router, ends[i], ends[1-i])
		n.ip(router, "link add ipsec type xfrm if_id 7 %s", []string{"dev r2", ""}[i])
		n.ip(router, "link add gre1 type gre local %v remote %v ttl 9", ends[i], ends[1-i])
		for subnet, link := range []string{"ipsec", "gre1"} {
			n.ip(router, "link set %s mtu 1400 up", link)
			n.ip(router, "address add 192.0.%d.%d/24 dev %s", 2+subnet, 1+i, link)
			n.ip(router, "address add fe80::%d/64 dev %s", 1+i, link)
			n.set(router, on("PIM", link, "config/enabled"), "true")
		}
	}
	n.refusesLink("r1", "gre0", "gre tunnel that has no unicast remote")
	for subnet, link := range []string{"ipsec", "gre1"} {
		for f := range inet.Families {
			s := n.sender("src", []netip.Addr{ssm(f), ssm(f).Next()}[subnet], 100)
			n.ip("r2", "route replace %v via %s dev %s", s.Source, []string{fmt.Sprintf("192.0.%d.1", 2+subnet), "fe80::1"}[f], link)
			tv := n.join("tv", s, traffic.Named)
			n.awaitRoute("r1", s.Channel, "src>"+link+" CONNECTED")
			s.Send(20)
			tv.gets(20)
			tv.leavesWhole()
		}
	}
}

// protect gives the xfrm devices with the ID 7 an ESP tunnel, which does not encrypt.
func (n *network) protect(router string, local, remote netip.Addr) {
	n.t.Helper()
	for direction, ends := range map[string][2]netip.Addr{"out": {local, remote}, "in": {remote, local}} {
		tunnel := fmt.Sprintf("src %v dst %v proto esp spi 256 mode tunnel", ends[0], ends[1])
		out, err := n.command(router, "ip", append(strings.Fields("xfrm state add "+tunnel+" if_id 7 flag af-unspec enc ecb(cipher_null)"), "")...)
		if err != nil {
			n.t.Fatal(out)
		}
		for _, all := range []string{"0.0.0.0/0", "::/0"} {
			n.ip(router, "xfrm policy add src %s dst %s dir %s if_id 7 tmpl %s", all, all, direction, tunnel)
		}
	}
}
