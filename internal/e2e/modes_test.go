package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const denseMode = "PIM/global/dense-mode/config/"

// twoForwarders has a LAN that either r2 or r3 could serve.
const twoForwarders = `
routers: [r1, r2, r3]
hosts: [src, tv]
links: [[src, r1], [r1, r2], [r1, r3], {name: lan, nodes: [r2, r3, tv]}]
`

// three is a chain with a router in the middle.
const three = `
routers: [r1, r2, r3]
hosts: [src, tv]
links: [[src, r1], [r1, r2], {nodes: [r2, r3], bridge: true}, [r3, tv]]
`

// pimOn returns a path below a family's PIM on an interface.
func pimOn(f inet.Family, link, rest string) string {
	return on("PIM", link, []string{"", "ipv6/"}[f]+rest)
}

func (n *network) bidirRP(rp, group netip.Addr) {
	n.t.Helper()
	n.setAll(fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]/config", rps(inet.FamilyOf(rp)), rp),
		fmt.Sprintf(`{"bidirectional": true, "multicast-groups": "%v"}`, group))
}

func (n *network) awaitForwarder(router, link string, rp netip.Addr) {
	n.t.Helper()
	n.awaitValue(router, fmt.Sprintf("PIM/global/designated-forwarders/designated-forwarder[interface-id=%s][rendezvous-point=%v]/state/local", link, rp), "true")
}

func (n *network) awaitCount(router, path string, least int) {
	n.t.Helper()
	await(n.t, router+" "+path, least, func() int { return min(least, n.number(router, path)) })
}

// readByTshark checks that it finds each type of message on a link, and nothing malformed.
func (tp *tap) readByTshark(t *testing.T, types ...string) {
	t.Helper()
	frames := tp.matching(func(d inet.Datagram) bool { return d.Protocol == inet.PIM })
	for _, theirs := range testkit.Tshark(t, capture(t, frames), "pim.type", "pim.cksum.status", "_ws.malformed") {
		types = slices.DeleteFunc(types, func(kind string) bool { return kind == theirs["pim.type"] })
		if theirs["pim.cksum.status"] != "1" || theirs["_ws.malformed"] != "" {
			t.Error("tshark reads", theirs)
		}
	}
	if len(types) > 0 {
		t.Error("tshark found no message of the types", types)
	}
}

func TestDenseModeOnALANWithTwoForwarders(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, twoForwarders)
		for _, l := range n.Links[1:] {
			for _, r := range slices.DeleteFunc(slices.Clone(l.Nodes), func(node string) bool { return node == "tv" }) {
				n.set(r, on("PIM", l.Interface(r), "config/mode"), "PIM_MODE_DENSE")
			}
		}
		n.set("r1", denseMode+"state-refresh-interval", "1")
		n.awaitValue("r1", on("PIM", "r3", "state/mode"), "openconfig-pim-types:PIM_MODE_DENSE")
		toR2, toR3 := n.tap("r1", "r2"), n.tap("r1", "r3")
		s := n.stream("src", asm(f))
		n.awaitValue("r2", routePath(s.Channel, "branches/branch[interface-id=lan]/state/assert-state"), "LOSER")
		n.awaitRoute("r3", s.Channel, "r1> PRUNED")
		n.awaitRoute("r1", s.Channel, "src> CONNECTED")
		n.awaitCount("r3", pimOn(f, "r1", "state/counters/state-refresh-messages"), 2)
		n.awaitCount("r1", pimOn(f, "r3", "state/counters/state-refreshes-sent"), 2)

		tv := n.join("tv", s, traffic.AnySource).flows()
		n.awaitRoute("r3", s.Channel, "r1>lan JOINED")
		n.awaitCount("r1", pimOn(f, "r3", "state/counters/graft-messages"), 1)
		n.awaitCount("r3", pimOn(f, "r1", "state/counters/grafts-sent"), 1)
		toR2.silent(s)
		n.must(n.Daemons["r3"].Stop(syscall.SIGKILL))
		n.must(n.Daemons["r3"].Start(t.Context()))
		tv.flows().leavesWhole()
		toR3.readByTshark(t, "0", "3", "6", "7", "9")

		tv = n.join("tv", s, traffic.AnySource).flows()
		n.must(n.Daemons["r3"].Stop(sigterm))
		n.awaitRoute("r2", s.Channel, "r1>lan JOINED")
		tv.flows()
	})
}

