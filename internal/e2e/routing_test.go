package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

func TestStreamCrossesTwoRoutersAndStopsAfterTheLeave(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		for _, hook := range []string{"auto", "clsact"} {
			n := start(t, chain, "--attach", hook)
			core, access := n.tap("r2", "r1"), n.tap("tv", "r2")
			s := n.stream("src", ssm(f))
			core.silent(s)

			tv := n.join("tv", s, traffic.Named)
			tv.gets(500)
			n.awaitRoute("r1", s.Channel, "src>r2 CONNECTED")
			n.awaitRoute("r2", s.Channel, "r1>tv JOINED")
			tv.leavesWhole()

			n.awaitRoute("r2", s.Channel, "none")
			n.awaitRoute("r1", s.Channel, "none")
			core.silent(s)
			access.silent(s)
		}
	})
}

func TestAssertLeavesOneForwarder(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1, r2, r3]
hosts: [src, tv, pc]
links:
  - {name: studio, nodes: [src, r1, r2]}
  - {name: lan, nodes: [tv, r1, r2, r3]}
  - [r3, pc]
settings:
  r1: {"PIM/interfaces/interface[interface-id=lan]/config/dr-priority": 9}
`)
		n.ip("r3", "route replace %v via %v metric 20", n.subnet("studio", f), n.addr("r2", "lan", f))
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()
		n.awaitRoute("r1", s.Channel, "studio>lan CONNECTED")

		n.join("pc", s, traffic.Named).flows()
		n.awaitValue("r1", routePath(s.Channel, "branches/branch[interface-id=lan]/state/assert-state"), "LOSER")
		n.awaitRoute("r1", s.Channel, "studio> CONNECTED")
		n.awaitRoute("r2", s.Channel, "studio>lan CONNECTED")
		tally := tv.flows().Tally()
		if tally.Lost > 0 {
			t.Errorf("got %+v", tally)
		}
		n.join("tv", s, traffic.Named).flows().leavesWhole()
	})
}

func TestFlowReturnsAfterEveryFlap(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		n.ip("r2", "route del %v", n.subnet("src-r1", f))
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named)
		n.awaitRoute("r2", s.Channel, ">tv NO_ROUTE")
		n.must(n.Reroute())
		tv.flows()
		for range 20 {
			n.must(n.SetLink(n.Link("r1-r2"), false))
			n.awaitRoute("r2", s.Channel, ">tv NO_ROUTE")
			n.must(n.SetLink(n.Link("r1-r2"), true))
			tv.flows()
		}
	})
}

func TestLosingTheOnlyDownstreamLinkPrunes(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		s, core := n.stream("src", ssm(f)), n.tap("r2", "r1")
		n.join("tv", s, traffic.Named).flows()
		n.ip("tv", "link set r2 down")
		n.awaitRoute("r1", s.Channel, "none")
		core.silent(s)
	})
}

const twoLinks = `
routers: [r1, r2]
hosts: [src, tv]
links: [[src, r1], {name: a, nodes: [r1, r2]}, {name: b, nodes: [r1, r2]}, [r2, tv]]
`

func TestReversePathFollowsEveryKindOfRoute(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, twoLinks)
		n.set("r2", makeBeforeBreak+"config", `{"merge-window": 20, "switch-timeout": 1}`)
		s, source, family := n.stream("src", ssm(f)), n.subnet("src-r1", f), []string{"-4", "-6"}[f]
		tv := n.join("tv", s, traffic.Named)
		a, b := n.addr("r1", "a", f), n.addr("r1", "b", f)
		step := func(want, format string, args ...any) {
			t.Helper()
			n.ip("r2", family+" "+format, args...)
			if want == "" {
				n.awaitRoute("r2", s.Channel, ">tv NO_ROUTE")
				return
			}
			n.awaitRoute("r2", s.Channel, want+">tv JOINED")
			n.awaitRoute("r1", s.Channel, "src>"+want+" CONNECTED")
			tv.flows()
		}
		step("b", "route add %v via %v", s.Source, b) // more specific
		step("a", "route del %v", s.Source)
		step("", "route add blackhole %v", s.Source)
		step("a", "route del %v", s.Source)
		step("b", "route replace %v via %s fe80::1 dev b metric 20", source, "inet6")
		step("a", "route replace %v dev a metric 20", source)

		n.ip("r2", "%s route add %v via %v table 7", family, source, b)
		step("b", "rule add to %v table 7", source)
		step("a", "rule del to %v table 7", source)

		n.ip("r2", "%s nexthop add id 1 via %v dev b", family, b)
		step("b", "route add %v nhid 1", s.Source)
		step("a", "nexthop replace id 1 via %v dev a", a)
		n.must(n.Nodes["r2"].Sysctl(map[string]string{"ipv4/nexthop_compat_mode": "0"}))
		step("b", "nexthop replace id 1 via %v dev b", b)
		step("a", "link set dev b down") // takes the object and its route, with no word of the route
	})
}

// staticGroups configures a link with many channels of one source.
func staticGroups(f inet.Family, source string, count int) string {
	var groups []string
	for group := ssm(f); len(groups) < count; group = group.Next() {
		groups = append(groups, fmt.Sprintf(`{"static-group": "%v", "config": {"source": %q}}`, group, source))
	}
	return `{"static-groups": [` + strings.Join(groups, ",") + `]}`
}

func TestEqualCostRoutesShareTheChannels(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, twoLinks)
		n.ip("r2", "route replace %v metric 20 nexthop via %v nexthop via %v", n.subnet("src-r1", f), n.addr("r1", "a", f), n.addr("r1", "b", f))
		n.set("r2", on(listeners(f), "tv", "static-membership-groups"), staticGroups(f, n.addr("src", "src-r1", f).String(), 40))
		share := func() (count [2]int) {
			for _, r := range n.routes("r1") {
				for _, link := range r.Outgoing {
					count[link[0]-'a']++
				}
			}
			return count
		}
		await(t, "both links in use", true, func() bool { s := share(); return s[0]+s[1] == 40 && min(s[0], s[1]) >= 10 })
		n.ip("r1", "link set dev a down")
		await(t, "the share", [2]int{0, 40}, share)
	})
}

func TestRouteChangeSurvivesANetlinkOverrun(t *testing.T) {
	t.Parallel()
	n := start(t, twoLinks)
	s := n.stream("src", ssm(inet.IPv4))
	n.join("tv", s, traffic.Named).flows()

	var batch strings.Builder
	for i := range 120_000 {
		fmt.Fprintf(&batch, "route add blackhole 172.%d.%d.%d\n", 16+i>>16, i>>8&0xff, i&0xff)
	}
	fmt.Fprintf(&batch, "route add %v via %v\n", s.Source, n.addr("r1", "b", inet.IPv4))
	file := filepath.Join(t.TempDir(), "batch")
	n.must(os.WriteFile(file, []byte(batch.String()), 0o600))
	n.suspend("r2")
	n.ip("r2", "-batch %s", file)
	sockets, _ := n.command("r2", "cat", "/proc/net/netlink")
	n.must(n.Daemons["r2"].Process.Signal(syscall.SIGCONT))
	if !regexp.MustCompile(`(?m) [1-9]\d* +\d+ *$`).MatchString(sockets) { // Drops, and Inode
		t.Fatalf("no socket has overrun:\n%s", sockets)
	}
	n.awaitRoute("r2", s.Channel, "b>tv JOINED")
}

func TestManyJoinsAreRefreshedWithoutFragments(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		for _, mtu := range []int{1500, 1280} {
			n := start(t, strings.Replace(chain, "[r1, r2], ", fmt.Sprintf("{nodes: [r1, r2], mtu: %d}, ", mtu), 1))
			core, source := n.tap("r1", "r2"), n.addr("src", "src-r1", f)
			var sources []string
			for a := netip.MustParseAddr([]string{"198.18.0.1", "2001:db8::1"}[f]); len(sources) < 400; a = a.Next() {
				sources = append(sources, fmt.Sprintf("%q", a))
			}
			n.ip("r2", "route add %s via %v", []string{"0.0.0.0/0", "::/0"}[f], n.addr("r1", "r1-r2", f))
			n.staticRP(f, n.addr("r1", "src-r1", f))
			static := on(listeners(f), "tv", "static-membership-groups")
			n.set("r2", on("PIM", "r1", "config/join-prune-interval"), "1", static, staticGroups(f, source.String(), 1000),
				fmt.Sprintf("%s/static-groups[static-group=%v]/config/sources", static, asm(f)), "["+strings.Join(sources, ",")+"]")
			n.join("tv", n.sender("src", asm(f), 8), traffic.AnySource)

			await(t, "channels joined three times", 1401, func() (refreshed int) {
				joins := map[string]int{}
				for _, frame := range core.matching(func(d inet.Datagram) bool { return d.Dst == wire.AllRouters(f) }) {
					d, _ := frame.Datagram()
					m, err := wire.Decode(d)
					if err != nil || len(frame.Data) > mtu+14 {
						t.Fatalf("a frame of %d octets: %v", len(frame.Data), err)
					}
					jp, _ := m.(wire.JoinPrune)
					for _, set := range jp.Groups {
						for _, s := range set.Joins {
							key := set.Group.String() + s.Addr.String()
							joins[key]++
							if joins[key] == 3 {
								refreshed++
							}
						}
					}
				}
				return refreshed
			})
			n.awaitValue("r1", "/dataplane/state/counters/routes", "1401")
		}
	})
}

func TestHelloSettingsReachTheNeighbor(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	n.set("r1", "/network-instances/network-instance[name=DEFAULT]/config/router-id", "192.0.2.1",
		on("PIM", "r2", "config"), `{"dr-priority": 7, "hello-interval": 1, "dead-timer": 2, "advertise-ipv6-addresses": true}`,
		on("PIM", "r2", "ipv6/config/dr-priority"), "0")
	seen := on("PIM", "r1", "neighbors/neighbor[neighbor-address=10.0.2.1]/state/")
	n.awaitValue("r2", seen+"router-id", "192.0.2.1")
	n.awaitValue("r2", seen+"dr-priority", "7")
	n.awaitValue("r2", seen+"secondary-addresses", `["fd00:2::1","fe80::1"]`)
	n.awaitValue("r2", on("PIM", "r1", "state/dr-address"), "10.0.2.1")
	n.awaitValue("r1", on("PIM", "r2", "ipv6/state/dr-address"), "fe80::2")

	n.set("r1", on("PIM", "r2", "ipv6/config/enabled"), "false")
	n.awaitValue("r2", "PIM/global/state/neighbor-count", "1")
	n.must(n.Daemons["r1"].Stop(syscall.SIGKILL))
	n.awaitValue("r2", "PIM/global/state/neighbor-count", "0")
}
