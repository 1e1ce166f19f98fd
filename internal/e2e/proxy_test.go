package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mrd"
)

// home has a router, and a proxy between it and a LAN.
const home = `
routers: [r1]
proxies: {gw: [wan]}
hosts: [src, cam, a, b]
links: [{name: studio, nodes: [r1, src, cam]}, {name: wan, nodes: [r1, gw]}, {name: lan, nodes: [gw, a, b]}]
`

// newSourceNeedsNoDaemon checks that the proxy gw forwards a new source from its
// first packet, even with its daemon stopped.
func (n *network) newSourceNeedsNoDaemon(f inet.Family, host string) {
	n.t.Helper()
	s := n.sender("src", asm(f).Next(), 100)
	tv := n.join(host, s, traffic.AnySource)
	n.awaitValue("r1", routePath(inet.AnySource(s.Group), "state/upstream-state"), "NO_RP")
	n.suspend("gw")
	defer func() { _ = n.Daemons["gw"].Process.Signal(syscall.SIGCONT) }()
	s.Send(20)
	tv.gets(20)
	tv.leavesWhole()
}

func TestProxyKeepsANamedSourceWhenAnotherListenerLeaves(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, home)
		named, other, wan := n.stream("src", asm(f)), n.stream("cam", asm(f)), n.tap("gw", "wan")
		a := n.join("a", named, traffic.Named).flows()
		wan.silent(other)
		n.join("b", other, traffic.AnySource).flows().leavesWhole()
		n.awaitRoute("r1", other.Channel, "none")
		wan.silent(other)
		n.awaitRoute("gw", named.Channel, "wan>lan PROXIED")
		out, _ := n.command("gw", coppice(t), "show", "requests", "--run-dir", n.Daemons["gw"].Dir)
		if !strings.Contains(strings.Join(strings.Fields(out), " "), fmt.Sprintf("wan %v %v no -", asm(f), named.Source)) {
			t.Errorf("show requests prints\n%s", out)
		}
		a.flows().leavesWhole()
		n.newSourceNeedsNoDaemon(f, "a")
	})
}

func TestProxyServesLinuxHostsOfEveryVersion(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n, group := start(t, home), asm(f)
		for version := 1; version <= 3-int(f); version++ {
			group = group.Next()
			n.must(n.Nodes["a"].Sysctl(map[string]string{[]string{"ipv4/conf/lan/force_igmp_version", "ipv6/conf/lan/force_mld_version"}[f]: fmt.Sprint(version)}))
			s := n.stream("src", group)
			a := n.join("a", s, traffic.AnySource).flows()
			n.awaitValue("gw", groupPath(f, group, "state/version"), fmt.Sprint(version))
			a.leavesWhole()
			if version+int(f) > 1 { // IGMPv1 has no Leave
				n.awaitRoute("r1", s.Channel, "none")
			}
		}
	})
}

func TestProxyAnswersEachQueryInItsVersion(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n, upstream := start(t, home), on(listeners(f), "wan", "config")
		tv := n.join("a", n.stream("src", asm(f)), traffic.AnySource).flows()
		for _, version := range []int{2, 3} {
			n.set("r1", upstream, fmt.Sprintf(`{"version": %d, "query-interval": 1, "robustness": 4}`, version-int(f)))
			n.awaitValue("gw", on(listeners(f), "wan", "host/state/version"), fmt.Sprint(version-int(f)))
			wan := n.tap("gw", "wan")
			answers := func(old bool) int {
				if !old {
					return len(wan.reports(asm(f)))
				}
				return len(wan.matching(func(d inet.Datagram) bool { return wire.Carries(d) && d.Dst == asm(f) }))
			}
			await(t, "answers", true, func() bool { return answers(version == 2) > 8 }) // longer than the membership interval
			wrong := answers(version != 2)
			if wrong > 0 {
				t.Errorf("%d answers to version %d were in the other", wrong, version)
			}
		}
		tv.leavesWhole()
	})
}

