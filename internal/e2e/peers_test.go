package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/payloads"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func TestGnmiCLI(t *testing.T) {
	t.Parallel()
	n := start(t, single, "--listen", "127.0.0.1:9339", "--insecure")
	cli := build(t, "gnmi_cli", "build", "github.com/openconfig/gnmi/cmd/gnmi_cli")
	says := func(want string, args ...string) {
		t.Helper()
		out, _ := n.command("r1", cli, append([]string{"-address", "127.0.0.1:9339", "-insecure", "-logtostderr"}, args...)...)
		if !strings.Contains(strings.Join(strings.Fields(out), " "), want) {
			t.Errorf("%v: want %q in\n%s", args, want, out)
		}
	}
	const path = `path: {elem: {name: "system"} elem: {name: "config"} elem: {name: "hostname"}}`
	says(`name: "openconfig-network-instance"`, "-capabilities")
	says("op: UPDATE", "-set", "-proto", `update: {`+path+` val: {string_val: "edge"}}`)
	says("InvalidArgument", "-set", "-proto", `update: {`+path+` val: {string_val: "not a name"}}`)
	says(`string_val: "edge"`, "-get", "-proto", path+` encoding: PROTO`)
	const query = "/interfaces/interface[name=tv]/state/oper-status"
	says("UP", "-query_type", "once", "-query", query)
	says("UP", "-query_type", "polling", "-polling_interval", "10ms", "-count", "2", "-query", query)
	says("sync_response", "-display_type", "proto", "-query_type", "streaming", "-streaming_duration", "2s", "-query", query)
}

// registerUnwanted starts streams that have no listener, and waits until the RP has stopped r1.
func (n *network) registerUnwanted(groups ...string) {
	n.t.Helper()
	for _, group := range groups {
		s := n.stream("src", netip.MustParseAddr(group))
		n.awaitValue("r1", routePath(s.Channel, "state/register-state"), "PRUNE")
	}
}

// busy returns a network in which every kind of state has some entries.
func busy(t *testing.T) (n *network, lan *tap) {
	t.Helper()
	return busyWith(t, lab.Options{})
}

func busyWith(t *testing.T, o lab.Options) (n *network, lan *tap) {
	t.Helper()
	n = startWith(t, `
routers: [r1, r2, r3]
hosts: [src, tv, pc]
links:
  - {name: studio, nodes: [src, r1, r2]}
  - {name: lan, nodes: [tv, r1, r2, r3]}
  - [r3, pc]
  - {name: wan, nodes: [r1, r3], cost: 9}
`, o)
	lan = n.tap("r1", "lan")
	n.set("r1", "/", "@../../testdata/config/everything.yaml")
	n.awaitValue("r2", on("PIM", "lan", "ipv6/state/dr-address"), "fe80::1")
	n.awaitValue("r2", on("PIM", "lan", "state/dr-address"), "10.0.2.1")
	for f := range inet.Families {
		n.set("r3", on(listeners(f), "wan", "config/enabled"), "true")
		proxied := netip.MustParseAddr([]string{"239.9.0.1", "ff0e:9::1"}[f])
		n.inject("tv", "lan", wire.Encode(n.stranger("tv", f), wire.Report{Records: []wire.Record{
			{Type: wire.IsInclude, Group: proxied, Sources: []netip.Addr{n.addr("src", "studio", f)}},
			{Type: wire.IsExclude, Group: proxied, Sources: []netip.Addr{n.addr("r2", "studio", f)}},
		}}), wire.Encode(n.stranger("tv", f), wire.Report{Records: wire.HintRecords(proxied, engine.HintsFor(engine.SharedTree, nil), 1500)}))
		n.set("r3", fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]", rps(f), n.addr("r3", "r3-pc", f)), "{}")
		n.ip("r3", "route replace %v via %v metric 20", n.subnet("studio", f), n.addr("r2", "lan", f))
		s := n.stream("src", ssm(f))
		n.join("tv", s, traffic.Named).flows()
		n.join("pc", s, traffic.Named).flows()
		n.awaitValue("r1", routePath(s.Channel, "branches/branch[interface-id=lan]/state/assert-state"), "LOSER")

		other := n.sender("pc", asm(f), 8)
		n.join("tv", other, traffic.Named).Leave(0)
		n.join("tv", n.sender("src", asm(f).Next(), 8), traffic.Excluded)
		n.join("tv", n.sender("pc", asm(f).Next().Next(), 8), traffic.Named)
		await(t, "an excluded source", true, func() bool {
			return strings.Contains(n.get("r1", on(listeners(f), "lan", "membership-groups")), "excluded")
		})
	}
	n.set("r1", on("PIM", "studio", "config/dr-priority"), "9")
	n.registerUnwanted("239.2.2.2", "ff0e::222")
	n.awaitValue("r1", "PIM/global/sources-joined/source[address=10.0.3.6]/state/upstream-interface-id", "lan")
	return n, lan
}

