package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// rps is the container of a family's RPs.
func rps(f inet.Family) string { return []string{"PIM/global/", "PIM/global/ipv6/"}[f] }

func (n *network) staticRP(f inet.Family, rp netip.Addr) {
	n.t.Helper()
	for router := range n.Daemons {
		n.set(router, fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]", rps(f), rp), "{}")
	}
}

// square has the RP two hops from the first-hop router, and a shorter way round.
const square = `
routers: [r1, r2, rp, r3]
hosts: [src, tv]
links: [[src, r1], [r1, r2], {nodes: [r2, rp], delay: 10ms}, [rp, r3], {nodes: [r1, r3], cost: 2}, [r3, tv]]
`

// wholeFromTheStart sends a new stream to a listener that waits for it.
func (n *network) wholeFromTheStart(s *traffic.Sender, rp string, settled func()) {
	n.t.Helper()
	tv := n.join("tv", s, traffic.AnySource)
	n.awaitValue(rp, routePath(inet.AnySource(s.Group), "state/upstream-state"), "AT_RP")
	s.Start(n.t.Context())
	settled()
	tv.flows()
	n.must(s.Close())
	tv.gets(s.Sent())
	tv.leavesWhole()
}

func TestNewSourceArrivesFromItsFirstPacket(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, square)
		rp, registers := n.addr("rp", "r2-rp", f), n.tap("r2", "r1")
		n.staticRP(f, rp)
		// The second fills the link, so its Registers are fragmented.
		for i, size := range []int{101, 1500 - f.HeaderLen(false) - 8} {
			s := n.sender("src", []netip.Addr{asm(f), asm(f).Next()}[i], size)
			n.wholeFromTheStart(s, "rp", func() {
				n.awaitValue("r1", routePath(s.Channel, "state/register-state"), "PRUNE")
				n.awaitRoute("r3", s.Channel, "r1>tv JOINED")
				n.awaitRoute("r1", s.Channel, "src>r3 CONNECTED")
				n.awaitValue("r3", routePath(s.Channel, "state/switch"), "")
			})
		}
		if n.number("rp", makeBeforeBreak+"state/counters/merged-copies") == 0 {
			t.Error("the RP merged no Register with its native copy")
		}
		sent := registers.matching(func(d inet.Datagram) bool {
			m, _ := wire.Decode(d)
			return m != nil && m.Type() == wire.TypeRegister && d.Src == n.addr("r1", "src-r1", f) && d.Dst == rp
		})
		if len(sent) == 0 {
			t.Error("no Register came from the first-hop router's global address")
		}
	})
}