func TestBidirOnALANWithTwoForwarders(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, twoForwarders)
		lan, phantom := n.tap("tv", "lan"), n.addr("src", "src-r1", f).Next().Next().Next()
		n.setAll(on("PIM", "lan", "config/hello-interval"), "1")
		n.bidirRP(phantom, asm(f))
		n.awaitForwarder("r3", "lan", phantom)
		down, up := n.sender("src", asm(f), 100), n.sender("tv", asm(f), 100)
		tv, studio := n.join("tv", down, traffic.Named), n.join("src", up, traffic.AnySource)
		group := inet.AnySource(asm(f))
		n.awaitRoute("r1", group, "src>r3,src AT_RP")
		n.awaitRoute("r3", group, "r1>lan,r1 JOINED")
		n.awaitValue("r3", routePath(group, "state/accepted-interfaces"), `["lan"]`)
		down.Start(t.Context())
		up.Start(t.Context())
		tv.flows()
		n.must(n.Daemons["r3"].Stop(syscall.SIGKILL))
		n.must(n.Daemons["r3"].Start(t.Context()))
		tv.flows().leavesWhole()
		studio.flows().leavesWhole()
		out := n.show("r2", "forwarders")
		if !strings.Contains(strings.Join(strings.Fields(out), " "), fmt.Sprint("lan ", phantom, " ", n.get("r3", pimOn(f, "lan", "state/address")), " no")) {
			t.Error("show forwarders prints", out)
		}

		// The forwarder loses its way to the RP, gets it back, and then falls off the LAN.
		tv, studio = n.join("tv", down, traffic.Named), n.join("src", up, traffic.AnySource)
		for _, step := range []struct {
			change    func()
			forwarder string
		}{
			{func() { n.must(n.SetLink(n.Link("r1-r3"), false)) }, "r2"},
			{func() { n.must(n.SetLink(n.Link("r1-r3"), true)) }, "r3"},
			{func() { n.ip("r3", "link set lan down") }, "r2"},
		} {
			step.change()
			n.awaitForwarder(step.forwarder, "lan", phantom)
			tv.flows()
			studio.flows()
		}
		n.awaitCount("r2", pimOn(f, "lan", "state/counters/df-elections-sent"), 1)
		n.awaitCount("r2", pimOn(f, "lan", "state/counters/df-election-messages"), 1)
		lan.readByTshark(t, "0", "10")
		passes := lan.matching(func(d inet.Datagram) bool {
			m, _ := wire.Decode(d)
			e, _ := m.(wire.Election)
			return e.Step == wire.Pass
		})
		if len(passes) == 0 {
			t.Error("the role was never passed on")
		}
	})
}

func TestAThousandSendersShareOneRoute(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const senders = 1000
		n := start(t, three)
		rp, group := n.addr("r2", "r2-r3", f), inet.AnySource(asm(f))
		n.bidirRP(rp, group.Group)
		n.awaitForwarder("r1", "src", rp)
		n.awaitForwarder("r2", "r1", rp)
		n.awaitForwarder("r3", "tv", rp)
		access := n.tap("tv", "r3")
		n.join("tv", n.sender("src", group.Group, 100), traffic.AnySource)
		n.awaitRoute("r3", group, "r2>r2,tv AT_RP")

		// The first packet finds no route at r1 or r2, and must still arrive.
		source, sent := netip.MustParseAddr([]string{"10.99.0.1", "fd99::1"}[f]), 0
		for _, burst := range append([]int{1, 99}, slices.Repeat([]int{100}, senders/100-1)...) {
			var packets []inet.Datagram
			for range burst {
				packets = append(packets, inet.Datagram{Src: source, Dst: group.Group, Protocol: inet.UDP, TTL: 9, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}})
				source = source.Next()
			}
			n.inject("src", "r1", packets...)
			sent += burst
			await(t, "the packets", sent, func() int {
				return len(access.matching(func(d inet.Datagram) bool { return d.Protocol == inet.UDP && d.Dst == group.Group }))
			})
		}
		for _, r := range n.Routers {
			if routes := n.routes(r); len(routes) != 1 || routes[0].Packets != senders || routes[0].Mode != "BIDIR" {
				t.Errorf("%s has %+v", r, routes)
			}
		}
	})
}

