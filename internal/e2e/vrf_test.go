package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/openconfig/ygot/ygot"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

func instancePath(vrf string) string { return "/network-instances/network-instance[name=" + vrf + "]" }

// setIn is set with shorthands that stand for a VRF, which it creates.
func (n *network) setIn(router, vrf string, pairs ...string) {
	n.t.Helper()
	edit := client.Edit{Update: []client.Assignment{{Path: instancePath(vrf) + "/config/type", Value: "L3VRF"}}}
	for at := 0; at < len(pairs); at += 2 {
		edit.Update = append(edit.Update, client.Assignment{Path: pairs[at], Value: pairs[at+1]})
	}
	n.must(n.Daemons[router].Client.In(vrf).Set(n.t.Context(), edit))
}

// batch runs many commands of iproute2 in one process, which the guest is slow to start.
func (n *network) batch(node string, lines ...string) {
	n.t.Helper()
	n.ip(node, "-batch %s", write(n.t, n.t.TempDir()+"/batch", strings.Join(lines, "\n")+"\n"))
}

// Each tenant has a source behind r1 and a viewer behind r2. The default instance has only a viewer.
const tenants = `
routers: [r1, r2]
hosts: [red-src, red-tv, blue-src, blue-tv, tv]
links:
  - [red-src, r1]
  - {name: red-wan, nodes: [r1, r2]}
  - [r2, red-tv]
  - [blue-src, r1]
  - {name: blue-wan, nodes: [r1, r2]}
  - [r2, blue-tv]
  - [r2, tv]
`

// redLinks are those of the first tenant, whose addresses every tenant has.
var redLinks = []string{"red-src-r1", "red-wan", "r2-red-tv"}

// addressAsRed returns the commands that give an interface the addresses that a red node has on one of those.
func (n *network) addressAsRed(node, link, name string) (lines []string) {
	return []string{
		"address flush dev " + name,
		fmt.Sprintf("address add %v dev %s", n.Addr(node, n.Link(link), inet.IPv4), name),
		fmt.Sprintf("address add %v dev %s nodad", n.Addr(node, n.Link(link), inet.IPv6), name),
		fmt.Sprintf("address add fe80::%x/64 dev %s nodad", n.addr(node, link, inet.IPv4).As4()[3], name),
	}
}

// addTenant moves a tenant's links into a VRF on both routers. The RP is r2.
func (n *network) addTenant(vrf string, table int) {
	n.t.Helper()
	for number, router := range []string{"r1", "r2"} {
		edge, far, other := redLinks[2*number], redLinks[2-2*number], []string{"r2", "r1"}[number]
		host := []string{"-src", "-tv"}[number]
		lines := []string{fmt.Sprintf("link add %s up type vrf table %d", vrf, table)}
		var settings []string
		for name, link := range map[string]string{vrf + host: edge, vrf + "-wan": "red-wan"} {
			lines = append(append(lines, fmt.Sprintf("link set %s master %s", name, vrf)), n.addressAsRed(router, link, name)...)
			settings = append(settings, on("PIM", name, "config/enabled"), "true")
		}
		hostLines := n.addressAsRed("red"+host, edge, router)
		for f := range inet.Families {
			lines = append(lines, fmt.Sprintf("route add %v via %v dev %s-wan onlink vrf %[3]s", n.subnet(far, f), n.addr(other, "red-wan", f), vrf))
			hostLines = append(hostLines, fmt.Sprintf("route replace %v via %v dev %s onlink", netip.PrefixFrom(f.Zero(), 0), n.addr(router, edge, f), router))
			settings = append(settings, on(listeners(f), vrf+host, "config/enabled"), "true",
				fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]", rps(f), n.addr("r2", "red-wan", f)), "{}")
		}
		n.batch(router, lines...)
		n.batch(vrf+host, hostLines...)
		n.setIn(router, vrf, append(settings, "MCAST/mtrace/config/enabled", "true")...)
	}
}

func (n *network) routesIn(router, vrf string) []show.Route {
	n.t.Helper()
	root, err := n.Daemons[router].Client.In(vrf).Fetch(n.t.Context(), show.RoutesPath)
	n.must(err)
	return show.Routes(root)
}

func (n *network) awaitValueIn(router, vrf, path, want string) {
	n.t.Helper()
	full, err := client.ParsePathIn(vrf, path)
	n.must(err)
	text, err := ygot.PathToString(full)
	n.must(err)
	n.awaitValue(router, text, want)
}

