package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

const makeBeforeBreak = "PIM/global/make-before-break/"

// triangle is the three-router case. The way through r2 may have a delay.
func triangle(delay string) string {
	if delay != "" {
		delay = ", delay: " + delay
	}
	return `
routers: [r1, r2, r3]
hosts: [src, tv]
links: [[src, r1], [r1, r2], {nodes: [r2, r3]` + delay + `}, [r1, r3], [r3, tv]]
`
}

// moveRoute points r3's route to the source through r2 on even moves, and back
// on odd ones. It waits until every channel has switched.
func (n *network) moveRoute(f inet.Family, move, switches int) {
	n.t.Helper()
	want := n.number("r3", makeBeforeBreak+"state/counters/switches") + switches
	n.pointRoute(f, move)
	n.awaitValue("r3", makeBeforeBreak+"state/counters/switches", fmt.Sprint(want))
}

func (n *network) pointRoute(f inet.Family, move int) (via string) {
	n.t.Helper()
	via = []string{"r2", "r1"}[move%2]
	n.ip("r3", "route replace %v via %v metric 20", n.subnet("src-r1", f), n.addr(via, via+"-r3", f))
	return via
}

// onSharedTree makes r1 the RP, at an address on the source's link, and keeps r3 on its tree.
func (n *network) onSharedTree(f inet.Family) {
	n.t.Helper()
	n.staticRP(f, n.addr("r1", "src-r1", f))
	n.set("r3", stayOnSharedTree(f.AllGroups())...)
}

// channels joins consecutive groups, and then starts a stream on each.
func (n *network) channels(first netip.Addr, count int, stream lab.Stream, mode traffic.Mode) (senders []*traffic.Sender, receivers []receiver) {
	n.t.Helper()
	for stream.From, stream.Group = "src", first; len(senders) < count; stream.Group = stream.Group.Next() {
		s, err := n.Sender(&stream)
		n.must(err)
		n.t.Cleanup(func() { _ = s.Close() })
		senders, receivers = append(senders, s), append(receivers, n.join("tv", s, mode))
	}
	await(n.t, "the trees at r1", count, func() int { return len(n.routes("r1")) })
	for _, s := range senders {
		s.Start(n.t.Context())
	}
	for _, r := range receivers {
		r.gets(1)
	}
	return senders, receivers
}

type moveCase struct {
	family   inet.Family
	shared   bool
	channels int
	delay    string
	stream   lab.Stream
}

func (c moveCase) String() string {
	return fmt.Sprintf("%v shared=%v channels=%d delay=%s bare=%v", c.family, c.shared, c.channels, c.delay, c.stream.Bare)
}

// Each case moves the route there and back ten times. So with a delay, the new
// path is ten times 50 ms slower, and ten times 50 ms faster.
func TestRouteMovesAndTheStreamDoesNotNotice(t *testing.T) {
	t.Parallel()
	tests := []moveCase{{channels: 1, delay: "50ms", stream: lab.Stream{Rate: 500, Size: 1400, Bare: true}}}
	for f := range inet.Families {
		for _, shared := range []bool{false, true} {
			tests = append(tests,
				moveCase{f, shared, 1, "", lab.Stream{Rate: 500, Size: 188}},
				moveCase{f, shared, 1, "50ms", lab.Stream{Rate: 500, Size: 188}},
				moveCase{f, shared, 200, "", lab.Stream{Rate: 10, Size: 188}})
		}
	}
	together(t, tests, func(t *testing.T, c moveCase) {
		n, first, mode := startPlain(t, triangle(c.delay)), ssm(c.family), traffic.Named
		if c.shared {
			first, mode = asm(c.family), traffic.AnySource
			n.onSharedTree(c.family)
		}
		if c.delay != "" { // the delay is a goroutine's, which a busy machine may hold up
			n.set("r3", makeBeforeBreak+"config/merge-window", "300")
		}
		if c.shared && c.channels > 1 {
			// Each source's first packet on the new branch waits for r2's daemon, which
			// must not also queue for the CPU.
			n.must(unix.Setpriority(unix.PRIO_PGRP, n.Daemons["r2"].Process.Pid, favour))
			n.set("r3", makeBeforeBreak+"config/merge-window", "400")
		}
		senders, receivers := n.channels(first, c.channels, c.stream, mode)
		for move := range 20 {
			n.moveRoute(c.family, move, c.channels)
		}
		await(t, "routes on the old branch", 0, func() int { return len(n.routes("r2")) })
		n.awaitRoute("r1", senders[0].Channel, "src>r3 CONNECTED")
		for _, r := range receivers {
			r.leavesWhole()
		}
		if n.number("r3", makeBeforeBreak+"state/counters/merged-copies") == 0 || n.number("r3", makeBeforeBreak+"state/counters/timeouts") > 0 {
			t.Error("the counters are", n.get("r3", makeBeforeBreak+"state/counters"))
		}
	})
}

