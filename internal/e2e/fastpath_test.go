package e2e

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf/link"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// TestOnTheFastPath runs tests of other files again. COPPICE_FAST_PATH does that for any.
func TestOnTheFastPath(t *testing.T) {
	t.Parallel()
	for mode, tests := range map[xdpMode]map[string]func(*testing.T){
		genericXDP: {
			"copies":    TestCopiesAreRoutedAndCounted,
			"boundary":  TestBoundaryKeepsAHomesGroupsFromTheProvider,
			"fragments": TestMergeIsExactWhateverTheFragments,
			"restart":   TestLiveLiveRestartsWithNoDuplicate,
			"standby":   TestOnlyOneOfTwoStandbysGoesOn,
		},
		nativeXDP: {
			"refusals": TestWhatMustNotBeForwardedIsCounted,
			"health":   TestHealthIsExactOnTwoPaths,
			"merge":    TestPathsThatShareNoPacketsChangeOverOnce,
			"legs":     TestFailoverForwardsOneLegAtATime,
			"markets":  TestMarketFeedsCountMessagesAndNeedNotWait,
		},
	} {
		for name, test := range tests {
			t.Run(string(mode)+"/"+name, test)
		}
	}
}

// twoViewers has a router with two outgoing links.
const twoViewers = `
routers: [r1]
hosts: [src, tv, pc]
links: [[src, r1], [r1, tv], [r1, pc]]
`

// startForXDP leaves the fast path off.
func startForXDP(t *testing.T, mode xdpMode) *network {
	t.Helper()
	needRoot(t)
	options := lab.Options{Prepare: mode.prepare}
	if mode == nativeXDP { // the race detector watches the other mode
		options.Binary = coppice(t)
	}
	return startWith(t, twoViewers, options)
}

