package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

const rpfTable = "MCAST/rpf-table/"

func rpfRoute(prefix netip.Prefix, rest string) string {
	return fmt.Sprintf("MCAST/rpf-routes/rpf-route[prefix=%v]/%s", prefix, rest)
}

// awaitReversePath waits until r2 of [twoLinks] has finished its switch to a link.
func (n *network) awaitReversePath(tv receiver, c inet.Channel, link, origin string) {
	n.t.Helper()
	await(n.t, "the reverse path", link+" "+origin+" ", func() string {
		for _, r := range n.routes("r2") {
			if r.Source == c.Source && r.Group == c.Group {
				return r.Incoming + " " + r.RPFOrigin + " " + r.SwitchPhase
			}
		}
		return "none"
	})
	tv.flows()
}

func TestStaticReversePathsMoveAStreamWithoutLoss(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, strings.Replace(twoLinks, "name: b,", "name: b, bridge: true,", 1))
		s, sources := n.stream("src", ssm(f)), n.subnet("src-r1", f)
		n.ip("r2", "route replace %v via %v", sources, n.addr("r1", "a", f))
		tv := n.join("tv", s, traffic.Named)
		n.awaitReversePath(tv, s.Channel, "a", "UNICAST")

		all := netip.PrefixFrom(f.Zero(), 0)
		n.set("r2", rpfRoute(all, "config/next-hop"), n.addr("r1", "b", f).String())
		n.awaitReversePath(tv, s.Channel, "b", "RPF_ROUTE")
		n.replace("r2", syscall.SIGKILL, tv)

		// The longer prefix wins once its next hop is one that can be reached.
		n.set("r2", rpfRoute(sources, "config/next-hop"), farSources(f).Addr().Next().String())
		n.wantMatches("show rpf-routes", n.show("r2", "rpf-routes"), fmt.Sprint(all, ` .* 1 +reachable +b `), fmt.Sprint(sources, ` .* unreachable`))
		n.wantMatches("show why", n.why("r2", s.Channel), fmt.Sprint("that of the rpf-route for ", all), fmt.Sprint(sources, " is passed over"))
		n.set("r2", rpfRoute(sources, "config"), fmt.Sprintf(`{"next-hop": %q, "interface": "a"}`, n.get("r1", pimOn(f, "a", "state/address"))))
		n.awaitReversePath(tv, s.Channel, "a", "RPF_ROUTE")
		n.unset("r2", strings.TrimSuffix(rpfRoute(sources, ""), "/"))
		n.awaitReversePath(tv, s.Channel, "b", "RPF_ROUTE")
		if tally := tv.Tally(); tally.Lost+tally.Duplicated > 0 {
			t.Errorf("got %+v", tally)
		}

		n.must(n.SetCarrier("r2", n.Link("b"), false))
		n.awaitReversePath(tv, s.Channel, "a", "UNICAST")
		n.awaitValue("r2", rpfRoute(all, "state/reachable"), "false")
	})
}

// birdInTable has BIRD keep one route in table 1000, or none. It returns a function that changes the route.
func (n *network) birdInTable(node string, f inet.Family) (route func(text string)) {
	const bird = "/usr/sbin/bird"
	testkit.Need(n.t, bird)
	file, control := filepath.Join(n.Dir, node+".bird"), filepath.Join(n.Dir, node+".ctl")
	configure := func(route string) {
		write(n.t, file, fmt.Sprintf(`router id 192.0.2.1;
protocol device {}
%[1]s table multicast_paths;
protocol static { %[1]s { table multicast_paths; }; %[2]s }
protocol kernel { kernel table 1000; %[1]s { table multicast_paths; export all; }; }
`, strings.ToLower(f.String()), route))
	}
	configure("")
	command := exec.CommandContext(n.t.Context(), bird, "-f", "-s", control, "-c", file)
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	n.must(n.Nodes[node].Do(command.Start))
	n.t.Cleanup(func() { _ = command.Wait() })
	return func(text string) {
		configure(text)
		await(n.t, "BIRD's new configuration", true, func() bool {
			out, _ := n.command(node, bird+"c", "-s", control, "configure")
			return strings.Contains(out, "Reconfigur")
		})
	}
}

func TestBIRDSuppliesReversePathsInATable(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, twoLinks)
		s, sources := n.stream("src", ssm(f)), n.subnet("src-r1", f)
		n.ip("r2", "route replace %v via %v", sources, n.addr("r1", "a", f))
		n.set("r2", rpfTable+"config/id", "1000")
		tv, route := n.join("tv", s, traffic.Named).flows(), n.birdInTable("r2", f)
		via := func(link string) string { return fmt.Sprintf("route %v via %v;", sources, n.addr("r1", link, f)) }

		route(via("b"))
		n.awaitReversePath(tv, s.Channel, "b", "RPF_TABLE")
		n.awaitValue("r2", rpfTable+"state/"+strings.ToLower(f.String())+"-prefixes", "1")
		n.wantMatches("show routes", n.show("r2", "routes"), `JOINED .* RPF_TABLE`)

		// The next daemon has read the table before it restores its routes.
		n.replace("r2", syscall.SIGKILL, tv)
		n.awaitValue("r2", routePath(s.Channel, "state/rpf-prefix"), sources.String())
		n.awaitValue("r2", makeBeforeBreak+"state/counters/switches", "0")

		route(via("a"))
		n.awaitReversePath(tv, s.Channel, "a", "RPF_TABLE")
		route(via("b") + fmt.Sprintf(" route %v unreachable;", netip.PrefixFrom(s.Source, s.Source.BitLen())))
		n.awaitReversePath(tv, s.Channel, "a", "UNICAST")
		route(via("b"))
		n.awaitReversePath(tv, s.Channel, "b", "RPF_TABLE")
		n.unset("r2", rpfTable+"config/id")
		n.awaitReversePath(tv, s.Channel, "a", "UNICAST")
		n.awaitValue("r2", rpfTable+"state/ipv4-prefixes", "")
		tv.leavesWhole()
	})
}

func TestAnRPFTableThatIsTooLargeKeepsItsLastCopy(t *testing.T) {
	t.Parallel()
	n := startPlain(t, single)
	n.ip("r1", "route add 198.51.100.0/24 dev src table 9")
	n.set("r1", rpfTable+"config/id", "9")
	n.awaitValue("r1", rpfTable+"state/ipv4-prefixes", "1")
	var batch strings.Builder
	for number := range rtnl.MaxWholeTable {
		fmt.Fprintf(&batch, "route add 11.%d.%d.0/24 dev src table 9\n", number>>8, number&255)
	}
	n.ip("r1", "-batch %s", write(t, t.TempDir()+"/batch", batch.String()))
	await(t, "the fault", true, func() bool {
		return strings.Contains(n.show("r1", "dataplane-faults"), "table 9: there are more than 65536")
	})
	if n.number("r1", rpfTable+"state/ipv4-prefixes") == 0 {
		t.Error("the last copy is gone")
	}
	n.set("r1", rpfTable+"config/id", "10")
	n.awaitValue("r1", rpfTable+"state/ipv4-prefixes", "0")
	if faults := n.show("r1", "dataplane-faults"); strings.Contains(faults, "table 9") {
		t.Error(faults)
	}
}
