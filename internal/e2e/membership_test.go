package e2e

import (
	"fmt"
	"net/netip"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

const lan = `
routers: [r1, r2]
hosts: [src, cam, a, b]
links: [[src, r1], [r1, r2], [cam, r2], {name: lan, nodes: [r2, a, b]}]
`

func groupPath(f inet.Family, group netip.Addr, rest string) string {
	return on(listeners(f), "lan", fmt.Sprintf("membership-groups/group[group=%v]/%s", group, rest))
}

func TestOneOfTwoHostsLeaves(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		for _, older := range []bool{true, false} {
			n, mode := start(t, lan), traffic.Named
			s := n.stream("src", ssm(f))
			if older { // the hosts cannot name a source, so a mapping does
				mode = traffic.AnySource
				n.set("r2", on(listeners(f), "lan", "config/version"), []string{"2", "1"}[f],
					fmt.Sprintf("%s/global/ssm/mappings/mapping[source=%v]", listeners(f), s.Source), "{}")
				for _, host := range []string{"a", "b"} {
					n.must(n.Nodes[host].Sysctl(map[string]string{"ipv4/conf/lan/force_igmp_version": "2", "ipv6/conf/lan/force_mld_version": "1"}))
				}
			} else {
				n.set("r2", on(listeners(f), "lan", "config/fast-leave"), "true")
			}
			access := n.tap("r2", "lan")
			b := n.join("b", s, mode).flows()
			a := n.join("a", s, mode).flows()
			created := n.get("r1", routePath(s.Channel, "state/created"))
			a.leavesWhole()
			b.gets(b.Tally().Received + 1500) // longer than the last member query time
			if now := n.get("r1", routePath(s.Channel, "state/created")); now != created {
				t.Errorf("the upstream route was made at %q, and now at %q", created, now)
			}
			b.leavesWhole()
			if older { // a host that was not the last to report leaves in silence
				n.inject("b", "lan", wire.Encode(n.stranger("a", f), wire.Leave{Group: s.Group}))
			} else {
				n.awaitValue("r2", on(listeners(f), "lan", "state/events/fast-leaves"), "1")
			}
			n.awaitRoute("r1", s.Channel, "none")
			access.silent(s)
		}
	})
}

func TestVersion1Host(t *testing.T) {
	t.Parallel()
	n := start(t, lan)
	n.must(n.Nodes["a"].Sysctl(map[string]string{"ipv4/conf/lan/force_igmp_version": "1"}))
	s := n.stream("cam", asm(inet.IPv4))
	a := n.join("a", s, traffic.AnySource).flows()
	n.awaitValue("r2", groupPath(inet.IPv4, s.Group, "state/version"), "1")
	a.leavesWhole()
}