func bothXDPModes(t *testing.T, test func(*testing.T, xdpMode)) {
	t.Helper()
	t.Parallel()
	for _, mode := range []xdpMode{genericXDP, nativeXDP} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

// takenFrom returns the packets of an interface that have taken the fast path.
func (n *network) takenFrom(router, name string) int {
	return n.number(router, fmt.Sprintf("/interfaces/interface[name=%s]/state/fast-path/packets", name))
}

// expectPath checks that a viewer's packets go where state says. They must be all that come from src.
func (n *network) expectPath(c inet.Channel, viewer receiver, want string) {
	n.t.Helper()
	n.awaitPlacement("r1", c, want)
	before := n.takenFrom("r1", "src")
	viewer.gets(viewer.Tally().Received + 10)
	if taken := n.takenFrom("r1", "src") - before; (taken > 0) != (want == "XDP") {
		n.t.Fatalf("state says %s, and %d packets took the fast path", want, taken)
	}
}

// xdpPrograms counts those on a node's interfaces, and their marks.
func (n *network) xdpPrograms(node string) string {
	links := n.ip(node, "link")
	return fmt.Sprintf("%d programs, %d marks", strings.Count(links, "prog/xdp"), strings.Count(links, "coppice.xdp-"))
}

func TestFastPathComesAndGoesAndRestartsWithNoLoss(t *testing.T) {
	bothXDPModes(t, func(t *testing.T, mode xdpMode) {
		n := startForXDP(t, mode)
		n.staticRP(inet.IPv6, n.addr("r1", "src-r1", inet.IPv6))
		named, open := n.stream("src", ssm(inet.IPv4)), n.stream("src", asm(inet.IPv6))
		var viewers []receiver
		for _, host := range []string{"tv", "pc"} {
			viewers = append(viewers, n.join(host, named, traffic.Named).flows(), n.join(host, open, traffic.AnySource).flows())
		}
		expectFast := func() {
			t.Helper()
			n.awaitPlacement("r1", open.Channel, "XDP")
			n.expectPath(named.Channel, viewers[0], "XDP")
			n.awaitValue("r1", "/interfaces/interface[name=src]/state/fast-path/mode", strings.ToUpper(string(mode)))
			await(t, "the XDP programs", "3 programs, 3 marks", func() string { return n.xdpPrograms("r1") })
		}
		expectNone := func() {
			t.Helper()
			n.expectPath(named.Channel, viewers[0], "none")
			await(t, "the XDP programs", "0 programs, 0 marks", func() string { return n.xdpPrograms("r1") })
		}
		for range 2 {
			n.turnFastPathOn("r1", mode)
			expectFast()
			n.set("r1", fastPath, "false")
			expectNone()
		}
		n.turnFastPathOn("r1", mode)
		n.replace("r1", syscall.SIGKILL, viewers...)
		expectFast()
		n.awaitWords("r1", "It is on the fast path", "why %v %v", named.Source, named.Group)

		// The next daemon knows the programs by their marks alone.
		d := n.Daemons["r1"]
		n.must(d.Stop(syscall.SIGKILL))
		n.must(os.Remove(filepath.Join(d.Dir, "kernel.json")))
		n.must(d.Start(t.Context()))
		expectFast()

		// One that is not to use the fast path takes them off.
		settings := strings.Replace(n.config("r1"), `"fast-path":true`, `"fast-path":false`, 1)
		n.restart("r1", syscall.SIGKILL, "--config", write(t, filepath.Join(t.TempDir(), "off.json"), settings))
		expectNone()

		n.turnFastPathOn("r1", mode)
		expectFast()
		for _, v := range viewers {
			v.leavesWhole()
		}
		n.must(d.Stop(sigterm))
		if left := n.xdpPrograms("r1"); left != "0 programs, 0 marks" {
			t.Errorf("a daemon that withdrew left %s", left)
		}
	})
}

func TestRouteThatNeedsTcMovesThereAndBackWithNoLoss(t *testing.T) {
	bothXDPModes(t, func(t *testing.T, mode xdpMode) {
		n := startForXDP(t, mode)
		n.turnFastPathOn("r1", mode)
		s := n.stream("src", ssm(inet.IPv4))
		tv, pc := n.join("tv", s, traffic.Named).flows(), n.join("pc", s, traffic.Named).flows()
		while := func(want string, do, undo func()) {
			t.Helper()
			n.expectPath(s.Channel, tv, "XDP")
			do()
			n.expectPath(s.Channel, tv, want)
			undo()
		}
		run := func(line string) func() {
			return func() {
				words := strings.Fields(line)
				if out, err := n.command("r1", words[0], words[1:]...); err != nil {
					t.Fatalf("%s: %s", line, out)
				}
			}
		}

		while("SMALLER_MTU pc", run("ip link set pc mtu 1400"), func() {
			n.awaitWords("r1", "It stays on tc, off the fast path, since pc has a smaller MTU", "why %v %v", s.Source, s.Group)
			n.awaitWords("r1", "pc has a smaller MTU", "fast-path")
			run("ip link set pc mtu 1500")()
		})
		while("STACKED_LINKS src", run("ip link add upper link src type macvlan"), run("ip link del upper"))
		while("RESERVED",
			func() { n.set("r1", qosPath+"config/enabled", "true", policy(inet.IPv4, "priority"), "26") },
			func() { n.unset("r1", strings.TrimSuffix(qosPath, "/")) })

		var local receiver
		while("LOCAL_LISTENER", func() { local = n.joinOn("r1", "src", s, traffic.Named) }, func() { local.flows().Leave(0) })

		static := fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]", s.Group)
		while("LINK_KIND vx0", func() {
			n.batch("r1", "link add vx0 up type vxlan id 7 dstport 4789 remote 192.0.2.9", "address add 192.0.2.1/24 dev vx0")
			n.set("r1", on("IGMP", "vx0", "config/enabled"), "true", on("IGMP", "vx0", static+"/config/source"), s.Source.String())
		}, func() { n.unset("r1", on("IGMP", "vx0", static)) })

		if mode == genericXDP {
			while("DIFFERENT_MAC tv", run("ip link set tv address 02:00:00:00:fb:00"), run("ip link set tv address 02:00:00:00:fa:00"))
		}

		// The kernel drops an interface's packets while it changes the root qdisc, so only pc is counted through that.
		n.expectPath(s.Channel, tv, "XDP")
		tv.leavesWhole()
		tv = n.join("tv", s, traffic.Named).flows()
		while("QUEUES tv", run("tc qdisc add dev tv root tbf rate 1gbit burst 1m limit 1m"), run("tc qdisc del dev tv root"))
		n.expectPath(s.Channel, tv, "XDP")
		pc.leavesWhole()
	})
}

