package e2e

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func TestReversePathFollowsRoutesThatChangeWithoutAWord(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, strings.Replace(twoLinks, "name: a,", "name: a, bridge: true,", 1))
		n.set("r2", makeBeforeBreak+"config", `{"merge-window": 20, "switch-timeout": 1}`)
		s, source := n.stream("src", ssm(f)), n.subnet("src-r1", f)
		tv := n.join("tv", s, traffic.Named)
		takes := func(link string) {
			t.Helper()
			n.awaitRoute("r2", s.Channel, link+">tv JOINED")
			n.awaitValue("r2", routePath(s.Channel, "state/detour/reason"), "")
			tv.flows()
		}
		ignore := func(value string) {
			n.must(n.Nodes["r2"].Sysctl(map[string]string{strings.ToLower(f.String()) + "/conf/all/ignore_routes_with_linkdown": value}))
		}
		// The routes are in another table, of which Coppice has no copy to compare.
		family := []string{"-4", "-6"}[f]
		n.ip("r2", "route add %v via %v table 7 metric 10", source, n.addr("r1", "a", f))
		n.ip("r2", "route add %v via %v table 7 metric 50", source, n.addr("r1", "b", f))
		n.ip("r2", "%s rule add to %v table 7", family, source)
		n.ip("r2", "route del %v", source)
		takes("a")
		n.must(n.SetCarrier("r2", n.Link("a"), false))
		n.awaitRoute("r2", s.Channel, ">tv NO_INTERFACE")
		ignore("1")
		takes("b")
		n.must(n.SetCarrier("r2", n.Link("a"), true))
		takes("a")
		n.ip("r2", "%s rule del to %v table 7", family, source)

		// A gateway that is one of many addresses, and one that VRRP keeps on a macvlan.
		gateway := n.addr("r1", "b", f)
		var batch strings.Builder
		for range 250 {
			gateway = gateway.Next()
			if gateway != n.addr("r2", "b", f) {
				fmt.Fprintf(&batch, "address add %v/%d dev b\n", gateway, n.subnet("b", f).Bits())
			}
		}
		lines := strings.SplitAfter(batch.String(), "\n")
		n.ip("r1", "-batch %s", write(t, t.TempDir()+"/batch", strings.Join(lines[:60], "")))
		n.ip("r2", "route add %v via %v", s.Source, netip.MustParsePrefix(strings.Fields(lines[40])[2]).Addr())
		takes("b")
		virtual := n.addr("r2", "a", f).Next()
		n.ip("r1", "link add vrrp link a up type macvlan")
		n.ip("r1", "address add %v dev vrrp", virtual)
		n.ip("r2", "route replace %v via %v", s.Source, virtual)
		takes("a")
		n.awaitValue("r1", pimOn(f, "b", "state/unlisted-addresses"), "0")
		n.ip("r1", "-batch %s", write(t, t.TempDir()+"/batch", strings.Join(lines[60:], "")))
		n.awaitCount("r1", pimOn(f, "b", "state/unlisted-addresses"), 1)
	})
}

func TestLinksWithNoIPv4Address(t *testing.T) {
	t.Parallel()
	n, f := startPlain(t, `
routers: [r1, r2]
proxies: {gw: [r2]}
hosts: [src, tv]
links: [[src, r1], [r1, r2], [r2, gw], [gw, tv]]
`), inet.IPv4
	address := on("PIM", "gw", "state/address")
	proper := n.get("r2", address)
	n.ip("r2", "address add 169.254.1.1/16 dev gw scope link")

	for number, ends := range [][2]string{{"r1", "r2"}, {"r2", "r1"}} {
		n.ip(ends[0], "-4 address flush dev %s", ends[1])
		n.ip(ends[0], "address add 192.0.2.%d/32 dev lo", number+1)
	}
	n.ip("r2", "route add %v via inet6 fe80::1 dev r1", n.subnet("src-r1", f))
	n.ip("gw", "-4 address flush dev r2")
	n.awaitValue("r2", on("PIM", "r1", "state/address"), "192.0.2.2")
	n.awaitValue("gw", on("IGMP", "r2", "host/state/address"), "0.0.0.0")
	s, wan := n.stream("src", ssm(f)), n.tap("r2", "gw")
	n.join("tv", s, traffic.Named).flows().leavesWhole()
	reports := wan.matching(func(d inet.Datagram) bool {
		m, _ := wire.Decode(d)
		report, is := m.(wire.Report)
		return is && report.Records[0].Group == s.Group
	})
	if d, _ := reports[0].Datagram(); !d.Src.IsUnspecified() {
		t.Error("the proxy reports from", d.Src)
	}

	n.restart("r2", sigterm) // so that it has no address to keep
	n.awaitValue("r2", address, proper)
	n.ip("r2", "address del %s/24 dev gw", proper)
	n.awaitValue("r2", address, "169.254.1.1")
	n.ip("r2", "address add %s/24 dev gw", proper)
	n.awaitValue("r2", address, proper)
}