func TestAllFourModesAtOnce(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, three)
		sparse, dense, bidir := asm(f), asm(f).Next(), asm(f).Next().Next()
		n.staticRP(f, n.addr("r2", "r1-r2", f))
		n.setAll(denseMode+"multicast-groups", dense.String())
		// This one comes from a BSR.
		root := n.addr("r1", "src-r1", f)
		n.set("r1", rps(f)+"bsr/candidate-bsr/config", fmt.Sprintf(`{"address": "%v", "interval": 1}`, root),
			rps(f)+"bsr/candidate-rp/config", fmt.Sprintf(`{"address": "%v", "multicast-groups": "%v", "bidirectional": true}`, root, bidir))
		n.awaitValue("r3", fmt.Sprintf("PIM/global/rp-mappings/rp-mapping[groups=%v/%d][address=%v][origin=BSR]/state/bidirectional", bidir, bidir.BitLen(), root), "true")
		var viewers []receiver
		for group, mode := range map[netip.Addr]traffic.Mode{ssm(f): traffic.Named, sparse: traffic.AnySource, dense: traffic.AnySource, bidir: traffic.AnySource} {
			viewers = append(viewers, n.join("tv", n.stream("src", group), mode).flows())
		}
		var modes []string
		for _, r := range n.routes("r2") {
			if r.Packets > 0 {
				modes = append(modes, r.Mode)
			}
		}
		slices.Sort(modes)
		if fmt.Sprint(modes) != "[BIDIR DENSE SPARSE SPARSE]" {
			t.Error("r2 forwards in the modes", modes)
		}
		for _, tv := range viewers {
			tv.flows().leavesWhole()
		}
	})
}

func TestListsTracesAndFaultsInEachMode(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, three)
		n.setAll(discovery+"config/enabled", "true", qosPath+"config/enabled", "true", qosPath+"config/notify-allowed", "10.0.0.0/8 fd00::/8",
			denseMode+"multicast-groups", asm(f).String())
		n.bidirRP(n.addr("r1", "src-r1", f), asm(f).Next())
		n.set("r3", policy(f, "minimum-bandwidth"), "1000")
		for _, c := range []struct {
			group    netip.Addr
			reserved map[string]int
			short    string // an interface of r2
			fault    string
		}{
			{asm(f), map[string]int{"r3": 1000}, "r3", fmt.Sprint("DOWNSTREAM ", n.addr("r2", "r2-r3", f))},
			{asm(f).Next(), map[string]int{"r1": 1000, "r3": 1000}, "r1", fmt.Sprint("UPSTREAM ", n.addr("r2", "r1-r2", f))},
		} {
			s := n.stream("src", c.group)
			tv, route := n.join("tv", s, traffic.AnySource).flows(), s.Channel
			if c.group != asm(f) {
				route = inet.AnySource(c.group)
			}
			n.awaitLHRs("r1", route, "r3 complete")
			n.awaitReserved("r2", c.reserved)
			n.set("r2", offer(c.short, "reservable-bandwidth"), "999")
			n.awaitFaults("r3", "MINIMUM_BANDWIDTH "+c.fault)
			n.unset("r2", offer(c.short, "reservable-bandwidth"))
			n.awaitFaults("r3", "")

			n.awaitFindings(s.Channel, "", "--lhr", n.identity("r3", f).String())
			mend := n.drop("r2", "r2-r3")
			n.awaitFindings(s.Channel, "packets-stop r2>r3")
			mend()
			await(t, "the explanation", true, func() bool {
				out, _ := n.command("r2", coppice(t), "show", "why", s.Source.String(), s.Group.String(), "--run-dir", n.Daemons["r2"].Dir)
				return strings.Contains(out, "is forwarded to")
			})
			tv.flows().Leave(0)
			n.awaitLHRs("r1", route, "complete")
			n.awaitReserved("r2", nil)
			n.must(s.Close())
		}
	})
}