func TestFastPathLeavesAForeignProgramAndAnUnwillingDriverAlone(t *testing.T) {
	t.Parallel()
	n := startForXDP(t, nativeXDP)
	n.must(setFeatures(n.Nodes["pc"], map[string]bool{"rx-gro": false}))
	foreign := n.attachXDP("r1", "src", n.constantXDP(xdpPass), link.XDPGenericMode)
	n.turnFastPathOn("r1", nativeXDP)
	s := n.stream("src", ssm(inet.IPv6))
	tv := n.join("tv", s, traffic.Named).flows()
	n.expectPath(s.Channel, tv, "FOREIGN_PROGRAM src")
	n.awaitWords("r1", "src has someone else's XDP program", "xdp")
	n.awaitLog("r1", "an interface stays off the fast path")

	n.must(foreign.Close())
	n.expectPath(s.Channel, tv, "XDP")
	pc := n.join("pc", s, traffic.Named).flows()
	n.expectPath(s.Channel, tv, "DRIVER_REFUSES pc")
	n.must(setFeatures(n.Nodes["pc"], map[string]bool{"rx-gro": true}))
	n.expectPath(s.Channel, tv, "XDP")
	pc.flows().leavesWhole()

	// Someone takes the program off.
	n.ip("r1", "link set src xdpdrv off")
	await(t, "the XDP programs", "3 programs, 3 marks", func() string { return n.xdpPrograms("r1") })
	n.expectPath(s.Channel, tv, "XDP")
}

// A copy is counted for each port and each interface, and has the port's own address.
func TestBroadcastIsCountedExactly(t *testing.T) {
	bothXDPModes(t, func(t *testing.T, mode xdpMode) {
		n := startForXDP(t, mode)
		n.turnFastPathOn("r1", mode)
		s := n.sender("src", ssm(inet.IPv4), 1000)
		tv, pc := n.join("tv", s, traffic.Named), n.join("pc", s, traffic.Named)
		taps := map[string]*tap{"tv": n.tap("tv", "r1"), "pc": n.tap("pc", "r1")}
		n.awaitRoute("r1", s.Channel, "src>pc,tv CONNECTED")
		send := func(want map[string]int) {
			t.Helper()
			n.awaitPlacement("r1", s.Channel, "XDP")
			before := n.takenFrom("r1", "src")
			s.Send(200)
			await(t, "packets on the fast path", 200, func() int { return n.takenFrom("r1", "src") - before })
			for name, packets := range want {
				n.awaitValue("r1", routePath(s.Channel, fmt.Sprintf("branches/branch[interface-id=%s]/state/counters/packets", name)), fmt.Sprint(packets))
				await(t, "frames out of "+name, packets/100, func() int { // beside a few of the protocols'
					return n.number("r1", fmt.Sprintf("/interfaces/interface[name=%s]/state/counters/out-multicast-pkts", name)) / 100
				})
			}
		}
		send(map[string]int{"tv": 200, "pc": 200})

		// A boundary has each copy checked.
		n.set("r1", boundaryOn("pc", "config/ttl-threshold"), fmt.Sprint(s.TTL-1))
		send(map[string]int{"tv": 400, "pc": 400})
		pc.gets(400)
		n.set("r1", boundaryOn("pc", "config/ttl-threshold"), fmt.Sprint(s.TTL))
		send(map[string]int{"tv": 600, "pc": 400})
		n.awaitValue("r1", boundaryOn("pc", "state/counters/ttl-packets"), "200")
		tv.leavesWhole()
		if got := pc.Tally().Received; got != 400 {
			t.Errorf("pc got %d packets", got)
		}
		for name, tap := range taps {
			own := n.kernelLink("r1", name).MAC
			for _, frame := range tap.all() {
				if len(frame.Data) > 1000 && !bytes.Equal(frame.Data[6:12], own[:]) {
					t.Fatalf("a copy on %s came from %x", name, frame.Data[6:12])
				}
			}
		}
	})
}