func TestDRRegistersASourceThatOnlyALinkRouteReaches(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, `
routers: [r1, r2, rp]
hosts: [src, tv]
links: [{name: studio, nodes: [src, r1, r2]}, [r1, rp], [r2, rp], [rp, tv]]
`)
		n.staticRP(f, n.addr("rp", "rp-tv", f))
		source := netip.MustParsePrefix([]string{"10.9.9.9/24", "fd00:99::9/64"}[f])
		n.ip("src", "address add %v dev studio", source)
		n.ip("r1", "route add %v dev studio", source.Masked())
		n.ip("r2", "route add %v dev studio", source.Masked())
		n.ip("rp", "route add %v via %v", source.Masked(), n.addr("r1", "r1-rp", f))
		var s *traffic.Sender
		n.must(n.Nodes["src"].Do(func() (err error) {
			s, err = traffic.NewSender(traffic.Stream{Channel: inet.Channel{Source: source.Addr(), Group: asm(f)}, Rate: rate, Size: 100}, "studio")
			return err
		}))
		defer s.Close()
		s.Start(t.Context())
		n.join("tv", s, traffic.AnySource).flows()
		n.awaitRoute("r1", s.Channel, "studio>rp CONNECTED")
	})
}

func TestHalvesOfALANMeetAtTheirFirstDuplicate(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, `
routers: [r1, r2]
hosts: [src, tv]
links: [{name: studio, nodes: [src, r1, r2]}, {name: lan, nodes: [r1, r2, tv]}]
`)
		s := n.stream("src", ssm(f))
		n.must(n.Isolate("r2", n.Link("lan"), true))
		for _, router := range []string{"r1", "r2"} {
			n.set(router, on("PIM", "lan", "config/hello-interval"), "255", on(listeners(f), "lan", "static-membership-groups"), staticGroups(f, s.Source.String(), 1))
			n.restart(router, sigterm)
			n.awaitRoute(router, s.Channel, "studio>lan CONNECTED")
		}
		tv := n.join("tv", s, traffic.Named).flows()
		n.must(n.Isolate("r2", n.Link("lan"), false))
		n.awaitRoute("r1", s.Channel, "studio> CONNECTED")
		if tally := tv.flowsOnce(); tally.Lost > 0 {
			t.Errorf("got %+v", tally)
		}
	})
}

func TestRestartKeepsTheAddressThatTheNeighborsKnow(t *testing.T) {
	t.Parallel()
	n, f := startPlain(t, chain), inet.IPv6
	tv := n.join("tv", n.stream("src", ssm(f)), traffic.Named).flows()
	n.ip("r1", "address add fe80::99/64 dev r2") // the kernel lists the newest first
	n.replace("r1", syscall.SIGKILL, tv)
	n.awaitValue("r1", pimOn(f, "r2", "state/address"), "fe80::1")

	// With no journal it cannot, so the neighbour has to notice.
	n.must(n.Daemons["r1"].Stop(syscall.SIGKILL))
	n.must(journal.Remove(filepath.Join(n.Daemons["r1"].Dir, "journal")))
	n.restart("r1", syscall.SIGKILL)
	n.awaitValue("r2", routePath(inet.Channel{Source: n.addr("src", "src-r1", f), Group: ssm(f)}, "state/upstream-neighbor"), "fe80::99")
	n.awaitValue("r2", "PIM/global/state/neighbor-count", "2")
	tv.flows().flowsOnce()
}