func TestProxyReportsAndForwardsAThousandGroups(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const count = 1000
		n := start(t, home)
		n.must(n.Nodes["gw"].Sysctl(map[string]string{"ipv4/igmp_max_memberships": "20"})) // the kernel's default
		source, wan, lan := n.addr("src", "studio", f), n.tap("gw", "wan"), n.tap("a", "lan")
		var reports, packets []inet.Datagram
		for group := ssm(f); len(reports) < count; group = group.Next() {
			reports = append(reports, n.report("a", inet.Channel{Source: source, Group: group}))
			packets = append(packets, inet.Datagram{Src: source, Dst: group, Protocol: inet.UDP, TTL: 9, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}})
		}
		n.inject("a", "lan", reports...)
		n.awaitValue("r1", "/dataplane/state/counters/routes", fmt.Sprint(count))
		for some := range slices.Chunk(packets, 100) {
			n.inject("src", "studio", some...)
		}
		await(t, "packets", count, func() int { return len(lan.matching(func(d inet.Datagram) bool { return d.Protocol == inet.UDP })) })

		n.set("r1", on(listeners(f), "wan", "config"), `{"query-interval": 124, "query-response-interval": 100}`)
		await(t, "groups in the answer", count, func() (answered int) {
			groups := map[netip.Addr]bool{}
			for _, frame := range wan.matching(func(d inet.Datagram) bool { return wire.Carries(d) && !mrd.Carries(d) }) {
				d, _ := frame.Datagram()
				m, err := wire.Decode(d) // which refuses a fragment
				n.must(err)
				report, _ := m.(wire.Report)
				for _, r := range report.Records {
					if r.Type == wire.IsInclude {
						groups[r.Group] = true
					}
				}
			}
			return len(groups)
		})
	})
}

func TestProxyOverALinkWithNoEthernetHeader(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1, gw]\nhosts: [src, tv]\nlinks: [[src, r1], [gw, tv]]")
		n.tunnel("r1", "gw")
		enabled := on(listeners(f), "tun0", "config/enabled")
		proxying := []string{enabled, "true", on(listeners(f), "tun0", "proxy/config/upstream"), "true"}
		err := n.trySet("gw", proxying...)
		if err == nil || !strings.Contains(err.Error(), "tun0 cannot be both a proxy's upstream interface and a PIM interface") {
			t.Fatal("with PIM on the link, the Set ends with", err)
		}
		n.set("r1", enabled, "true")
		n.set("gw", append(proxying, on("PIM", "tun0", "config/enabled"), "false")...)
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()
		n.awaitRoute("gw", s.Channel, "tun0>tv PROXIED")
		tv.leavesWhole()
		n.newSourceNeedsNoDaemon(f, "tv")
	})
}

func TestProxyReportsOnlyGroupsThatLeaveTheLink(t *testing.T) {
	t.Parallel()
	n := start(t, home)
	wan, local := n.tap("gw", "wan"), netip.MustParseAddr("ff02::1234")
	n.ip("a", "address add %v dev lan autojoin", local)
	s := n.stream("src", netip.MustParseAddr("ff38::8000:1"))
	n.join("a", s, traffic.Named).flows().leavesWhole()
	if len(wan.reports(s.Group)) == 0 || len(wan.reports(local)) > 0 {
		t.Errorf("the reports are %v and %v", wan.reports(s.Group), wan.reports(local))
	}
	for _, frame := range wan.matching(wire.Carries) {
		if d, _ := frame.Datagram(); d.Src.Is6() && (!d.Src.IsLinkLocalUnicast() || d.TTL != 1 || !d.RouterAlert) {
			t.Errorf("got %+v", d)
		}
	}
}

func TestProxyForwardsADownstreamSourceUpstream(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, home)
		s := n.sender("a", ssm(f), 100)
		far := n.join("cam", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "wan>studio NO_NEIGHBOR")
		s.Start(t.Context())
		n.awaitRoute("gw", s.Channel, "lan>wan CONNECTED")
		far.flows().leavesWhole()

		// A default route into the LAN does not put every source there.
		n.ip("gw", "route delete %v", n.subnet("studio", f))
		n.ip("gw", "route add default via %v", n.addr("b", "lan", f))
		n.join("a", n.stream("src", ssm(f)), traffic.Named).flows().leavesWhole()
	})
}

