package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

func boundaryOn(link, rest string) string {
	return fmt.Sprintf("MCAST/boundaries/boundary[interface=%s]/%s", link, rest)
}

func listOf(addr netip.Addr) string { return fmt.Sprintf(`["%v"]`, addr) }

func (n *network) awaitStopped(router, link, counter string) {
	n.t.Helper()
	await(n.t, counter+" on "+link, true, func() bool { return n.number(router, boundaryOn(link, "state/counters/"+counter)) > 0 })
}

func TestBoundaryKeepsAHomesGroupsFromTheProvider(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n, own := start(t, home), asm(f).Next()
		wan := n.tap("r1", "wan")
		tv := n.join("a", n.stream("src", asm(f)), traffic.AnySource).flows()

		n.set("gw", boundaryOn("wan", "config/groups"), listOf(own))
		ssdp := n.stream("b", own) // its first packets take the slow path
		n.join("a", ssdp, traffic.AnySource).flows()
		n.awaitStopped("gw", "wan", "out-packets")
		n.awaitStopped("gw", "wan", "out-reports")
		n.awaitWords("gw", "did not go out on wan, whose boundary stops them", "why %v %v", ssdp.Source, own)
		n.awaitWords("gw", fmt.Sprintf("BOTH: %v/", own), "boundaries")
		local := n.stream("gw", own) // a program on the proxy itself sends on wan
		wan.silent(local)
		n.restart("gw", syscall.SIGKILL)
		n.awaitStopped("gw", "wan", "out-packets")
		if packets, reports := len(wan.packetsOf(ssdp))+len(wan.packetsOf(local)), len(wan.reports(own)); packets+reports > 0 {
			t.Errorf("the provider got %d packets and %d reports", packets, reports)
		}

		// The entry of (*,G) would forward a new source at once.
		cam := n.sender("cam", asm(f), 100)
		n.set("gw", boundaryOn("lan", "config/sources"), listOf(cam.Source))
		lan := n.tap("a", "lan")
		cam.Start(t.Context())
		n.awaitStopped("gw", "lan", "out-packets")
		n.set("gw", boundaryOn("wan", "rules/rule[name=cam]/config"), fmt.Sprintf(`{"sources": %s, "direction": "IN"}`, listOf(cam.Source)))
		n.unset("gw", boundaryOn("lan", "config/sources"))
		n.awaitStopped("gw", "wan", "in-packets")
		lan.silent(cam)
		if got := len(lan.packetsOf(cam)); got > 0 {
			t.Errorf("the LAN got %d packets of a stopped source", got)
		}

		n.unset("gw", "MCAST/boundaries")
		await(t, "the group upstream", true, func() bool {
			return len(wan.packetsOf(ssdp)) > 0 && len(wan.packetsOf(local)) > 0 && len(wan.reports(own)) > 0
		})
		await(t, "the source on the LAN", true, func() bool { return len(lan.packetsOf(cam)) > 0 })
		tv.leavesWhole()
	})
}

func TestBoundariesAndFiltersEndAndResumeRunningStreams(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1, r2, rp]\nhosts: [src, tv]\nlinks: [[src, r1], {nodes: [r1, r2], mtu: 1400}, [r2, rp], [rp, tv]]")
		n.staticRP(f, n.addr("rp", "r2-rp", f))
		core, far := n.tap("r2", "r1"), n.tap("rp", "r2")
		bystander := n.join("tv", n.stream("src", ssm(f).Next()), traffic.Named).flows()

		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()
		n.set("r2", boundaryOn("rp", "config/groups"), listOf(s.Group))
		far.silent(s)
		n.awaitRoute("r1", s.Channel, "none")
		n.awaitWords("r2", "The boundary on rp would not let it out.", "why %v %v", s.Source, s.Group)
		n.unset("r2", "MCAST/boundaries")
		tv.flows()
		n.set("r2", boundaryOn("r1", "config/groups"), listOf(s.Group))
		n.awaitRoute("r2", s.Channel, "r1>rp AT_BOUNDARY")
		n.awaitWords("r2", "(!) The boundary on r1 does not let it in.", "why %v %v", s.Source, s.Group)
		n.unset("r2", "MCAST/boundaries")
		tv.flows()

		// The Registers of r1 are unicast to r2. They are fragments, too.
		for at, link := range []string{"r1", "rp"} {
			group := []netip.Addr{asm(f).Next(), asm(f).Next().Next()}[at]
			n.set("r2", boundaryOn(link, "config/groups"), listOf(group))
			scoped := n.sender("src", group, 1340)
			viewer := n.join("tv", scoped, traffic.AnySource)
			scoped.Send(20)
			await(t, "Registers at "+link, true, func() bool {
				return n.number("r2", boundaryOn(link, "state/counters/"+[]string{"in-packets", "out-packets"}[at])) >= 20
			})
			n.awaitRoute("rp", scoped.Channel, "none")
			if got := viewer.Tally().Received; got > 0 {
				t.Errorf("%d packets have passed the boundary on %s in Registers", got, link)
			}
		}

		registered := n.stream("src", asm(f))
		radio := n.join("tv", registered, traffic.AnySource).flows()
		n.set("rp", "PIM/global/register/config/filter-sources", "192.0.2.1")
		await(t, "the stream's end", false, func() bool { return core.carries(registered) })
		n.unset("rp", "PIM/global/register/config/filter-sources")
		radio.flows()
		bystander.leavesWhole()
	})
}