// busyPortal gives r1's portal a neighbour that fits, one that does not, and a partner.
func (n *network) busyPortal() {
	n.t.Helper()
	for _, end := range [][2]string{{"r2", "ipl2"}, {"r3", "ipl3"}, {"r3", "member"}} {
		n.must(n.Nodes["r1"].Veth(end[1], n.Nodes[end[0]], end[1], 1500))
		n.ip("r1", "link set dev %s up", end[1])
		n.ip(end[0], "link set dev %s up", end[1])
	}
	aggregation, err := n.Daemons["r1"].Client.Get(n.t.Context(), strings.TrimSuffix(lagPath, "/"), gnmi.GetRequest_CONFIG)
	n.must(err)
	n.set("r2", strings.TrimSuffix(lagPath, "/"), string(aggregation))
	n.unset("r2", portalPath+"ipps/ipp[interface=ipl3]")
	n.set("r2", lacpPath+"config/key", "9", portalPath+"config/system-number", "2", portalPath+"ipps/ipp[interface=ipl2]/config/neighbor-system-number", "1")
	n.set("r3", "/interfaces/interface[name=member]/ethernet/config/aggregate-id", "lag0", lagPath+"config/lag-type", "LACP",
		"/interfaces/interface[name=lag1]/aggregation/portal", `{"config": {"address": "02:00:00:00:00:03", "system-number": 3},
			"ipps": {"ipp": [{"config": {"interface": "ipl3", "neighbor-system-number": 1}}]}}`)
	n.awaitValue("r1", memberPath("member", "status"), "DISTRIBUTING")
}

// busyExtensions gives r1 a neighbour that reports its last hops and its faults, and one that does not.
func (n *network) busyExtensions() {
	n.t.Helper()
	n.set("r3", discovery+"config/enabled", "true", qosPath+"config/enabled", "true", qosPath+"config/stations", `["10.0.2.1"]`, qosPath+"config/notify", "STATION",
		qosPath+"config/notify-allowed", "10.0.0.0/8", policy(inet.IPv4, "packet-size"), "9000", policy(inet.IPv4, "queue-depth"), "64",
		policy(inet.IPv4, "notify-on-failure"), "true", policy(inet.IPv4, "continue-on-failure"), "true")
	n.ip("r2", "link add stub type veth peer name bust")
	n.ip("r2", "address add 10.9.9.2/24 dev stub")
	n.ip("r2", "link set dev stub up")
	n.ip("r2", "link set dev bust up")
	for router, link := range map[string]string{"r2": "stub", "r3": "pc"} {
		n.ip(router, "route add 10.0.1.77 via 10.0.2.1")
		n.set(router, on("PIM", link, "config/enabled"), "true", on("IGMP", link, "config/enabled"), "true",
			on("IGMP", link, "static-membership-groups/static-groups[static-group=232.1.1.7]/config/source"), "10.0.1.77")
	}
}

// busyFailover gives r1 a BFD session that has failed once, a detour, and an RP with no route.
func (n *network) busyFailover() {
	n.t.Helper()
	n.set("r2", on("PIM", "lan", "enable-bfd/config"), bfdConfig(bfdInterval))
	n.awaitSessions("r1", 2, "UP")
	n.must(n.Cut(n.Link("lan"), "r2", lab.Sending))
	n.awaitSessions("r1", 0, "UP")
	n.must(n.Mend(n.Link("lan")))
	n.awaitSessions("r1", 2, "UP")

	n.ip("r1", "route add 10.0.1.8 via 10.0.2.77")
	n.ip("r1", "route add 10.0.1.8 via 10.0.1.2 metric 5")
	n.set("r1", "PIM/global/rendezvous-points/rendezvous-point[address=198.51.100.1]/config/multicast-groups", "235.0.0.0/8")
}