func TestDualRecordsChooseTheTrees(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1, r2, r3]
hosts: [named, other, banned, tv, pc]
links: [{name: studio, nodes: [r1, named, other, banned]}, [r1, r2], [r2, r3], [r1, r3], {name: lan, nodes: [r3, tv, pc]}]
`)
		n.staticRP(f, n.addr("r2", "r2-r3", f))
		n.set("r3", fmt.Sprintf("PIM/global/spt-policies/spt-policy[groups=%v]/config", f.AllGroups()), `{"switch": "THRESHOLD", "threshold": 100000}`)
		named, other, banned := n.stream("named", asm(f)), n.stream("other", asm(f)), n.stream("banned", asm(f))
		shared := n.tap("r3", "r2")
		tv := n.join("tv", named, traffic.Named).flows()
		n.join("pc", banned, traffic.Excluded)
		n.awaitRoute("r3", other.Channel, "r2>lan NOT_JOINED")
		n.awaitValue("r3", routePath(other.Channel, "state/tree"), "SHARED")
		for _, s := range []*traffic.Sender{named, banned} {
			n.awaitValue("r2", routePath(s.Channel, "branches/branch[interface-id=r3]/state/pruned"), "true")
			shared.silent(s)
		}
		pc := n.join("pc", other, traffic.Named).flows()
		n.set("r3", fmt.Sprintf("PIM/global/spt-policies/spt-policy[groups=%v]/config/threshold", f.AllGroups()), "100")
		n.awaitRoute("r3", other.Channel, "r1>lan JOINED")
		pc.flows().leavesWhole()
		tv.leavesWhole()
	})
}

func TestRPLosesItsOnlyDownstreamLink(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		n.staticRP(f, n.addr("r2", "r1-r2", f))
		s, core := n.stream("src", asm(f)), n.tap("r2", "r1")
		n.join("tv", s, traffic.AnySource).flows()
		n.awaitValue("r1", routePath(s.Channel, "state/register-state"), "PRUNE")
		n.awaitRoute("r1", s.Channel, "src>r2 CONNECTED")
		n.ip("tv", "link set r2 down")
		n.awaitRoute("r1", s.Channel, "src> CONNECTED")
		core.silent(s)
	})
}

func TestSharedTreeReturnsAfterEveryFlap(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		n.ip("r2", "route del %v", n.subnet("src-r1", f))
		n.staticRP(f, n.addr("r1", "src-r1", f))
		tv := n.join("tv", n.stream("src", asm(f)), traffic.AnySource)
		for range 20 {
			n.awaitRoute("r2", inet.AnySource(asm(f)), ">tv NO_ROUTE")
			n.must(n.SetLink(n.Link("r1-r2"), true))
			tv.flows()
			n.must(n.SetLink(n.Link("r1-r2"), false))
		}
	})
}

func TestBSRHandsOutTheRP(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, square)
		bsr, rp := n.addr("r2", "r1-r2", f), n.addr("rp", "rp-r3", f)
		n.set("r2", rps(f)+"bsr/candidate-bsr/config", fmt.Sprintf(`{"address": "%v", "interval": 1}`, bsr))
		n.set("rp", rps(f)+"bsr/candidate-rp/config", fmt.Sprintf(`{"address": "%v", "priority": 7, "multicast-groups": "%v/16"}`, rp, asm(f)))
		for _, r := range n.Routers {
			n.awaitValue(r, rps(f)+"bsr/state/address", bsr.String())
			n.awaitValue(r, fmt.Sprintf("PIM/global/rp-mappings/rp-mapping[groups=%v/16][address=%v][origin=BSR]/state/priority", asm(f), rp), "7")
		}
		out, _ := n.command("r3", coppice(t), "show", "rps", "--run-dir", n.Daemons["r3"].Dir)
		if !strings.Contains(strings.Join(strings.Fields(out), " "), fmt.Sprint(rp, " BSR 7 ", bsr)) {
			t.Errorf("show rps prints\n%s", out)
		}
		n.wholeFromTheStart(n.sender("src", asm(f), 100), "rp", func() {})
		n.must(n.Daemons["rp"].Stop(sigterm))
		n.awaitValue("r1", "PIM/global/rp-mappings", "")
	})
}

func TestEmbeddedRP(t *testing.T) {
	t.Parallel()
	n := start(t, square)
	s := n.sender("src", netip.MustParseAddr("ff7e:340:fd00:4::1"), 100) // names fd00:4::3
	n.wholeFromTheStart(s, "rp", func() { n.awaitRoute("r3", s.Channel, "r1>tv JOINED") })
}

func TestAnycastRP(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, square)
		shared := netip.MustParseAddr([]string{"192.0.2.1", "2001:db8::1"}[f])
		n.staticRP(f, shared)
		for _, r := range []string{"r2", "rp"} {
			n.ip(r, "address add %v dev lo", shared)
			n.set(r, fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]/config/anycast-members", rps(f), shared),
				fmt.Sprintf(`["%v", "%v"]`, n.addr("r2", "r2-rp", f), n.addr("rp", "r2-rp", f)))
		}
		n.ip("r1", "route add %v via %v", shared, n.addr("r2", "r1-r2", f))
		n.ip("r3", "route add %v via %v", shared, n.addr("rp", "rp-r3", f))
		s := n.sender("src", asm(f), 100)
		n.wholeFromTheStart(s, "rp", func() { n.awaitValue("r1", routePath(s.Channel, "state/register-state"), "PRUNE") })
	})
}

func TestPIMFilters(t *testing.T) {
	t.Parallel()
	n, f := start(t, chain), inet.IPv4
	n.staticRP(f, n.addr("r2", "r1-r2", f))
	n.set("r2", "PIM/global/register/config/filter-sources", "192.0.2.0/24")
	s := n.stream("src", asm(f))
	n.awaitValue("r1", routePath(s.Channel, "state/register-state"), "PRUNE")
	n.awaitRoute("r2", s.Channel, "none")

	n.set("r1", on("PIM", "r2", "config/filter-join-groups"), "239.0.0.0/8")
	n.join("tv", n.sender("src", ssm(f), 8), traffic.Named)
	n.awaitValue("r1", on("PIM", "r2", "state/drops/filtered"), "1")
	n.set("r1", on("PIM", "r2", "config/filter-neighbors"), "fe80::/10")
	n.awaitValue("r1", "PIM/global/state/neighbor-count", "1")
}

const stickyLAN = `
routers: [r1, r2, r3]
hosts: [src, tv]
links: [{name: studio, nodes: [src, r1, r2, r3]}, {name: lan, nodes: [tv, r1, r2, r3]}]
`

func (n *network) awaitDR(router string, f inet.Family, dr, reason string) {
	n.t.Helper()
	state, want := on("PIM", "lan", []string{"state/", "ipv6/state/"}[f]), n.addr(dr, "lan", f).String()
	if f == inet.IPv6 {
		want = "fe80::" + dr[1:]
	}
	n.awaitValue(router, state+"dr-address", want)
	n.awaitValue(router, state+"dr-reason", reason)
}

// sticky configures the reference case, R3 > R1 > R2, and stops every router.
func (n *network) sticky() {
	n.t.Helper()
	for r, priority := range map[string]string{"r1": "20", "r2": "10", "r3": "30"} {
		n.set(r, on("PIM", "lan", "config"), `{"hello-interval": 1, "dr-priority": `+priority+`}`, on("PIM", "lan", "sticky-dr/config"), `{"enabled": true, "wait-time": 4}`)
		n.must(n.Daemons[r].Stop(sigterm))
	}
}

func (n *network) boot(routers ...string) {
	n.t.Helper()
	for _, r := range routers {
		n.must(n.Daemons[r].Start(n.t.Context()))
		n.must(n.Plug(r))
	}
}

func TestStickyDRStaysWhenABetterRouterBoots(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, stickyLAN)
		n.sticky()
		n.boot("r1")
		n.awaitValue("r1", on("PIM", "lan", "state/dr-reason"), "WAITING")
		n.boot("r2")
		n.awaitDR("r1", f, "r1", "ELECTED")
		n.awaitDR("r2", f, "r1", "ADOPTED")
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()

		n.boot("r3")
		n.awaitDR("r3", f, "r1", "ADOPTED")
		n.inject("tv", "lan", n.report("tv", s.Channel)) // so as not to wait for the next query
		n.awaitRoute("r3", s.Channel, "studio> CONNECTED")
		out, _ := n.command("r3", coppice(t), "show", "interfaces", "--run-dir", n.Daemons["r3"].Dir)
		if !strings.Contains(out, "ADOPTED") {
			t.Errorf("show interfaces prints\n%s", out)
		}
		tv.flows().leavesWhole()

		tv = n.join("tv", s, traffic.Named).flows()
		n.must(n.Daemons["r1"].Stop(sigterm))
		n.awaitDR("r3", f, "r3", "ELECTED")
		tv.flows()
		n.boot("r1")
		n.awaitDR("r1", f, "r3", "ADOPTED")
		n.set("r3", on("PIM", "lan", "config/dr-priority"), "1", on("PIM", "lan", "sticky-dr/config/election"), "1")
		n.awaitDR("r1", f, "r1", "ELECTED")
	})
}

func TestStickyDRAfterAHealedPartition(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, stickyLAN)
		n.sticky()
		n.must(n.Isolate("r3", n.Link("lan"), true))
		n.boot("r1", "r3", "r2")
		n.awaitDR("r1", f, "r1", "ELECTED")
		n.awaitDR("r3", f, "r3", "ELECTED")
		n.must(n.Isolate("r3", n.Link("lan"), false))
		n.awaitDR("r1", f, "r3", "ADOPTED")
		n.awaitDR("r2", f, "r3", "ADOPTED")
		n.awaitDR("r3", f, "r3", "ELECTED")
		n.must(n.Daemons["r3"].Stop(syscall.SIGKILL))
		n.awaitDR("r1", f, "r1", "ELECTED")
	})
}