// Generic XDP cannot tell such a packet from several that a card is yet to cut.
func TestGenericXDPLeavesUnfinishedChecksumsToTc(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	n.set("r1", fastPath, "true")
	n.awaitValue("r1", "/interfaces/interface[name=src]/state/fast-path/mode", "GENERIC") // no veth here takes native frames
	s := n.sender("src", ssm(inet.IPv4), 100)
	tv := n.join("tv", s, traffic.Named)
	n.awaitPlacement("r1", s.Channel, "XDP")
	n.must(n.Nodes["src"].Do(func() error { return sendSegmented(s.Channel, numbered(0, 10, 100), 100) }))
	tv.gets(10)
	n.awaitValue("r1", routePath(s.Channel, "state/counters/packets"), "10")
	n.awaitValue("r1", routePath(s.Channel, "state/fast-path/tc-packets"), "10")
}

// In generic mode the kernel ends a broadcast at the first interface that is down.
func TestAPortThatGoesDownDoesNotStopABroadcast(t *testing.T) {
	t.Parallel()
	n := startForXDP(t, genericXDP)
	n.turnFastPathOn("r1", genericXDP)
	s := n.stream("src", ssm(inet.IPv4))
	n.join("pc", s, traffic.Named).flows()
	tv := n.join("tv", s, traffic.Named).flows()
	n.expectPath(s.Channel, tv, "XDP")
	n.ip("r1", "link del pc")
	n.awaitRoute("r1", s.Channel, "src>tv CONNECTED")
	n.expectPath(s.Channel, tv, "XDP")
}

// This one needs a kernel with VLANs, so it runs in the guest.
func TestFastPathServesVLANsOfOneParent(t *testing.T) {
	if os.Getenv(guestBinary) == "" {
		return
	}
	t.Parallel()
	n := startWith(t, single, lab.Options{Prepare: genericXDP.prepare})
	s := n.sender("src", ssm(inet.IPv4), 100)
	var viewers []receiver
	for _, id := range []int{10, 20} {
		name, subnet := fmt.Sprint("vlan", id), netip.AddrFrom4([4]byte{192, 168, byte(id), 0})
		for node, end := range map[string][2]string{"r1": {"tv", subnet.Next().String()}, "tv": {"r1", subnet.Next().Next().String()}} {
			n.batch(node, fmt.Sprintf("link add %s link %s up type vlan id %d", name, end[0], id), fmt.Sprintf("address add %s/24 dev %s", end[1], name))
		}
		n.set("r1", on("IGMP", name, "config/enabled"), "true")
		viewers = append(viewers, n.joinOn("tv", name, s, traffic.Named))
	}
	n.set("r1", fastPath, "true", boundaryOn("vlan20", "config/ttl-threshold"), "1")
	n.awaitRoute("r1", s.Channel, "src>vlan10,vlan20 CONNECTED")
	n.awaitPlacement("r1", s.Channel, "XDP")
	s.Send(20)
	for _, v := range viewers {
		v.gets(20)
		v.leavesWhole()
	}
	if taken := n.takenFrom("r1", "src"); taken != 20 {
		t.Errorf("%d packets took the fast path", taken)
	}
}

// busyFastPath has an interface of r1 refuse the program, as the kernel does below a tunnel that has one.
func (n *network) busyFastPath() {
	n.t.Helper()
	n.set("r1", fastPath, "false")
	n.ip("r1", "link add overlay type vxlan id 7 dstport 4789 remote 192.0.2.9 dev studio")
	n.attachXDP("r1", "overlay", n.constantXDP(xdpPass), link.XDPGenericMode)
	n.set("r1", fastPath, "true")
	n.awaitWords("r1", "studio has refused the XDP program: file exists", "xdp")
}