// busyStreams has a packet come by both legs of a redundant stream.
func (n *network) busyStreams() {
	n.t.Helper()
	first := inet.Channel{Source: n.addr("src", "studio", inet.IPv4), Group: netip.MustParseAddr("232.7.0.2")}
	spare := inet.Channel{Source: first.Source, Group: netip.MustParseAddr("232.7.1.2")}
	n.set("r1", on("IGMP", "lan", "static-membership-groups/static-groups[static-group=232.7.0.2]/config/source"), first.Source.String())
	n.awaitValue("r1", routePath(spare, "state/upstream-state"), "CONNECTED")
	for _, leg := range []inet.Channel{first, spare} {
		n.feedOn("studio", leg).send(rtp(0, 0, 1))
	}
}

// busyHealth has r1 monitor a transport stream, of which the LAN has refused a packet.
func (n *network) busyHealth() {
	n.t.Helper()
	c := inet.Channel{Source: n.addr("src", "studio", inet.IPv4), Group: netip.MustParseAddr("232.9.0.1")}
	n.set("r1", on("IGMP", "lan", "static-membership-groups/static-groups[static-group=232.9.0.1]/config/source"), c.Source.String())
	n.awaitValue("r1", routePath(c, "state/outgoing-interfaces"), `["lan"]`)
	source := n.feedOn("studio", c)
	await(n.t, "a drop", "SEND_FAILED", func() string { // the daemon may put its own queues back too soon
		n.tcOn("r1", "qdisc replace dev lan root pfifo limit 0")
		source.send(payloads.TS(0))
		_, _ = n.command("r1", "tc", "qdisc", "del", "dev", "lan", "root", "pfifo")
		return n.get("r1", routePath(c, "branches/branch[interface-id=lan]/state/counters/last-drop"))
	})
	await(n.t, "a delay factor", true, func() bool {
		source.send(payloads.TS(0))
		return n.health("r1", c).DelayFactor != nil
	})
}

func TestYanglintAcceptsTheModelsAndTheData(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "yanglint")
	n, _ := busy(t)
	n.busyPortal()
	n.busyExtensions()
	n.busyFailover()
	n.busyStreams()
	n.busyHealth()
	n.busyFeeds()
	n.busyAutoRP()
	dir := filepath.Join(testkit.Root(), "yang")
	own, _ := filepath.Glob(dir + "/*.yang")
	published, _ := filepath.Glob(dir + "/openconfig/*.yang")
	// With state the type is "get", not "data": a key refers to its twin in config,
	// which an unconfigured interface lacks, here as on any OpenConfig device.
	for kind, as := range map[gnmi.GetRequest_DataType]string{gnmi.GetRequest_ALL: "get", gnmi.GetRequest_CONFIG: "config", gnmi.GetRequest_STATE: "get"} {
		text, err := n.Daemons["r1"].Client.Get(t.Context(), "/", kind)
		n.must(err)
		args := slices.Concat([]string{"-p", dir, "-p", dir + "/openconfig", "-t", as}, published, own,
			[]string{write(t, filepath.Join(t.TempDir(), "data.json"), string(text))})
		out, err := exec.CommandContext(t.Context(), "yanglint", args...).CombinedOutput()
		if err != nil || len(out) > 0 {
			t.Errorf("%v: %v\n%s", kind, err, out)
		}
	}
}

