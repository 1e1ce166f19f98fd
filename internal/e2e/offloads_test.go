package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// numbered returns the payloads of some packets of a stream, one after the other.
func numbered(first, count, size int) (payloads []byte) {
	for number := range count {
		payloads = binary.BigEndian.AppendUint64(append(payloads, make([]byte, size-traffic.MinSize)...), uint64(first+number))
	}
	return payloads
}

// sendFrom sends payloads of a size as one buffer, from any source. IPv4's identification is zero.
func (n *network) sendFrom(node, link string, c inet.Channel, payloads []byte, size int) {
	n.t.Helper()
	n.must(n.Nodes[node].Do(func() error {
		device, err := net.InterfaceByName(link)
		if err != nil {
			return err
		}
		domain, level := unix.AF_INET6, unix.SOL_IPV6
		options := map[int]int{unix.IPV6_TRANSPARENT: 1, unix.IPV6_MULTICAST_HOPS: 9, unix.IPV6_MULTICAST_LOOP: 0}
		from, to := unix.Sockaddr(&unix.SockaddrInet6{Addr: c.Source.As16(), Port: 9}), unix.Sockaddr(&unix.SockaddrInet6{Addr: c.Group.As16(), Port: traffic.Port})
		if c.Group.Is4() {
			domain, level = unix.AF_INET, unix.SOL_IP
			options = map[int]int{unix.IP_TRANSPARENT: 1, unix.IP_MULTICAST_TTL: 9, unix.IP_MULTICAST_LOOP: 0, unix.IP_MTU_DISCOVER: unix.IP_PMTUDISC_DO}
			from, to = &unix.SockaddrInet4{Addr: c.Source.As4(), Port: 9}, &unix.SockaddrInet4{Addr: c.Group.As4(), Port: traffic.Port}
		}
		fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		errs := []error{unix.BindToDevice(fd, device.Name), unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, size)}
		for option, value := range options {
			errs = append(errs, unix.SetsockoptInt(fd, level, option, value))
		}
		return errors.Join(append(errs, unix.Bind(fd, from), unix.Sendto(fd, payloads, 0, to))...)
	}))
}

func TestMergeIsExactWhateverTheOffloads(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const size = 300
		n := start(t, "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [[src, r1], {name: a, nodes: [r1, r2]}, {name: b, nodes: [r1, r2]}, [r2, tv]]")
		n.set("r2", makeBeforeBreak+"config/merge-window", "1000",
			fmt.Sprintf("PIM/global/live-live/policies/policy[groups=%v]/config/spare-interface", f.AllGroups()), "b")
		s := n.sender("src", ssm(f), size)
		tv := n.join("tv", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "src>a,b CONNECTED")
		sent := 0
		settled := func(count int) {
			t.Helper()
			sent += count
			n.awaitValue("r2", makeBeforeBreak+"state/counters/merged-copies", fmt.Sprint(sent))
			tv.gets(uint64(sent))
		}

		// Each path joins the datagrams in its own way, and each is ahead for a while.
		for _, part := range []struct {
			link         string
			first, count int
		}{{"b", 0, 1}, {"b", 1, 2}, {"b", 7, 1}, {"a", 0, 10}, {"b", 3, 4}, {"b", 8, 62}, {"a", 10, 60}} {
			n.sendFrom("r1", part.link, s.Channel, numbered(part.first, part.count, size), size)
		}
		settled(70)

		// One path is cut into datagrams by its sender.
		n.ethtool("r1", "b", "tx-udp-segmentation", "off", "tx-gso-list", "off")
		burst := func() {
			n.must(n.Nodes["src"].Do(func() error { return sendSegmented(s.Channel, numbered(sent, 30, size), size) }))
			settled(30)
		}
		burst()

		// It is then joined again by its receiver, in each of the two ways.
		n.ethtool("r1", "a", "tx-udp-segmentation", "off", "tx-gso-list", "off")
		n.ethtool("r1", "b", "tso", "off")
		for _, feature := range []string{"rx-udp-gro-forwarding", "rx-gro-list"} {
			n.ethtool("r2", "b", "gro", "on", feature, "on")
			burst()
		}
		tv.leavesWhole()
		n.awaitValue("r2", routePath(s.Channel, "state/counters/packets"), fmt.Sprint(sent))
	})
}

func (n *network) ethtool(node, link string, features ...string) {
	n.t.Helper()
	testkit.Need(n.t, "ethtool")
	if out, err := n.command(node, "ethtool", slices.Concat([]string{"-K", link}, features)...); err != nil {
		n.t.Fatal(out)
	}
}

// The daemon fragments these packets, and must not take them past the reservation.
func TestReservationHoldsOnTheSlowPath(t *testing.T) {
	t.Parallel()
	const count = 100
	n := start(t, "routers: [r1]\nhosts: [src, tv]\nlinks: [[src, r1], {nodes: [r1, tv], mtu: 1280}]")
	n.set("r1", qosPath+"config/enabled", "true", policy(inet.IPv4, "maximum-bandwidth"), "8", policy(inet.IPv4, "priority"), "26")
	s, access := n.sender("src", ssm(inet.IPv4), 1400), n.tap("tv", "r1")
	tv := n.join("tv", s, traffic.Named)
	policed := fmt.Sprintf("%sreservations/reservation[group=%v][source=%v][interface-id=tv]/state/counters/policed", qosPath, s.Group, s.Source)
	n.awaitValue("r1", policed, "0")
	s.Send(count)
	await(t, "the fragments that passed or were policed", 2*count, func() int { return len(access.packetsOf(s)) + n.number("r1", policed) })
	passed := access.packetsOf(s)
	if len(passed) > count || len(passed)%2 != 0 || dscp(passed[0]) != 26 {
		t.Errorf("%d fragments passed, the first with DSCP %d", len(passed), dscp(passed[0]))
	}
	tv.gets(uint64(len(passed) / 2))
}
