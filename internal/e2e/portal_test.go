package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

// A shape is the systems that the node server is bundled to.
type shape struct{ name, systems, members, ipls string }

var (
	oneSystem    = shape{"one system", "a", "{name: e0, nodes: [a, server]}, {name: e1, nodes: [a, server]}", ""}
	pair         = shape{"pair", "a, b", "[a, server], [b, server]", "[a, b]"}
	chainOfThree = shape{"chain", "a, b, c", "[a, server], [b, server], [c, server]", "[a, b], [b, c]"}
	ring         = shape{"ring", "a, b, c", "[a, server], [b, server], [c, server]", "[a, b], [b, c], [a, c]"}
	bundledIPL   = shape{"bundled IPL", "a, b", pair.members, "{name: ipl, nodes: [a, b], members: [{name: i0, nodes: [a, b]}, {name: i1, nodes: [a, b]}]}"}
)

func (s shape) String() string { return s.name }

// switched has each system bridge the aggregate to a LAN with the node net.
func (s shape) switched() string {
	return fmt.Sprintf(`
switches: [%[1]s]
hosts: [net, server]
links:
  - {name: lan, nodes: [net, %[1]s]}
  - {name: lag0, nodes: [%[1]s, server], members: [%s], ipls: [%s]}
`, s.systems, s.members, s.ipls)
}

const dualHomed = `
routers: [core, a, b]
hosts: [studio, server]
links:
  - [studio, core]
  - [core, a]
  - [core, b]
  - {name: lag0, nodes: [a, b, server], members: [[a, server], [b, server]], ipls: [[a, b]]}
`

// shareGateways gives each system a VLAN to be the gateway of.
func (n *network) shareGateways(systems ...string) {
	n.t.Helper()
	for _, node := range systems {
		// A busy machine may hold a daemon up for longer than the default allows.
		n.set(node, portalPath+"config/takeover-delay", "700", portalPath+"gateway-lists", `{"gateway-list": [{"config": {"first": 2, "systems": [2, 3, 1]}}, {"config": {"first": 3, "systems": [3, 2, 1]}}]}`)
	}
	n.awaitBundle()
}

// silence loses all of a link's frames, and keeps its carrier.
func (n *network) silence(l *lab.Link) (mend func()) {
	n.t.Helper()
	for _, node := range l.Nodes {
		n.nft(node, `table netdev cut { chain cut { type filter hook egress device %q priority 0; policy drop; }; }`, l.Interface(node))
	}
	return func() {
		for _, node := range l.Nodes {
			n.nft(node, "delete table netdev cut")
		}
	}
}

// unplug takes down all of a node's links, or brings them back.
func (n *network) unplug(node, state string) {
	n.t.Helper()
	for _, l := range n.Links {
		if slices.Contains(l.Nodes, node) && l.Members == nil {
			n.ip(node, "link set dev %s %s", l.Interface(node), state)
		}
	}
}

// A fault returns its cure.
type fault struct {
	name  string
	cause func() func()
}

func (n *network) faultsOfLinks() (faults []fault) {
	for _, l := range n.Links[2:] {
		if l.Members != nil {
			continue
		}
		faults = append(faults, fault{l.Name + " losing carrier", func() func() {
			n.must(n.SetLink(l, false))
			return func() { n.must(n.SetLink(l, true)) }
		}}, fault{l.Name + " falling silent", func() func() {
			mend := n.silence(l)
			// Traffic may not need the link, and the systems must still find out.
			await(n.t, "noticing "+l.Name, true, func() bool {
				shown := n.get(l.Nodes[0], "/interfaces/interface/aggregation")
				return strings.Contains(shown, "is not heard") || strings.Contains(shown, `"WAITING"`) || strings.Contains(shown, `"NO_PARTNER"`)
			})
			return mend
		}})
	}
	return faults
}

func (n *network) faultsOfSystem(node string) []fault {
	return []fault{
		{node + " losing its uplink", func() func() {
			n.ip(node, "link set lan down")
			return func() { n.ip(node, "link set lan up") }
		}},
		{node + " stopping", func() func() {
			n.must(n.Daemons[node].Stop(sigterm))
			return func() { n.boot(node) }
		}},
		{node + " losing power", func() func() {
			n.must(n.Daemons[node].Stop(syscall.SIGKILL))
			n.unplug(node, "down")
			return func() { n.unplug(node, "up"); n.boot(node) }
		}},
		{node + " crashing for good", func() func() {
			n.must(n.Daemons[node].Stop(syscall.SIGKILL))
			n.awaitValue("server", memberPath(node, "status"), "NO_PARTNER")
			return func() { n.boot(node) }
		}},
	}
}