func TestFastPathLeavesByAnAggregate(t *testing.T) {
	t.Parallel()
	n := startWith(t, `
routers: [r1]
hosts: [src, tv]
links: [[src, r1], {name: lag0, nodes: [r1, tv], members: [{name: e0, nodes: [r1, tv]}, {name: e1, nodes: [r1, tv]}]}]
`, lab.Options{Prepare: genericXDP.prepare})
	n.set("r1", fastPath, "true")
	out := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", out, traffic.Named).flows()
	n.expectPath(out.Channel, tv, "XDP")
	tv.leavesWhole()

	in := n.stream("tv", ssm(inet.IPv6))
	src := n.join("src", in, traffic.Named).flows()
	n.awaitPlacement("r1", in.Channel, "LINK_KIND lag0")
	src.leavesWhole()
}

// Each channel has outgoing interfaces of its own, so they need far more device maps than are kept ready.
func TestFastPathHasRoomForManyFanouts(t *testing.T) {
	t.Parallel()
	const ports = 7
	var links strings.Builder
	for port := range ports {
		fmt.Fprintf(&links, ", {name: tv%d, nodes: [r1, tv]}", port)
	}
	needRoot(t)
	n := startWith(t, "routers: [r1]\nhosts: [src, tv]\nlinks: [[src, r1]"+links.String()+"]", lab.Options{Binary: coppice(t), Prepare: genericXDP.prepare})
	n.turnFastPathOn("r1", genericXDP)
	source := n.addr("src", "src-r1", inet.IPv4)
	var settings []string
	var datagrams []inet.Datagram
	for set := 1; set < 1<<ports; set++ {
		group := nthGroup(inet.IPv4, set)
		datagrams = append(datagrams, inet.Datagram{Src: source, Dst: group, Protocol: inet.UDP, TTL: 8, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}})
		for port := range ports {
			if set>>port&1 != 0 {
				settings = append(settings, on("IGMP", fmt.Sprint("tv", port), fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", group)), source.String())
			}
		}
	}
	n.set("r1", settings...)
	await(t, "routes on the fast path", len(datagrams), func() int {
		out, _ := n.cli("r1", "show", "fast-path")
		return strings.Count(out, " XDP ")
	})
	var taps []*tap
	for port := range ports {
		taps = append(taps, n.tap("tv", fmt.Sprint("tv", port)))
	}
	n.inject("src", "r1", datagrams...)
	for port, tap := range taps {
		copies := func() []testkit.Frame {
			return tap.matching(func(d inet.Datagram) bool { return d.Protocol == inet.UDP })
		}
		await(t, "copies", 1<<(ports-1), func() int { return len(copies()) })
		for set := 1; set < 1<<ports; set++ {
			group := nthGroup(inet.IPv4, set)
			if got := len(tap.matching(func(d inet.Datagram) bool { return d.Dst == group })); got != set>>port&1 {
				t.Errorf("tv%d got %d copies of %v", port, got, group)
			}
		}
	}
	if taken := n.takenFrom("r1", "src"); taken != len(datagrams) {
		t.Errorf("%d packets took the fast path", taken)
	}

	// A route with four ports or more counts a broadcast once. Each port keeps its own total as others come and go.
	c, packet := inet.Channel{Source: source, Group: nthGroup(inet.IPv4, 0b111)}, datagrams[0b111-1]
	static := func(port int) string {
		return on("IGMP", fmt.Sprint("tv", port), fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]", c.Group))
	}
	expectAfterOneMore := func(outgoing, want string) {
		t.Helper()
		n.awaitRoute("r1", c, "src>"+outgoing+" CONNECTED")
		n.awaitPlacement("r1", c, "XDP")
		n.inject("src", "r1", packet)
		await(t, "the packets on "+outgoing, want, func() string {
			var counts []string
			for name := range strings.SplitSeq(outgoing, ",") {
				counts = append(counts, n.get("r1", routePath(c, fmt.Sprintf("branches/branch[interface-id=%s]/state/counters/packets", name))))
			}
			return strings.Join(counts, ",")
		})
	}
	n.set("r1", static(3)+"/config/source", source.String())
	expectAfterOneMore("tv0,tv1,tv2,tv3", "2,2,2,1")
	n.set("r1", static(4)+"/config/source", source.String())
	expectAfterOneMore("tv0,tv1,tv2,tv3,tv4", "3,3,3,2,1")
	n.unset("r1", static(0), static(1))
	expectAfterOneMore("tv2,tv3,tv4", "4,3,2")
}
