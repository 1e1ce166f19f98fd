package pim_test

import (
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/qos"
)

// An edit is a change of one setting, and what it must do to a route that is there already.
type edit struct {
	before   func(*pim.Config)
	change   func(*testbed)
	followed func(b *testbed, source *pim.RouteState) bool
}

var (
	ourGroup  = netip.PrefixFrom(inGroup.Group, 32)
	ourRange  = inet.Ranges{{Prefix: ourGroup}}
	spareLeg  = inet.Channel{Source: inGroup.Source, Group: inGroup.Group.Next()}
	elsewhere = inet.AllowList{netip.MustParsePrefix("238.0.0.0/8")}
)

func global(change func(*pim.Config)) func(*testbed) { return func(b *testbed) { b.set(change) } }

func onLink(name string, change func(*pim.InterfaceConfig)) func(*testbed) {
	return func(b *testbed) { b.setInterface(name, change) }
}

func withLHRs(c *pim.Config) { c.LHR.Enabled, c.LHR.Addr = true, router(50) }
func withNoRP(c *pim.Config) { c.StaticRPs = nil }

func withQoS(c *pim.Config) {
	c.QoS.Enabled, c.QoS.Policies = true, []pim.QoSPolicy{{Groups: ourGroup, Request: qos.Request{Min: 10, Priority: 10}}}
}

func stops(name string) func(*testbed, *pim.RouteState) bool {
	return func(b *testbed, _ *pim.RouteState) bool { return !b.forwards(inGroup, name) }
}

func hasBackup(state pim.BackupState) func(*testbed, *pim.RouteState) bool {
	return func(_ *testbed, r *pim.RouteState) bool {
		return slices.ContainsFunc(r.Downstream, func(d pim.DownstreamState) bool { return d.Backup == state })
	}
}

func isDense(_ *testbed, r *pim.RouteState) bool { return r != nil && r.Mode == pim.Dense }

func listsUs(addr netip.Addr) func(*testbed, *pim.RouteState) bool {
	return func(b *testbed, _ *pim.RouteState) bool {
		return b.lhrs[pim.LHRKey{Channel: inGroup, LHR: addr}] != nil
	}
}

func reportsAnySource(b *testbed, _ *pim.RouteState) bool {
	return len(b.routes[anyGroup].Reported) > 0
}