func TestTrafficReturnsAfterEveryFault(t *testing.T) {
	t.Parallel()
	together(t, []shape{ring, chainOfThree, bundledIPL, pair, oneSystem}, func(t *testing.T, s shape) {
		n, systems := startPlain(t, s.switched()), strings.Split(s.systems, ", ")
		if len(systems) == 1 {
			n.set("a", portalPath+"config", `{"address": "02:00:00:00:00:01", "system-number": 1, "system-count": 1}`)
		}
		n.shareGateways(systems...)
		faults := n.faultsOfLinks()
		for _, node := range systems {
			n.set(node, portalPath+"config/gateway-uplinks", `["lan"]`)
			if len(systems) > 1 {
				faults = append(faults, n.faultsOfSystem(node)...)
			}
		}
		x := n.exchange("net", "lan", "server", "lag0")
		x.whole("the start")
		for _, f := range faults {
			mend := f.cause()
			x.whole(f.name)
			mend()
			n.awaitBundle()
			x.whole("the end of " + f.name)
		}
	})
}

// The links return, and a daemon starts, while the old dataplane's lease still runs.
func TestSystemThatMissedItsIPLFailingJoinsAfresh(t *testing.T) {
	t.Parallel()
	n := startPlain(t, bundledIPL.switched())
	n.shareGateways("a", "b")
	x := n.exchange("net", "lan", "server", "lag0")
	for range 6 {
		n.must(n.Daemons["b"].Stop(syscall.SIGKILL))
		n.unplug("b", "down")
		x.whole("the failure")
		n.unplug("b", "up")
		n.boot("b")
		n.awaitBundle()
		x.whole("the return")
	}
}

func TestSystemThatWasHeldUpSaysSoAndJoinsAfresh(t *testing.T) {
	t.Parallel()
	n := startPlain(t, pair.switched())
	n.awaitBundle()
	b := n.Daemons["b"]
	n.suspend("b")
	await(t, "a to miss it", false, func() bool { return strings.Contains(n.get("a", portalPath+"state/status"), "FORMED") })
	n.must(b.Process.Signal(syscall.SIGCONT))
	await(t, "the warning", true, func() bool { return strings.Contains(b.Log(), "lag0 stopped forwarding") })
	n.awaitBundle()
	n.exchange("net", "lan", "server", "lag0").whole("the return")
}

func TestTrafficDetoursWhileASystemsOnlyMemberFlaps(t *testing.T) {
	t.Parallel()
	n := start(t, pair.switched())
	x := n.exchange("net", "lan", "server", "lag0")
	for range 50 {
		n.ip("server", "link set dev a up")
		n.ip("server", "link set dev a down")
	}
	ipl := n.tap("b", "a")
	x.whole("the flaps")
	if len(ipl.ofType(experimental)) == 0 || n.get("a", carrier) != "UP" {
		t.Error("nothing crosses the IPL, or the gateway has lost its carrier")
	}
	n.ip("server", "link set dev a up")
	n.awaitBundle()
	x.whole("the member's return")
}

func TestTwoSplitPortals(t *testing.T) {
	t.Parallel()
	n := start(t, `
switches: [k, l, m, o]
hosts: [studio, viewer]
links:
  - {name: west, nodes: [studio, k, l]}
  - {name: east, nodes: [viewer, m, o]}
  - {name: lag0, nodes: [k, l, m, o], members: [[k, m], [l, o]], ipls: [[k, l], [m, o]]}
`)
	x := n.exchange("studio", "west", "viewer", "east")
	ipl := func(name string, up bool, statuses ...string) {
		t.Helper()
		n.must(n.SetLink(n.Link(name), up))
		for i, end := range [][2]string{{"k", "m"}, {"l", "o"}, {"m", "k"}, {"o", "l"}} {
			n.awaitValue(end[0], memberPath(end[1], "status"), statuses[i])
		}
		x.whole(fmt.Sprint(name, " being up: ", up))
	}
	const used, waits, yields = "DISTRIBUTING", "WAITING", "PORTAL_PREFERS_OTHER"
	alone := map[string][]string{"k-l": {used, waits, used, yields}, "m-o": {used, yields, used, waits}}
	for _, order := range [][4]string{{"k-l", "m-o", "k-l", "m-o"}, {"m-o", "k-l", "k-l", "m-o"}, {"k-l", "m-o", "m-o", "k-l"}} {
		ipl(order[0], false, alone[order[0]]...)
		ipl(order[1], false, used, "STOPPED_BY_SPLIT", used, used)
		link := n.tap("o", "l")
		for _, node := range []string{"l", "o"} {
			id := n.get(node, portalPath+"state/address")
			await(t, node+"'s PSI bit", true, func() bool {
				return slices.ContainsFunc(link.lacpdus(id), func(p wire.PDU) bool { return p.Carried.Isolated && p.Carried.Mask.Has(0) == (node == "o") })
			})
		}
		ipl(order[2], true, alone[order[3]]...)
		ipl(order[3], true, used, used, used, used)
	}

	// Without the rule there is a loop. Break it in a LAN, so that only duplicates remain.
	for _, port := range []string{"p1-3", "p1-4"} {
		n.must(n.Bridges.Netlink.LinkSetIsolated(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: port}}, true))
	}
	n.set("l", portalPath+"config/split-rule", "false")
	n.must(n.SetLink(n.Link("k-l"), false))
	n.must(n.SetLink(n.Link("m-o"), false))
	await(t, "duplicates", true, func() bool { return x.count("duplicated") > 100 })
}