// It needs the kernel's VRF device, so TestOnDebiansKernel runs it. It has the guest's CPU to
// itself, since a restart beside other tests can outlast the dataplane's hold time.
func TestTenantsWithTheSameAddressesStayApart(t *testing.T) {
	if os.Getenv(guestBinary) == "" {
		return
	}
	n := start(t, tenants, "--metrics", metricsAddress)
	n.unset("r1", "/network-instances")
	n.unset("r2", "/network-instances")
	n.set("r2", on("PIM", "tv", "config/enabled"), "true", on("IGMP", "tv", "config/enabled"), "true")
	n.addTenant("red", 1000)
	n.addTenant("blue", 2000)
	// The default instance has the source's address as its own, which the kernel tries first.
	n.ip("r2", "address add %v dev lo", n.addr("red-src", redLinks[0], inet.IPv4))
	for _, vrf := range []string{"red", "blue"} {
		n.awaitValueIn("r1", vrf, "PIM/global/state/neighbor-count", "2")
		n.awaitValueIn("r2", vrf, "PIM/global/state/neighbor-count", "2")
	}

	streams := map[string][]*traffic.Sender{}
	viewers := map[string][]receiver{}
	for _, vrf := range []string{"red", "blue"} {
		for _, group := range []netip.Addr{ssm(inet.IPv4), asm(inet.IPv4), asm(inet.IPv6)} {
			s := n.senderOf(vrf+"-src", traffic.Stream{Channel: inet.Channel{Group: group}, Size: 100})
			s.Rate = rate / 4
			streams[vrf] = append(streams[vrf], s)
			viewers[vrf] = append(viewers[vrf], n.join(vrf+"-tv", s, map[bool]traffic.Mode{false: traffic.AnySource}[group == ssm(inet.IPv4)]))
		}
		await(t, vrf+"'s routes", "3 1", func() string { return fmt.Sprint(len(n.routesIn("r2", vrf)), len(n.routesIn("r1", vrf))) })
	}
	start := func(vrf string) {
		for _, s := range streams[vrf] {
			s.Start(t.Context())
		}
		for number, s := range streams[vrf] {
			viewers[vrf][number].flows()
			if s.Group != ssm(inet.IPv4) { // the guest is too slow for the RP to merge the Registers, so count from their end on
				n.awaitValueIn("r1", vrf, routePath(s.Channel, "state/register-state"), "PRUNE")
				n.awaitValueIn("r2", vrf, routePath(s.Channel, "state/switch"), "")
				viewers[vrf][number] = n.join(vrf+"-tv", s, traffic.AnySource).flows()
			}
		}
	}
	start("red")
	for _, v := range viewers["blue"] {
		if got := v.Tally().Received; got > 0 || len(n.routesIn("r2", "blue")) != 3 {
			t.Fatalf("blue has %d of red's packets, and the routes %v", got, n.routesIn("r2", "blue"))
		}
	}
	start("blue")

	// The default instance takes one of red's channels, and no other.
	outside := n.tap("tv", "r2")
	n.translate("r2", "shared", "from-instance", "red", "outer-groups", ssm(inet.IPv4))
	n.join("tv", streams["red"][1], traffic.Named)
	borrowed := n.join("tv", streams["red"][0], traffic.Named).flows()
	outside.silent(streams["red"][1])

	all := append(append(viewers["red"], viewers["blue"]...), borrowed)
	n.replace("r2", syscall.SIGKILL, all...)
	n.wantMatches("show", n.show("r2", "routes", "--vrf", "red"), `232\.1\.1\.1 +red-wan .* /translation,red-tv`)
	n.wantMatches("the metrics", n.scrape("r2"), `\ncoppice_pim_neighbor_count\{vrf="blue"\} 2\n`, `\ncoppice_pim_neighbor_count 0\n`)
	traced, _ := n.command("blue-tv", coppice(t), "mtrace", streams["blue"][0].Source.String(), ssm(inet.IPv4).String(), "--interval", "0", "--router", n.addr("r2", redLinks[2], inet.IPv4).String())
	n.wantMatches("mtrace", traced, n.addr("r1", redLinks[0], inet.IPv4).String())
	borrowed.leavesWhole()
	for vrf := range streams {
		for _, v := range viewers[vrf][1:] {
			v.leavesWhole()
		}
	}

	n.edgeProtocolsStayApart(streams["blue"][0].Channel, streams["red"][1].Channel)

	// An interface that the kernel moves is no longer its old instance's.
	n.ip("r2", "link set blue-tv master red")
	n.awaitDataplaneFaults("r2", "ATTACH blue-tv")
	n.awaitValueIn("r1", "blue", routePath(streams["blue"][0].Channel, "state"), "")
	n.unset("r2", instancePath("blue"))
	n.awaitValueIn("r1", "blue", "PIM/global/state/neighbor-count", "0")
	n.awaitValue("r2", instancePath("blue"), "")
	n.awaitDataplaneFaults("r2", "")
	viewers["red"][0].flows().leavesWhole()
}