func TestProxyChoosesItsUpstreamAndFailsOver(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1]
proxies: {gw: [main, spare]}
hosts: [src, cam, tv]
links: [{name: studio, nodes: [r1, src, cam]}, {name: main, nodes: [r1, gw], delay: 30ms}, {name: spare, nodes: [r1, gw]}, [gw, tv]]
`)
		prefer := func(link, leaf string, value any) {
			n.set("gw", on(listeners(f), link, "proxy/config/"+leaf), fmt.Sprint(value))
		}
		n.set("gw", makeBeforeBreak+"config", `{"switch-timeout": 2, "merge-window": 300}`)
		n.set("r1", on(listeners(f), "main", "config/query-interval"), "2")
		news, crowd := n.stream("src", ssm(f)), n.stream("cam", ssm(f))
		tv, pc := n.join("tv", news, traffic.Named).flows(), n.join("tv", crowd, traffic.Named).flows()
		prefer("spare", "sources", crowd.Source)
		n.awaitRoute("r1", crowd.Channel, "studio>spare CONNECTED")
		n.awaitRoute("gw", news.Channel, "main>tv PROXIED")
		prefer("spare", "sources", "")
		n.awaitRoute("r1", crowd.Channel, "studio>main CONNECTED")
		pc.leavesWhole()
		tv.leavesWhole()

		n.must(n.SetLink(n.Link("main"), false))
		n.awaitRoute("gw", news.Channel, "spare>tv PROXIED")
		tv = n.join("tv", news, traffic.Named).flows()
		n.must(n.SetLink(n.Link("main"), true))
		n.awaitRoute("r1", news.Channel, "studio>main CONNECTED")
		tv.flows().leavesWhole()
	})
}

func TestOnlyTheQuerierOfTwoProxiesForwards(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1]
proxies: {gw1: [wan], gw2: [wan]}
hosts: [src, tv]
links: [[src, r1], {name: wan, nodes: [r1, gw1, gw2]}, {name: lan, nodes: [gw1, gw2, tv]}]
`)
		n.set("gw1", on(listeners(f), "lan", "config/query-interval"), "124")
		n.awaitValue("gw2", on(listeners(f), "lan", "state/querier"), n.get("gw1", on(listeners(f), "lan", "state/address")))
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()
		n.awaitRoute("gw2", s.Channel, "wan> PROXIED")
		tv.flows().leavesWhole()
		n.join("tv", s, traffic.Named)
		n.set("gw2", on(listeners(f), "lan", "proxy/config/always-forward"), "true")
		n.awaitRoute("gw2", s.Channel, "wan>lan PROXIED")
	})
}

func TestProxyBehindASnoopingBridge(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1]
proxies: {gw: [wan]}
hosts: [src, tv, neighbor]
links: [[src, r1], {name: wan, nodes: [r1, gw, neighbor]}, [gw, tv]]
`)
		onSwitch := func(line string) string { return n.onSwitches(strings.Fields(line)...) }
		onSwitch("ip link set br2 type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2")
		n.set("r1", on(listeners(f), "wan", "config"), `{"query-interval": 2, "query-response-interval": 100, "robustness": 4}`)
		n.awaitValue("gw", on(listeners(f), "wan", "host/state/querier"), n.get("r1", on(listeners(f), "wan", "state/address")))
		// The LAN is the gateway's own bridge, which snoops too.
		for _, line := range []string{"link add lan up type bridge mcast_snooping 1", "link set tv master lan", "address flush dev tv", "address add 10.0.3.2/24 dev lan", "address add fe80::2/64 dev lan"} {
			n.ip("gw", "%s", line)
		}
		n.set("gw", on(listeners(f), "lan", "config"), `{"enabled": true, "query-interval": 2, "query-response-interval": 100, "robustness": 4}`)
		bystander := n.tap("neighbor", "wan")
		for _, c := range []struct {
			group netip.Addr
			mode  traffic.Mode
		}{{ssm(f), traffic.Named}, {asm(f), traffic.AnySource}} {
			s := n.stream("src", c.group)
			tv := n.join("tv", s, c.mode).flows().flows()
			snooped := func() bool {
				return strings.Contains(onSwitch("bridge mdb show"), fmt.Sprintf("port p2-2 grp %v ", c.group))
			}
			await(t, "the bridge's entry", true, snooped)
			// A bridge floods until the answers to the first query that it saw are due.
			await(t, "flooding", false, func() bool { return bystander.carries(s) })
			tv.flows().leavesWhole()
			await(t, "the bridge's entry", false, snooped)
		}
	})
}

func proxyUnderFRR(t *testing.T) {
	t.Parallel()
	n := startWith(t, home, lab.Options{Foreign: []string{"r1"}, Args: []string{"--attach", "clsact"}})
	n.frrAsFirstAndLastHop()
	for _, c := range []struct {
		group netip.Addr
		mode  traffic.Mode
	}{{ssm(inet.IPv4), traffic.Named}, {asm(inet.IPv4), traffic.AnySource}} {
		s := n.stream("src", c.group)
		n.join("a", s, c.mode).flows()
		// FRR takes a while to settle on a new source, and may lose packets then.
		n.join("b", s, c.mode).flows().leavesWhole()
	}
	s := n.sender("src", ssm(inet.IPv4).Next(), 100)
	reported := func() bool { return strings.Contains(n.vtysh("r1", "show ip igmp sources"), s.Group.String()) }
	tv := n.join("a", s, traffic.Named)
	await(t, "FRR's record", true, reported)
	tv.Leave(0)
	await(t, "FRR's record", false, reported)
}

// frrAsFirstAndLastHop runs FRR on the router of the topology home.
func (n *network) frrAsFirstAndLastHop() {
	n.t.Helper()
	n.frr("r1", "interface studio\n ip pim\ninterface wan\n ip pim\n ip igmp\nip pim rp 10.0.1.1 224.0.0.0/4\n")
	await(n.t, "FRR as querier", true, func() bool { return strings.Contains(n.vtysh("r1", "show ip igmp interface"), "local") })
}