// On a shared tree, a router holds a source's first packets until its daemon has made a route.
func TestPacketsThatANewRouterHeldAreNotRepeated(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const window = 300 * time.Millisecond
		n := start(t, triangle(""))
		n.onSharedTree(f)
		n.set("r3", makeBeforeBreak+"config", fmt.Sprintf(`{"merge-window": %d, "switch-timeout": 60}`, window.Milliseconds()))
		s := n.sender("src", asm(f), 100)
		tv, all := n.join("tv", s, traffic.AnySource), inet.AnySource(s.Group)
		n.awaitRoute("r1", all, ">r3 AT_RP")
		s.Send(1)
		tv.gets(1)
		n.pointRoute(f, 0)
		n.awaitRoute("r1", all, ">r2,r3 AT_RP")

		n.suspend("r2")
		s.Send(5)
		tv.gets(6)
		time.Sleep(2 * window) // their age is what is tested
		n.must(n.Daemons["r2"].Process.Signal(unix.SIGCONT))
		n.awaitRoute("r3", s.Channel, "r2>tv NOT_JOINED")
		s.Send(1)
		tv.leavesWhole()
	})
}

func TestWithTheFeatureOffTheStreamNotices(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, triangle("50ms"))
		n.set("r3", makeBeforeBreak+"config/enabled", "false")
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()
		for move := range 2 {
			n.awaitRoute("r3", s.Channel, n.pointRoute(f, move)+">tv JOINED")
			tv.flows().flows()
		}
		tally := tv.Leave(0)
		if tally.Lost == 0 {
			t.Errorf("got %+v", tally)
		}
	})
}

// The packets are the same to the last bit, so only their number can be checked.
func TestRouteMovesUnderIdenticalPackets(t *testing.T) {
	t.Parallel()
	n, group := start(t, triangle("")), ssm(inet.IPv4)
	s := n.sender("src", group, 8)
	n.join("tv", s, traffic.Named)
	n.awaitRoute("r1", s.Channel, "src>r3 CONNECTED")
	access := n.tap("tv", "r3")
	var conn *ipv4.PacketConn
	n.must(n.Nodes["src"].Do(func() error {
		udp, err := net.ListenUDP("udp4", &net.UDPAddr{IP: s.Source.AsSlice()})
		if err != nil {
			return err
		}
		raw, _ := udp.SyscallConn()
		_ = raw.Control(func(fd uintptr) { // or the kernel would number the packets
			err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
		})
		conn = ipv4.NewPacketConn(udp)
		return errors.Join(err, conn.SetMulticastTTL(9))
	}))
	defer conn.Close()

	stop, sent := make(chan struct{}), make(chan int)
	go func() {
		// The merge takes a copy that comes in under half the last gap for a twin. So after
		// a busy machine has held this sender up, it returns to its pace by steps.
		for count, last, gap := 0, time.Now(), time.Duration(0); ; count++ {
			select {
			case <-stop:
				sent <- count
				return
			case <-time.After(max(20*time.Millisecond, gap*2/3)):
				began := time.Now()
				_, _ = conn.WriteTo([]byte("the same again"), nil, &net.UDPAddr{IP: group.AsSlice(), Port: 9})
				last, gap = began, time.Since(last)
			}
		}
	}()
	for move := range 20 {
		n.moveRoute(inet.IPv4, move, 1)
	}
	n.awaitValue("r3", routePath(s.Channel, "state/switch"), "")
	close(stop)
	count := <-sent
	await(t, "packets", count, func() int { return len(access.packetsOf(s)) })
	frames := access.packetsOf(s)
	if first, last := frames[0].Data, frames[len(frames)-1].Data; string(first) != string(last) {
		t.Errorf("the packets differ:\n%x\n%x", first, last)
	}
}