// edgeProtocolsStayApart gets an SSM channel that both tenants watch, and one that red's RP knows.
func (n *network) edgeProtocolsStayApart(watched, registered inet.Channel) {
	n.t.Helper()
	r1, r2 := n.addr("r1", "red-wan", inet.IPv4), n.addr("r2", "red-wan", inet.IPv4)
	for vrf, groups := range map[string]string{"red": "235.1.0.0/16", "blue": "235.2.0.0/16"} {
		peering := func(local netip.Addr) string { return settingsOf("local-address", local, "password", vrf) }
		n.setIn("r2", vrf, msdpPeer(r1, "config"), peering(r2),
			autoRP+"mapping-agent/config/address", r2.String(), autoRP+"candidate-rp/config", settingsOf("address", r2, "multicast-groups", groups))
		n.setIn("r1", vrf, msdpPeer(r2, "config"), peering(r1), autoRP+"listener/config/enabled", "true")
	}
	for vrf, groups := range map[string]string{"red": `235\.1`, "blue": `235\.2`} {
		n.awaitValueIn("r1", vrf, msdpPeer(r2, "state/session-state"), "ESTABLISHED")
		n.awaitValueIn("r1", vrf, cacheEntry(registered, "rp"), r2.String())
		n.awaitShown("r1", `^GROUPS.*\n`+groups+`\.0\.0/16 .*\n$`, "auto-rp", "--vrf", vrf)
	}

	n.setIn("r2", "red", rpfRoute(netip.PrefixFrom(watched.Source, 32), "config/next-hop"), r1.String())
	n.awaitValueIn("r2", "red", routePath(watched, "state/rpf-origin"), "RPF_ROUTE")
	n.awaitValueIn("r2", "blue", routePath(watched, "state/rpf-origin"), "UNICAST")

	forwarded := func(vrf string) bool {
		return slices.ContainsFunc(n.routesIn("r1", vrf), func(r show.Route) bool { return r.Group == registered.Group && slices.Contains(r.Outgoing, vrf+"-wan") })
	}
	await(n.t, "blue's stream", true, func() bool { return forwarded("blue") })
	n.setIn("r2", "blue", boundaryOn("blue-wan", "config/groups"), listOf(registered.Group))
	await(n.t, "the streams behind blue's boundary", "false true", func() string { return fmt.Sprint(forwarded("blue"), forwarded("red")) })
}

func TestAnInstanceWithNoVRFDeviceUsesNoInterface(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	watching := n.launch("r2", n.process("watch /network-instances --run-dir %s", n.Daemons["r2"].Dir))
	watching.says(t, "neighbor-count")

	n.ip("r2", "link add spare up type veth peer name spare-peer")
	n.setIn("r2", "red", on("IGMP", "spare", "config/enabled"), "true", on("PIM", "spare", "config/enabled"), "true")
	n.awaitDataplaneFaults("r2", "ATTACH spare, VRF_DEVICE red")
	watching.says(t, `name=red.*/pim/global/state/neighbor-count = 0`)
	n.wantMatches("the faults", n.show("r2", "dataplane-faults"), "it is not in the VRF red", "there is no VRF device red")
	explained, _ := n.cli("r2", "show", "why", s.Source.String(), s.Group.String(), "--vrf", "red")
	n.wantMatches("why", explained, "does not use spare: it is not in the VRF red")
	n.wantMatches("the interfaces", n.show("r2", "interfaces", "--vrf", "red"), `^INTERFACE.*\n(spare .*\n)+$`)
	await(t, "the alarm", true, func() bool {
		return strings.Contains(n.show("r2", "alarms"), "in the VRF red, the interface spare is down")
	})
	if out, err := n.cli("r2", "show", "routes", "--vrf", "green"); err == nil || !strings.Contains(out, `no network instance "green"`) {
		t.Errorf("for an unknown instance: %v, %s", err, out)
	}

	n.unset("r2", instancePath("red"))
	watching.says(t, `name=red.*/history/event.* deleted`)
	n.awaitDataplaneFaults("r2", "")
	n.awaitValue("r2", instancePath("red"), "")
	await(t, "the alarms", false, func() bool { return strings.Contains(n.show("r2", "alarms"), "red") })
	tv.flows().leavesWhole()
}