// Every leaf of the models must hold a value somewhere in a busy network.
func TestEveryLeafIsServed(t *testing.T) {
	t.Parallel()
	n, _ := busy(t)
	n.busyPortal()
	n.busyBackup()
	n.set("r2", "/network-instances/network-instance[name=DEFAULT]/config/router-id", "192.0.2.2")
	n.ip("r2", "address add 10.0.2.99/24 dev lan")
	n.busyExtensions()
	n.busyFailover()
	n.busyStreams()
	n.busyHealth()
	n.busyFeeds()
	n.busyMtrace()
	n.busyTranslations()
	n.busyAutoRP()
	n.busyMSDP()
	n.busyFastPath()
	n.set("r1", on("IGMP", "lan", "static-membership-groups/static-groups[static-group=237.1.1.1]"), "{}")
	n.endChain("r1", "wan")
	await(t, "the leaves with no value", "", func() string {
		root, err := n.Daemons["r1"].Client.Fetch(t.Context(), "/")
		n.must(err)
		served := map[*tree.Schema]bool{}
		root.EachLeaf(nil, func(_ tree.Path, leaf *tree.Node) { served[leaf.Schema] = true })
		var missing strings.Builder
		tree.Served().Root.Walk(func(s *tree.Schema) {
			// Requested sources last only while a query is out; TestDualRecordsOnTheWire sees them.
			// TestDeadSparePathIsNotLive sees the leaves that need packets on two paths.
			elsewhere := s.Name == "requested" || s.Name == "silent-interface" || s.Name == "last-packet" && strings.HasSuffix(s.Parent.Name, "-path")
			if s.IsLeaf() && !served[s] && !elsewhere {
				fmt.Fprintln(&missing, s)
			}
		})
		return missing.String()
	})
}

func TestTsharkFindsNoFaultInWhatIsSent(t *testing.T) {
	t.Parallel()
	n, lan := busy(t)
	studio := n.tap("r1", "studio")
	n.registerUnwanted("239.2.2.3", "ff0e::223") // the Register-Stops come back by this link
	n.set("r2", "PIM/global/bsr/candidate-rp/config/address", "10.0.1.2", "PIM/global/ipv6/bsr/candidate-rp/config/address", "fd00:1::2")
	await(t, "Bootstraps with r2's offers", 2, func() int {
		return strings.Count(n.get("r2", "PIM/global/rp-mappings"), `"origin":"BSR","state":{"address":"10.0.1.2"`) +
			strings.Count(n.get("r2", "PIM/global/rp-mappings"), `"origin":"BSR","state":{"address":"fd00:1::2"`)
	})
	for _, versions := range [][2]string{{"2", "1"}, {"1", "1"}} {
		n.set("r1", on("IGMP", "lan", "config/version"), versions[0], on("MLD", "lan", "config/version"), versions[1])
	}
	n.must(n.Daemons["r1"].Stop(sigterm))
	await(t, "the goodbye", true, func() bool { return n.number("r2", "PIM/global/state/neighbor-count") == 2 })

	control := func(d inet.Datagram) bool { return d.Protocol != inet.UDP && d.Protocol != unix.IPPROTO_TCP } // tshark remarks on each SYN of MSDP
	file := capture(t, slices.Concat(lan.matching(control), studio.matching(control)))

	sums := []string{"ip.checksum.status", "pim.cksum.status", "igmp.checksum.status", "icmpv6.checksum.status"}
	seen := map[string]bool{}
	for _, f := range testkit.Tshark(t, file, append(sums, "_ws.expert.message", "_ws.malformed", "ip.version", "pim.type", "igmp.type", "igmp.version", "icmpv6.type")...) {
		if f["_ws.expert.message"]+f["_ws.malformed"] != "" || slices.ContainsFunc(sums, func(sum string) bool { return strings.Trim(f[sum], "1,") != "" }) {
			t.Errorf("tshark says %v", f)
		}
		seen[strings.Join([]string{f["ip.version"][:1], f["pim.type"], f["igmp.type"], f["igmp.version"], f["icmpv6.type"]}, ",")] = true
	}
	kinds := []string{"4,,0x11,1,", "4,,0x11,2,", "4,,0x11,3,", "6,,,,130"}
	for _, pimType := range []string{"0", "1", "2", "3", "4", "5", "8"} {
		kinds = append(kinds, "4,"+pimType+",,,", "6,"+pimType+",,,")
	}
	for _, kind := range kinds {
		if !seen[kind] {
			t.Errorf("no packet of the kind %s among %v", kind, seen)
		}
	}
}