func TestMisconfigurationIsNamedAndMakesNoLoop(t *testing.T) {
	t.Parallel()
	n := start(t, pair.switched())
	for _, node := range []string{"a", "b"} {
		n.set(node, portalPath+"config/system-count", "2", "/interfaces/interface[name=server]/ethernet/config/port-number", fmt.Sprint(node[0]))
	}
	n.awaitBundle()
	x, good := n.exchange("net", "lan", "server", "lag0"), n.config("b")
	const ipp = portalPath + "ipps/ipp[interface=a]/config/"
	for _, c := range []struct {
		says string
		set  []string
	}{
		{"address: 02:00:00:00:02:03 here, 02:00:00:00:00:99 at the neighbour", []string{portalPath + "config/address", "02:00:00:00:00:99"}},
		{"priority: 32768 here, 7 at", []string{portalPath + "config/priority", "7"}},
		{"the neighbour's system-number: 2 here, 1 at", []string{portalPath + "config/system-number", "1", ipp + "neighbor-system-number", "2"}},
		{"our system-number: 1 here, 3 at", []string{ipp + "neighbor-system-number", "3"}},
		{"systems: 2 here, 3 at", []string{portalPath + "config/system-count", "3"}},
		{"key: 1 here, 9 at", []string{lacpPath + "config/key", "9"}},
		{"loop-break: false here, true at", []string{ipp + "loop-break", "true"}},
		{"port algorithm: FLOW_HASH here, C_VID at", []string{lagPath + "config/port-algorithm", "C_VID"}},
		{"gateway-algorithm: C_VID here, S_VID at", []string{portalPath + "config/gateway-algorithm", "S_VID"}},
		{"digest of the gateway lists: ", []string{portalPath + "gateway-lists/gateway-list[first=1]/config/systems", "[2]"}},
		{"digest of the link lists: ", []string{lagPath + "link-lists/link-list[first=1]/config/links", "[98]"}},
		{"digest of the services: ", []string{lagPath + "services/service[isid=1]/config/conversation", "1"}},
		{"sharing method: SEPARATE here, I_TAG at", []string{ipp + "sharing-method", "I_TAG", ipp + "encapsulation-id", "5"}},
	} {
		n.set("b", c.set...)
		await(t, c.says, true, func() bool { return strings.Contains(n.get("a", portalPath+"state/problems"), c.says) })
		x.whole(c.says)
		if strings.HasPrefix(c.says, "address") {
			shown := n.show("a", "portal")
			if !strings.Contains(shown, "ISOLATED") || !strings.Contains(shown, "lag0: b: "+c.says) {
				t.Error("show portal gives", shown)
			}
			n.awaitLog("a", c.says)
		}
		n.must(n.Daemons["b"].Client.Set(t.Context(), client.Edit{Replace: []client.Assignment{{Path: "/", Value: good}}}))
		n.awaitBundle()
	}
	x.whole("the last cure")
}

func TestListsAreEditedOnOneSystemAfterTheOther(t *testing.T) {
	t.Parallel()
	n := start(t, pair.switched())
	n.awaitBundle()
	x := n.exchange("net", "lan", "server", "lag0")
	x.whole("the start")
	lost, since := x.losses(), n.get("server", lacpMember("b", "last-change"))
	const list = portalPath + "gateway-lists/gateway-list[first=2]/config/systems"
	n.set("a", list, "[2, 1]")
	n.awaitValue("b", portalPath+"ipps/ipp[interface=a]/state/receive", "MISMATCHED")
	x.whole("the first edit")
	lostMeanwhile := lost()
	n.set("b", list, "[2, 1]")
	n.awaitValue("a", portalPath+"systems/system[number=2]/state/gateway-conversations", "2")
	x.whole("the second edit")
	if now := n.get("server", lacpMember("b", "last-change")); now != since || lostMeanwhile > 0 {
		t.Errorf("%d frames were lost between the edits, and b's link changed at %s and at %s", lostMeanwhile, since, now)
	}
}

func TestStreamOutlivesItsGateway(t *testing.T) {
	t.Parallel()
	streamOutlivesItsGateway(t, start(t, dualHomed))
}

func streamOutlivesItsGateway(t *testing.T, n *network) {
	t.Helper()
	var viewers []receiver
	for f := range inet.Families {
		s := n.stream("studio", ssm(f))
		viewers = append(viewers, n.join("server", s, traffic.Named).flows())
		n.awaitRoute("b", s.Channel, "core>lag0 JOINED")
	}
	joined := n.get("b", "PIM/global/routes/route/state/created")
	n.must(n.Daemons["a"].Stop(syscall.SIGKILL))
	n.unplug("a", "down")
	for _, v := range viewers {
		tally := v.flows().flows().Tally()
		if tally.Duplicated > 0 {
			t.Errorf("%s got %+v", v.name, tally)
		}
	}
	if now := n.get("b", "PIM/global/routes/route/state/created"); now != joined || now == "" {
		t.Errorf("the standby had to join again: its routes were %s, and are %s", joined, now)
	}
}