func TestNextQuerierTakesOver(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1, r2, r3]
hosts: [src, tv]
links: [[src, r3], {name: lan, nodes: [r1, r2, r3, tv]}]
`)
		for _, r := range n.Routers {
			n.set(r, on(listeners(f), "lan", "config"), `{"query-interval": 1, "robustness": 3}`)
		}
		querier := func(want string, routers ...string) {
			for _, r := range routers {
				n.awaitValue(r, on(listeners(f), "lan", "state/querier"), n.get(want, on(listeners(f), "lan", "state/address")))
			}
		}
		querier("r1", "r1", "r2", "r3")
		tv := n.join("tv", n.stream("src", ssm(f)), traffic.Named).flows()
		n.must(n.Daemons["r1"].Stop(syscall.SIGKILL))
		querier("r2", "r2", "r3")
		tv.gets(tv.Tally().Received + 2500) // longer than the membership interval
		tv.leavesWhole()
	})
}

func TestNamedSourceIsJoinedBesideAnExcludeRecord(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, lan)
		distant, unwanted, access := n.stream("src", asm(f)), n.stream("cam", asm(f)), n.tap("r2", "lan")
		n.join("a", unwanted, traffic.Excluded)
		b := n.join("b", distant, traffic.Named)
		n.awaitValue("r2", groupPath(f, asm(f), "records/state/excluded"), fmt.Sprintf(`["%v"]`, unwanted.Source))
		n.awaitValue("r2", groupPath(f, asm(f), "records/state/include"), fmt.Sprintf(`["%v"]`, distant.Source))
		n.awaitRoute("r2", distant.Channel, "r1>lan JOINED")
		access.silent(unwanted)
		b.flows().leavesWhole()
	})
}

func TestDualRecordsOnTheWire(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, lan)
		distant, nearby, access := n.stream("src", asm(f)), n.stream("cam", asm(f)), n.tap("r2", "lan")
		report := func(kind wire.RecordType, sources ...netip.Addr) {
			n.inject("a", "lan", wire.Encode(n.stranger("a", f), wire.Report{Records: []wire.Record{{Type: kind, Group: asm(f), Sources: sources}}}))
		}
		report(wire.AllowInclude, distant.Source)
		report(wire.IsExclude, nearby.Source)
		n.awaitRoute("r2", distant.Channel, "r1>lan JOINED")
		n.awaitRoute("r2", nearby.Channel, "cam> CONNECTED")
		report(wire.AllowExclude, nearby.Source)
		n.awaitRoute("r2", nearby.Channel, "cam>lan CONNECTED")
		n.awaitValue("r2", groupPath(f, asm(f), "records/state/requested"), fmt.Sprintf(`["%v"]`, nearby.Source))
		report(wire.BlockExclude, nearby.Source)
		n.awaitRoute("r2", nearby.Channel, "cam> CONNECTED")
		access.silent(nearby)

		report(wire.BlockInclude, distant.Source)
		n.awaitValue("r2", on(listeners(f), "lan", "state/events/queries-suppressed"), "1")
		n.awaitRoute("r2", distant.Channel, "r1>lan JOINED")
		report(wire.DeleteExclude)
		n.awaitRoute("r1", distant.Channel, "none")
		access.silent(distant)
	})
}

func TestRouterAlertCanBeRequiredOfIGMP(t *testing.T) {
	t.Parallel()
	n := start(t, lan)
	s := n.stream("src", ssm(inet.IPv4))
	bare := func(kind wire.RecordType) {
		d := wire.Encode(n.stranger("a", inet.IPv4), wire.Report{Records: []wire.Record{{Type: kind, Group: s.Group, Sources: []netip.Addr{s.Source}}}})
		d.RouterAlert = false
		n.inject("a", "lan", d)
	}
	bare(wire.Allow)
	n.awaitRoute("r2", s.Channel, "r1>lan JOINED")
	bare(wire.Block)
	n.awaitRoute("r2", s.Channel, "none")

	n.set("r2", on("IGMP", "lan", "config/require-router-alert"), "true")
	bare(wire.Allow)
	n.awaitValue("r2", on("IGMP", "lan", "state/drops/router-alert"), "1")
	n.awaitRoute("r2", s.Channel, "none")
	n.join("b", s, traffic.Named).flows()
}

func TestFiltersLimitsAndRangesApply(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, lan)
		source, config := n.addr("src", "src-r1", f), on(listeners(f), "lan", "config")
		refused := func(reason string, record wire.Record) {
			t.Helper()
			counter := on(listeners(f), "lan", "state/drops/"+reason)
			before := n.number("r2", counter)
			n.inject("a", "lan", wire.Encode(n.stranger("a", f), wire.Report{Records: []wire.Record{record}}))
			n.awaitValue("r2", counter, fmt.Sprint(before+1))
		}
		named := wire.Record{Type: wire.Allow, Group: ssm(f), Sources: []netip.Addr{source}}
		n.set("r2", config+"/filter-prefixes", fmt.Sprintf("%v, %v", asm(f), asm(f).Next()))
		refused("filtered", named)
		n.set("r2", config+"/filter-prefixes", "", config+"/filter-sources", n.subnet("cam-r2", f).String())
		refused("filtered", named)
		n.set("r2", config, `{"filter-sources": "", "maximum-sources": 1, "maximum-groups": 1}`)
		named.Sources = append(named.Sources, source.Next())
		refused("limit", named)
		refused("limit", wire.Record{Type: wire.ToExclude, Group: asm(f)})

		family := []string{"4", "6"}[f]
		n.set("r2", "PIM/global/ssm/config/ssm-ranges", "ssm", "/acl/acl-sets/acl-set[name=ssm][type=ACL_IPV"+family+"]/acl-entries/acl-entry[sequence-id=1]",
			fmt.Sprintf(`{"ipv%s": {"config": {"destination-address": "%v/24"}}, "actions": {"config": {"forwarding-action": "ACCEPT"}}}`, family, asm(f)))
		refused("ssm-exclude", wire.Record{Type: wire.ToExclude, Group: asm(f)})
	})
}