func edits() map[string]edit {
	return map[string]edit{
		"SSM":       {sparse, global(func(c *pim.Config) { c.SSM = ourRange }), func(_ *testbed, r *pim.RouteState) bool { return !r.RP.IsValid() }},
		"Proxied":   {sparse, global(func(c *pim.Config) { c.Proxied = ourRange }), func(b *testbed, _ *pim.RouteState) bool { return len(b.routes) == 0 }},
		"Dense":     {sparse, global(func(c *pim.Config) { c.Dense = ourRange }), isDense},
		"StaticRPs": {sparse, global(withNoRP), func(_ *testbed, r *pim.RouteState) bool { return !r.RP.IsValid() }},
		"SPT":       {sparse, global(func(c *pim.Config) { c.SPT = nil }), func(_ *testbed, r *pim.RouteState) bool { return r.SPTBit }},
		"LiveLive": {
			sparse,
			global(func(c *pim.Config) {
				c.LiveLive = []pim.LivePolicy{{Groups: ourGroup, Spare: engine.Hop{Interface: "other", Gateway: router(1)}}}
			}),
			func(_ *testbed, r *pim.RouteState) bool { return r.Switch.Phase == forwarding.Live },
		},
		"OrderedGroups": {
			func(c *pim.Config) {
				c.LiveLive = []pim.LivePolicy{{Groups: ourGroup, Spare: engine.Hop{Interface: "other", Gateway: router(1)}}}
			},
			global(func(c *pim.Config) { c.OrderedGroups = []netip.Prefix{ourGroup} }),
			func(b *testbed, _ *pim.RouteState) bool { return b.entries[inGroup].Second.Ordered },
		},
		"Redundant": {
			sparse,
			global(func(c *pim.Config) { c.Redundant = []forwarding.RedundantStream{{First: inGroup, Spare: spareLeg}} }),
			func(b *testbed, _ *pim.RouteState) bool {
				return b.routes[spareLeg] != nil && b.routes[spareLeg].Upstream == pim.Joined
			},
		},
		"StateRefresh": {
			func(c *pim.Config) { c.Dense, c.StateRefresh = ourRange, 0 },
			func(b *testbed) {
				b.reroute(inGroup.Source, engine.Path{Local: true})
				b.set(func(c *pim.Config) { c.StateRefresh = time.Second })
			},
			func(b *testbed, _ *pim.RouteState) bool { return b.countSent("StateRefresh") > 0 },
		},
		"RouterID":      {func(c *pim.Config) { c.LHR.Enabled = true }, global(func(c *pim.Config) { c.RouterID = router(51) }), listsUs(router(51))},
		"LHR":           {sparse, global(withLHRs), listsUs(router(50))},
		"LHR address":   {withLHRs, global(func(c *pim.Config) { c.LHR.Addr = router(51) }), listsUs(router(51))},
		"QoS":           {sparse, global(withQoS), func(b *testbed, _ *pim.RouteState) bool { return b.entries[inGroup].Reserved }},
		"QoS policies":  {withQoS, global(func(c *pim.Config) { c.QoS.Policies = nil }), func(b *testbed, _ *pim.RouteState) bool { return !b.entries[inGroup].Reserved }},
		"QoS of a link": {withQoS, global(func(c *pim.Config) { c.QoS.Links = map[string]pim.LinkQoS{"down": {Reservable: 1}} }), stops("down")},
		"QoS priority":  {withQoS, global(func(c *pim.Config) { c.QoS.MaxPriority = 1 }), stops("down")},
		"Boundaries": {
			sparse,
			global(func(c *pim.Config) {
				c.Boundaries = map[string]forwarding.Boundary{"down": {Rules: []forwarding.BoundaryRule{{}}}}
			}),
			stops("down"),
		},
		"Translations": {
			sparse,
			global(func(c *pim.Config) {
				sources := netip.PrefixFrom(inGroup.Source, 32)
				rule := forwarding.Translation{Name: "rule"}
				rule.Inner.Sources, rule.Inner.Groups = sources, ourGroup
				rule.Outer.Sources, rule.Outer.Groups = sources, netip.PrefixFrom(spareLeg.Group, 32)
				c.Translations = forwarding.NewTranslations([]forwarding.Translation{rule})
			}),
			func(_ *testbed, r *pim.RouteState) bool { return r == nil || r.Translation == "rule" },
		},
		"Drained": {sparse, global(func(c *pim.Config) { c.Drained = true }), hasBackup(pim.HandingOver)},
		"SkipUnreachableRPs": {
			func(c *pim.Config) {
				c.StaticRPs = append(c.StaticRPs, pim.StaticRP{Addr: rp.Next(), Groups: []netip.Prefix{inet.IPv4.AllGroups()}})
			},
			func(b *testbed) {
				b.reroute(rp, engine.Path{})
				b.set(func(c *pim.Config) { c.SkipUnreachableRPs = true })
			},
			func(_ *testbed, r *pim.RouteState) bool { return r.RP == rp.Next() },
		},
		"the RP's address": {
			sparse,
			func(b *testbed) {
				b.reroute(rp, engine.Path{Local: true})
				b.SetAddresses(b.now, map[netip.Addr]bool{rp: true})
				b.flush()
			},
			func(_ *testbed, r *pim.RouteState) bool { return r.Incoming == engine.RegisterTunnel },
		},

		"link Passive":     {sparse, onLink("other", func(c *pim.InterfaceConfig) { c.Passive = true }), stops("other")},
		"link Dense":       {withNoRP, onLink("other", func(c *pim.InterfaceConfig) { c.Dense = true }), isDense},
		"link DRPriority":  {sparse, onLink("down", func(c *pim.InterfaceConfig) { c.DRPriority = 0 }), stops("down")},
		"link Neighbors":   {sparse, onLink("other", func(c *pim.InterfaceConfig) { c.Neighbors = elsewhere }), stops("other")},
		"link JoinGroups":  {sparse, onLink("other", func(c *pim.InterfaceConfig) { c.JoinGroups = elsewhere }), stops("other")},
		"link JoinSources": {sparse, onLink("other", func(c *pim.InterfaceConfig) { c.JoinSources = elsewhere }), stops("other")},
		"link Sources":     {sparse, onLink("down", func(c *pim.InterfaceConfig) { c.Sources = elsewhere }), stops("down")},
		"link ConnectedSources": {
			sparse,
			onLink("other", func(c *pim.InterfaceConfig) {
				c.ConnectedSources = []netip.Prefix{netip.PrefixFrom(inGroup.Source, 32)}
			}),
			func(_ *testbed, r *pim.RouteState) bool { return r.Incoming == "other" },
		},
		"link SendReports": {sparse, onLink("other", func(c *pim.InterfaceConfig) { c.SendReports = true }), reportsAnySource},
		"link ReportedGroups": {
			sparse,
			func(b *testbed) {
				b.setInterface("other", func(c *pim.InterfaceConfig) { c.SendReports, c.ReportedGroups = true, elsewhere })
				b.setInterface("other", func(c *pim.InterfaceConfig) { c.SendReports, c.ReportedGroups = true, inet.AllowList{ourGroup} })
			},
			reportsAnySource,
		},
		"link Standby": {
			sparse,
			func(b *testbed) {
				b.setInterface("down", func(c *pim.InterfaceConfig) { c.DRPriority = 0 })
				b.setInterface("down", func(c *pim.InterfaceConfig) { c.DRPriority, c.Standby = 0, true })
			},
			hasBackup(pim.StandingBy),
		},
		"link JoinPruneInterval": {
			sparse,
			onLink("up", func(c *pim.InterfaceConfig) { c.JoinPruneInterval = 30 * time.Second }),
			func(b *testbed, _ *pim.RouteState) bool { return b.countSent("up: Join(*,G)") > 0 },
		},
	}
}