func TestTTLThresholdHoldsInTheKernelAndInTheDaemon(t *testing.T) {
	t.Parallel()
	n := start(t, "routers: [r1]\nhosts: [src, tv]\nlinks: [[src, r1], {nodes: [r1, tv], mtu: 1280}]")
	const threshold, count = 16, 5
	n.set("r1", boundaryOn("tv", "config/ttl-threshold"), strconv.Itoa(threshold))
	lan := n.tap("tv", "r1")
	for f := range inet.Families {
		s := n.sender("src", ssm(f), 100)
		n.join("tv", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "src>tv CONNECTED")
		for ttl := uint8(threshold); ttl <= threshold+1; ttl++ {
			for range count {
				n.inject("src", "r1", inet.Datagram{Src: s.Source, Dst: s.Group, Protocol: inet.UDP, TTL: ttl, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}}.SealUDP())
			}
		}
		await(t, "the packets above the threshold", count, func() int {
			return len(lan.matching(func(d inet.Datagram) bool { return d.Dst == s.Group && d.Protocol == inet.UDP && d.TTL == threshold }))
		})
	}
	n.awaitValue("r1", boundaryOn("tv", "state/counters/ttl-packets"), strconv.Itoa(2*count))

	// A source with no route yet goes through the daemon, from its first packet.
	n.staticRP(inet.IPv4, n.addr("r1", "src-r1", inet.IPv4))
	s := n.sender("src", asm(inet.IPv4), 100)
	n.join("tv", s, traffic.AnySource)
	n.awaitValue("r1", routePath(inet.AnySource(s.Group), "state/upstream-state"), "AT_RP")
	n.inject("src", "r1", inet.Datagram{Src: s.Source, Dst: s.Group, Protocol: inet.UDP, TTL: threshold, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}})
	n.awaitValue("r1", boundaryOn("tv", "state/counters/ttl-packets"), strconv.Itoa(2*count+1))
	if low := lan.matching(func(d inet.Datagram) bool { return d.Protocol == inet.UDP && d.TTL < threshold }); len(low) > 0 {
		t.Errorf("%d packets have passed the threshold", len(low))
	}

	// The boundary and its counters outlast the interface.
	n.set("r1", boundaryOn("tv", "config/groups"), listOf(s.Group))
	n.ip("r1", "link delete tv")
	n.must(n.Nodes["r1"].Veth("tv", n.Nodes["tv"], "r1", 1500))
	n.ip("r1", "link set tv up")
	n.ip("tv", "link set r1 up")
	await(t, "a stopped packet", true, func() bool {
		n.inject("tv", "r1", inet.Datagram{Src: s.Source, Dst: s.Group, Protocol: inet.UDP, TTL: threshold, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}})
		return n.number("r1", boundaryOn("tv", "state/counters/in-packets")) > 0
	})
	n.awaitValue("r1", boundaryOn("tv", "state/counters/ttl-packets"), strconv.Itoa(2*count+1))
}

func TestCheckWarnsOfAProxyWithNoBoundary(t *testing.T) {
	t.Parallel()
	const proxy = `network-instances:
  network-instance:
    - name: DEFAULT
      protocols: {protocol: [{identifier: IGMP, name: DEFAULT, igmp: {interfaces: {interface: [
        {config: {interface-id: lan, enabled: true}},
        {config: {interface-id: wan, enabled: true}, proxy: {config: {upstream: true}}}]}}}]}
      multicast: {boundaries: {boundary: [%s]}}
`
	for boundary, want := range map[string]string{
		"": "home.yaml:6: /network-instances",
		"config: {interface: wan, groups: [239.255.0.0/16]}": "",
		"config: {interface: lan, groups: [239.255.0.0/16]}": "",
		"config: {interface: wan, direction: OUT}":           "this stops nothing",
		"config: {interface: wna, groups: [239.255.0.0/16]}": "no multicast protocol runs on wna",
	} {
		var warnings strings.Builder
		check := exec.CommandContext(t.Context(), coppice(t), "check", write(t, filepath.Join(t.TempDir(), "home.yaml"), fmt.Sprintf(proxy, boundary)))
		check.Stderr = &warnings
		out, err := check.Output()
		if err != nil || !strings.HasSuffix(string(out), "is valid\n") || !strings.Contains(warnings.String(), want) || want == "" && warnings.Len() > 0 {
			t.Errorf("with %q: %v, %q and %q", boundary, err, out, &warnings)
		}
	}
}
