package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// cli runs a command against a router's daemon.
func (n *network) cli(router string, args ...string) (string, error) {
	return n.command(router, coppice(n.t), append(args, "--address", n.Daemons[router].Socket())...)
}

func TestDrainedRouterHandsOverItsRolesAndTakesThemBack(t *testing.T) {
	t.Parallel()
	n := start(t, twoOnTheLAN)
	n.set("main", on("PIM", "lan", "config/dr-priority"), "50")
	n.staticRP(inet.IPv6, n.addr("core", "studio", inet.IPv6))
	named, open := n.stream("src", ssm(inet.IPv4)), n.stream("src", asm(inet.IPv6))
	viewers := []receiver{n.join("tv", named, traffic.Named).flows(), n.join("tv", open, traffic.AnySource).flows()}
	served := func(by string) {
		t.Helper()
		n.awaitRoute(by, named.Channel, "core>lan JOINED")
		n.awaitRoute(by, open.Channel, "core>lan JOINED")
		n.awaitValue("spare", on("PIM", "lan", "state/dr-address"), n.addr(by, "lan", inet.IPv4).String())
		n.awaitValue("spare", on("IGMP", "lan", "state/querier"), n.addr(by, "lan", inet.IPv4).String())
	}
	served("main")

	if out, err := n.cli("main", "drain"); err != nil || !strings.HasSuffix(out, "can be switched off.\n") {
		t.Fatalf("%v: %s", err, out)
	}
	served("spare")
	n.must(n.PowerOff("main"))
	viewers[0].flows()
	n.must(n.PowerOn("main"))
	n.must(n.Daemons["main"].Start(t.Context()))
	n.awaitValue("spare", on("PIM", "lan", "neighbors/neighbor[neighbor-address=10.0.4.2]/state/drained"), "true")
	n.awaitValue("main", on("PIM", "lan", "state/dr-address"), n.addr("spare", "lan", inet.IPv4).String())
	served("spare")

	if out, err := n.cli("main", "undrain"); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	served("main")
	for _, v := range viewers {
		if v.flowsOnce().Lost > 0 {
			t.Errorf("lost %+v", v.Outages())
		}
	}
}

func TestDrainedPortalSystemHandsOverItsGateway(t *testing.T) {
	t.Parallel()
	n := startPlain(t, dualHomed)
	s := n.stream("studio", ssm(inet.IPv4))
	server := n.join("server", s, traffic.Named).flows()
	n.awaitRoute("b", s.Channel, "core>lag0 JOINED")
	if out, err := n.cli("a", "show", "duties"); err != nil || !strings.Contains(out, "gateway") {
		t.Fatalf("%v: %s", err, out)
	}
	if out, err := n.cli("a", "drain"); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	if out, err := n.cli("b", "show", "duties"); err != nil || !strings.Contains(out, "gateway") {
		t.Errorf("%v: %s", err, out)
	}
	server.flows()
	n.must(n.Daemons["a"].Stop(sigterm))
	if tally := server.flows().flows().Tally(); tally.Duplicated > 0 {
		t.Errorf("got %+v", tally)
	}
}

func TestDrainListsWhatHasNoOtherWay(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	n.staticRP(inet.IPv4, n.addr("r1", "r1-r2", inet.IPv4))
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	out, err := n.cli("r1", "drain", "--timeout", "1ns")
	listed := regexp.MustCompile(`(?s)left: forwards 1 on r2, rp\n.*forwards +r2 +1 +\(10.0.1.3, ?232.1.1.1\)\nrp +- +1 +224.0.0.0/4\n.*no other way`)
	if err == nil || err.Error() != "exit status 1" || !listed.MatchString(out) {
		t.Errorf("%v: %s", err, out)
	}
	tv.flows().leavesWhole()
}

func TestWorseRouteIsTakenPastANextHopWithoutPIM(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		// Both next hops are on one LAN, so the kernel cannot be asked for the second by its interface.
		n := start(t, `
routers: [main, spare, last]
hosts: [src, tv]
links: [{name: studio, nodes: [src, main, spare]}, {name: core, nodes: [main, spare, last]}, [last, tv]]
`)
		n.set("main", on("PIM", "core", "config/enabled"), "false")
		n.awaitValue("last", "PIM/global/state/neighbor-count", "2")
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named)
		n.awaitRoute("last", s.Channel, "core>tv NO_NEIGHBOR")

		n.ip("last", "route add %v via %v metric 500", f.Zero().String()+"/0", n.addr("spare", "core", f))
		tv.flows()
		n.awaitValue("last", routePath(s.Channel, "state/detour/reason"), "NO_PIM")
		out, err := n.cli("last", "show", "why", s.Source.String(), s.Group.String(), "--interval", "50ms")
		if err != nil || !strings.Contains(out, "by "+n.addr("main", "core", f).String()+" on core, is passed over") {
			t.Errorf("%v: %s", err, out)
		}

		n.set("main", on("PIM", "core", "config/enabled"), "true")
		n.awaitValue("last", routePath(s.Channel, "state/detour/reason"), "")
		if tv.flowsOnce().Lost > 0 {
			t.Errorf("lost %+v", tv.Outages())
		}
	})
}