// A source comes down the shared tree, to listeners on "down" and to a router on "other".
func TestASettingReachesTheRoutesThatItConcerns(t *testing.T) {
	for name, e := range edits() {
		t.Run(name, func(t *testing.T) {
			b := newTestbed(t, e.before)
			b.listen(anyGroup, engine.Wanted)
			b.receive("other", 3, join(2, starG))
			b.data("up")
			b.sent = nil
			if e.followed(b, b.routes[inGroup]) {
				t.Fatal("that holds before the change too")
			}
			e.change(b)
			b.run(2 * time.Second)
			if !e.followed(b, b.routes[inGroup]) {
				t.Errorf("the route is %+v", b.routes[inGroup])
			}
		})
	}
}

// A new setting reaches no route by itself. This makes its author decide which it concerns.
func TestEverySettingIsAccountedFor(t *testing.T) {
	// The stories of boundary.txt change the Register filters under a route of an RP.
	concernNoRoute := strings.Fields(`
		MaxRoutes MaxGroups RegisterSources RegisterRouters MakeBeforeBreak MergeWindow MergeCapacity SwitchTimeout
		CandidateBSR CandidateRP DROption ExtensionOption
		BSRBorder HelloInterval HoldTime Propagation Override StickyDR WaitTime Election Unfit Silence AdvertiseIPv6 OffSubnet`)
	tested := edits()
	tested["EmbeddedRP"] = edit{} // below
	for prefix, config := range map[string]reflect.Type{"": reflect.TypeFor[pim.Config](), "link": reflect.TypeFor[pim.InterfaceConfig]()} {
		for field := range config.Fields() {
			if _, found := tested[strings.TrimSpace(prefix+" "+field.Name)]; !found && !slices.Contains(concernNoRoute, field.Name) {
				t.Errorf("no test changes %s.%s under a route", config.Name(), field.Name)
			}
		}
	}
}

func TestEmbeddedRPReachesItsGroups(t *testing.T) {
	tree := newTree(inet.IPv6, sparse, 1)
	tree.channel = inet.AnySource(netip.MustParseAddr("ff7e:120:2001:db8::1"))
	leaf := tree.allListen().leaves()[0]
	embedded := leaf.route.RP
	leaf.set(func(c *pim.Config) { c.EmbeddedRP = false })
	if embedded != netip.MustParseAddr("2001:db8::1") || leaf.route.RP != tree.nodes[0].addr {
		t.Errorf("the RP went from %v to %v", embedded, leaf.route.RP)
	}
}