func TestWithNoWindowTheDataplaneFlips(t *testing.T) {
	t.Parallel()
	n := start(t, triangle("50ms"))
	n.set("r3", makeBeforeBreak+"config/merge-window", "0")
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	n.moveRoute(inet.IPv4, 0, 1)
	tally := tv.flows().Tally()
	if tally.Lost > 0 || tally.Duplicated == 0 {
		t.Errorf("after a flip to the slower path: %+v", tally)
	}
}

// bridged is the three-router case with a bridge on each way into r3, where
// nftables can drop packets. On a router, tc comes before it.
const bridged = `
routers: [r1, r2, r3]
hosts: [src, tv]
links: [[src, r1], {nodes: [r1, r2], delay: 20ms}, {nodes: [r2, r3], bridge: true}, {nodes: [r1, r3], bridge: true}, [r3, tv]]
`

// drop loses, in silence, the data that a router sends on a bridged link.
func (n *network) drop(router, link string) (mend func()) {
	n.t.Helper()
	testkit.Need(n.t, "nft")
	nft := func(script string) {
		n.must(n.Bridges.Do(exec.CommandContext(n.t.Context(), "nft", script).Run))
	}
	port := fmt.Sprintf("p%d-%d", 1+slices.Index(n.Links, n.Link(link)), 1+slices.Index(n.Routers, router))
	nft(fmt.Sprintf(`table bridge cut { chain cut { type filter hook forward priority 0; iifname %q meta l4proto udp drop; }; }`, port))
	return func() { nft("delete table bridge cut") }
}

func TestStalledSwitchStaysOnTheOldPath(t *testing.T) {
	t.Parallel()
	n := start(t, bridged)
	n.set("r3", makeBeforeBreak+"config/switch-timeout", "1")
	s := n.stream("src", ssm(inet.IPv4))
	tv, mend := n.join("tv", s, traffic.Named).flows(), n.drop("r2", "r2-r3")
	n.pointRoute(inet.IPv4, 0)
	for leaf, want := range map[string]string{"phase": "STALLED", "interface": "r2", "neighbor": "10.0.3.2", "counters/second-path/packets": "0"} {
		n.awaitValue("r3", routePath(s.Channel, "state/switch/"+leaf), want)
	}
	n.awaitValue("r3", makeBeforeBreak+"state/counters/timeouts", "1")
	out, _ := n.command("r3", coppice(t), "show", "routes", "--run-dir", n.Daemons["r3"].Dir)
	if !strings.Contains(out, "STALLED r2") {
		t.Errorf("show routes prints\n%s", out)
	}
	mend()
	n.awaitRoute("r3", s.Channel, "r2>tv JOINED")
	tv.flows().leavesWhole()
}

func TestLinkReversesUnderTheStream(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1, r2, r3]
hosts: [src, tv, pc]
links: [[src, r1], [r1, r2], [r2, r3], {nodes: [r1, r3], cost: 5, delay: 20ms}, [r3, tv], [r2, pc]]
`)
		s := n.stream("src", ssm(f))
		tv, pc := n.join("tv", s, traffic.Named).flows(), n.join("pc", s, traffic.Named).flows()
		for range 2 {
			n.Link("r1-r2").Cost = 20
			n.must(n.Reroute())
			n.awaitRoute("r2", s.Channel, "r3>pc JOINED")
			n.Link("r1-r2").Cost = 1
			n.must(n.Reroute())
			n.awaitRoute("r3", s.Channel, "r2>tv JOINED")
		}
		n.awaitRoute("r1", s.Channel, "src>r2 CONNECTED")
		tv.leavesWhole()
		pc.leavesWhole()
	})
}

func TestLiveLiveLosesNothingWhenEitherPathGoesSilent(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, bridged)
		n.set("r3", fmt.Sprintf("PIM/global/live-live/policies/policy[groups=%v]/config/spare-interface", f.AllGroups()), "r2")
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()
		n.awaitRoute("r1", s.Channel, "src>r2,r3 CONNECTED")
		for _, router := range []string{"r1", "r2", "r1", "r2"} {
			tv.flows()
			mend := n.drop(router, router+"-r3")
			tv.flows()
			merged := n.number("r3", makeBeforeBreak+"state/counters/merged-copies")
			tv.flows().flows()
			if n.number("r3", makeBeforeBreak+"state/counters/merged-copies") > merged+50 {
				t.Errorf("the path from %s was not cut", router)
			}
			mend()
		}
		tv.flows().leavesWhole()
	})
}
