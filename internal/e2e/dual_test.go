package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/listener"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func stayOnSharedTree(groups netip.Prefix) []string {
	return []string{fmt.Sprintf("PIM/global/spt-policies/spt-policy[groups=%v]/config/switch", groups), "NEVER"}
}

// The bundled lab "proxies", step by step. Its last-hop router is kept from
// switching trees, so that a source's path shows how it was asked for.
func TestNamedSourcesStayNamedThroughTwoProxies(t *testing.T) {
	t.Parallel()
	topology, err := os.ReadFile("../lab/labs/proxies.yaml")
	if err != nil {
		t.Fatal(err)
	}
	for _, format := range []string{"COMPATIBLE", "STANDARD"} {
		t.Run(format, func(t *testing.T) {
			n, group := start(t, string(topology)), asm(inet.IPv4)
			n.set("access", on("IGMP", "edge", "proxy/config/record-format"), format)
			n.set("edge", stayOnSharedTree(inet.IPv4.AllGroups())...)
			s := map[string]*traffic.Sender{}
			for name := range n.Streams {
				s[name] = n.sender(name, group, 100)
				s[name].Rate = 100
			}
			named := []*traffic.Sender{s["s1"], s["s2"], s["s3"], s["s5"]}
			viaRP, access := n.tap("edge", "rp"), n.tap("edge", "access")

			allButS4, receivers := n.open("pc1", append(slices.Clone(named), s["s6"])...)
			allButS4.exclude(s["s4"])
			n.awaitRoute("rp", inet.AnySource(group), ">edge AT_RP")
			two, more := n.open("pc1", s["s1"], s["s2"])
			two.include(s["s1"], s["s2"])
			receivers = append(append(receivers, more...), n.join("pc2", s["s5"], traffic.Named), n.join("pc3", s["s3"], traffic.Named), n.join("stb", s["s1"], traffic.Named))
			n.awaitRecords("access", on("IGMP", "edge", fmt.Sprintf("host/memberships/membership[group=%v]/state", group)), sourcesOf(named...), sourcesOf(s["s4"]))

			want := []wire.Record{{Type: wire.IsExclude, Group: group, Sources: sourcesOf(s["s4"])}}
			if format == "COMPATIBLE" {
				want = slices.Insert(want, 0, wire.Record{Type: wire.IsInclude, Group: group, Sources: sourcesOf(named...)})
				for _, source := range named {
					n.awaitRoute("core", source.Channel, "studio>edge CONNECTED")
				}
			}
			n.set("edge", on("IGMP", "access", "config"), `{"query-interval": 124, "query-response-interval": 100}`) // which sends a query
			await(t, "the answer", true, func() bool {
				return slices.ContainsFunc(access.reports(group), func(got []wire.Record) bool { return reflect.DeepEqual(got, want) })
			})

			for _, sender := range s {
				sender.Start(t.Context())
			}
			for _, r := range receivers {
				r.flows()
			}
			for _, source := range named {
				if crossed := len(viaRP.packetsOf(source)); (crossed > 0) != (format == "STANDARD") {
					t.Errorf("%d packets of %v crossed the RP", crossed, source.Source)
				}
			}
			if len(access.packetsOf(s["s4"])) > 0 || len(viaRP.packetsOf(s["s6"])) == 0 {
				t.Error("s4 reached the access link, or s6 did not come down the shared tree")
			}
			for _, r := range receivers {
				r.leavesWhole()
			}
		})
	}
}

func TestHintsChooseThePathWhereTheyAreAccepted(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1, rp, r3]
proxies: {gw: [r3]}
hosts: [src, pc]
links: [[src, r1], [r1, rp], [rp, r3], [r1, r3], [r3, gw], [gw, pc]]
streams: {unused: {from: src, group: 232.9.9.9}}
listeners: {unused: {on: pc, include: [unused]}}
`)
		for _, r := range []string{"r1", "rp", "r3"} {
			n.set(r, fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]", rps(f), n.addr("rp", "rp-r3", f)), "{}")
		}
		n.set("gw", on(listeners(f), "pc", "config/accept-tree-hints"), "true")
		taps, group := map[string]*tap{"r1": n.tap("r3", "r1"), "rp": n.tap("r3", "rp")}, asm(f)

		// listen starts a new group, on which the router's policy is never to switch, or else at once.
		listen := func(never bool, hint listener.Tree) (*traffic.Sender, receiver) {
			group = group.Next()
			if never {
				n.set("r3", stayOnSharedTree(netip.PrefixFrom(group, group.BitLen()))...)
			}
			s := n.sender("src", group, 100)
			l, got := n.open("pc", s)
			l.hint(hint).exclude()
			n.awaitValue("rp", routePath(inet.AnySource(group), "state/outgoing-interfaces"), `["r3"]`)
			s.Start(t.Context())
			return s, got[0].flows()
		}
		comesFrom := func(router string, s *traffic.Sender, r receiver) {
			t.Helper()
			r.gets(r.Tally().Received + 400) // longer than the wait for hints
			await(t, "the way in", router+" ", func() (way string) {
				for _, route := range slices.DeleteFunc(n.routes("r3"), func(r show.Route) bool { return r.Group != s.Group || r.Source != s.Source }) {
					way = route.Incoming + " " + route.SwitchPhase
				}
				return way
			})
			taps[map[string]string{"r1": "rp", "rp": "r1"}[router]].silent(s)
			r.flows()
		}

		for _, accepted := range []bool{false, true} {
			n.set("r3", on(listeners(f), "gw", "config/accept-tree-hints"), fmt.Sprint(accepted))
			hinted := func(asked, policy string) string { return map[bool]string{true: asked, false: policy}[accepted] }
			eager, r := listen(true, listener.ShortestPath)
			comesFrom(hinted("r1", "rp"), eager, r)
			r.leavesWhole()

			staying, r := listen(false, listener.SharedTree)
			comesFrom(hinted("rp", "r1"), staying, r)
			overruling, _ := n.open("pc", staying)
			overruling.hint(listener.RouterPolicy).exclude()
			comesFrom("r1", staying, r)
			r.leavesWhole()
		}
	})
}
