package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// frr runs zebra and pimd on a node.
func (n *network) frr(node, config string) {
	n.t.Helper()
	n.frrDaemons(node, [2]string{"zebra", ""}, [2]string{"pimd", config})
}

// frrDaemons takes the name and the configuration of each.
func (n *network) frrDaemons(node string, daemons ...[2]string) {
	n.t.Helper()
	dir := "/run/frr/" + filepath.Base(n.Dir) + node
	_, err := n.command(node, "install", "-d", "-o", "frr", "-g", "frr", "/run/frr", dir)
	n.must(err)
	for _, daemon := range daemons {
		file := filepath.Join(dir, daemon[0]+".conf")
		n.must(os.WriteFile(file, []byte(daemon[1]), 0o644))
		command := exec.CommandContext(n.t.Context(), "/usr/lib/frr/"+daemon[0], "-P", "0", "-N", filepath.Base(dir), "-f", file)
		command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		n.must(n.Nodes[node].Do(command.Start))
		n.t.Cleanup(func() { _ = command.Wait() })
		n.frrPIDs[node] = append(n.frrPIDs[node], command.Process.Pid)
		await(n.t, daemon[0]+" starting", true, func() bool {
			_, err := os.Stat(filepath.Join(dir, daemon[0]+".vty"))
			return err == nil
		})
	}
}

// startWithFRR gives FRR some routers, each with PIM on all its links, IGMP on
// those with hosts, and then some further configuration.
func startWithFRR(t testing.TB, topology, more string, routers ...string) *network {
	t.Helper()
	n := startWith(t, topology, lab.Options{Foreign: routers, Args: []string{"--attach", "clsact"}})
	for _, r := range routers {
		var config strings.Builder
		for _, l := range n.Links {
			if slices.Contains(l.Nodes, r) {
				fmt.Fprintf(&config, "interface %s\n ip pim\n ip pim hello 2 105\n", l.Interface(r))
			}
			if slices.Contains(l.Nodes, r) && slices.Contains(l.Nodes, "tv") {
				config.WriteString(" ip igmp\n")
			}
		}
		n.frr(r, config.String()+more+"\n")
	}
	for _, r := range n.Routers {
		neighbors := 0
		for _, l := range n.Links {
			for _, node := range l.Nodes {
				if node != r && slices.Contains(l.Nodes, r) && slices.Contains(n.Routers, node) {
					neighbors++
				}
			}
		}
		await(t, r+"'s neighbours", neighbors, func() int {
			if n.Daemons[r] != nil {
				return strings.Count(n.get(r, "PIM/interfaces/interface/neighbors"), "neighbor-established")
			}
			return strings.Count(n.vtysh(r, "show ip pim neighbor"), " 10.0.")
		})
	}
	return n
}

func (n *network) vtysh(router, command string) string { return n.askFRR(router, "pimd", command) }

func (n *network) configureFRR(router string, commands ...string) {
	n.askFRR(router, "pimd", commands...)
}

func (n *network) askFRR(router, daemon string, commands ...string) string {
	args := []string{"--vty_socket", "/run/frr/" + filepath.Base(n.Dir) + router, "-d", daemon}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	out, _ := n.command(router, "vtysh", args...)
	return out
}

func TestWithFRR(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "/usr/lib/frr/pimd")
	if os.Getenv(guestBinary) == "" {
		inGuest(t, t.Name())
		return
	}
	t.Run("FRR wins an Assert", func(t *testing.T) { lanWithFRR(t, "r2", "r1") })
	t.Run("last hop", func(t *testing.T) { sparseModeWithFRR(t, "r3") })
	t.Run("FRR loses an Assert", func(t *testing.T) { lanWithFRR(t, "r1", "r2") })
	t.Run("upstream", func(t *testing.T) { sourceTreeWithFRR(t, "r1", "r2", "r1>tv JOINED") })
	t.Run("downstream", func(t *testing.T) { sourceTreeWithFRR(t, "r2", "r1", "src>r2 CONNECTED") })
	t.Run("first hop", func(t *testing.T) { sparseModeWithFRR(t, "r1") })
	t.Run("RP", func(t *testing.T) { sparseModeWithFRR(t, "r2") })
	t.Run("make before break", makeBeforeBreakWithFRR)
	t.Run("proxy", proxyUnderFRR)
	t.Run("MSDP", msdpWithFRR)
	t.Run("standby", standbyBesideFRR)
	t.Run("between routers with join attributes", attributesStopShortOfFRR)
}

func sourceTreeWithFRR(t *testing.T, frr, ours, route string) {
	t.Helper()
	t.Parallel()
	n := startWithFRR(t, chain, "", frr)
	s, core := n.stream("src", ssm(inet.IPv4)), n.tap("r2", "r1")
	tv := n.join("tv", s, traffic.Named)
	tv.gets(500)
	n.awaitRoute(ours, s.Channel, route)
	tv.leavesWhole()

	await(t, "the kernel's route at FRR", false, func() bool { return strings.Contains(n.ip(frr, "mroute show"), "Oifs") })
	n.awaitRoute(ours, s.Channel, "none")
	core.silent(s)
	const reasons = 10
	if drops := n.get(ours, on("PIM", frr, "state/drops")); strings.Count(drops, `"0"`) != reasons || strings.ContainsAny(drops, "123456789") {
		t.Error("some of FRR's packets were dropped:", drops)
	}
}

// FRR's own tree switches lose packets, so this checks the stream after them.
func sparseModeWithFRR(t *testing.T, frr string) {
	t.Helper()
	t.Parallel()
	n := startWithFRR(t, triangle(""), "ip pim rp 10.0.3.2 224.0.0.0/4", frr)
	n.staticRP(inet.IPv4, n.addr("r2", "r2-r3", inet.IPv4))
	s, shared := n.sender("src", asm(inet.IPv4), 100), n.tap("r3", "r2")
	first := n.join("tv", s, traffic.AnySource)
	await(t, "the shared tree at the RP", true, func() bool {
		if frr == "r2" {
			return strings.Contains(n.vtysh(frr, "show ip pim join"), s.Group.String())
		}
		return n.get("r2", routePath(inet.AnySource(s.Group), "state/outgoing-interfaces")) == `["r3"]`
	})
	s.Start(t.Context())
	first.flows()
	if frr != "r1" {
		n.awaitValue("r1", routePath(s.Channel, "state/register-state"), "PRUNE")
		n.awaitRoute("r1", s.Channel, "src>r3 CONNECTED")
	} else {
		await(t, "FRR's Register state", true, func() bool { return strings.Contains(n.vtysh(frr, "show ip pim upstream"), "RegP") })
	}
	if frr != "r3" {
		n.awaitRoute("r3", s.Channel, "r1>tv JOINED")
	}
	if frr != "r2" {
		n.awaitValue("r2", routePath(s.Channel, "branches/branch[interface-id=r3]/state/pruned"), "true")
	}
	first.flows()
	shared.silent(s)
	n.join("tv", s, traffic.AnySource).flows().leavesWhole()
}

func makeBeforeBreakWithFRR(t *testing.T) {
	t.Parallel()
	n := startWithFRR(t, triangle(""), "", "r1", "r2")
	n.set("r3", makeBeforeBreak+"config/merge-window", "1000") // the guest's stalls delay one path more than the other
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	for move := range 6 {
		n.moveRoute(inet.IPv4, move, 1)
	}
	n.tap("r3", "r2").silent(s)
	tv.leavesWhole()
}

// lanWithFRR has FRR forward onto a LAN whose DR, a Coppice router, does too.
// The higher address, r2's, wins the Assert.
func lanWithFRR(t *testing.T, frr, ours string) {
	t.Helper()
	t.Parallel()
	n := startWithFRR(t, fmt.Sprintf(`
routers: [r1, r2, r3]
hosts: [src, tv, pc]
links:
  - {name: studio, nodes: [src, r1, r2]}
  - {name: lan, nodes: [tv, r1, r2, r3]}
  - [r3, pc]
settings:
  %s:
    PIM/interfaces/interface[interface-id=lan]/config/dr-priority: 9
    PIM/interfaces/interface[interface-id=lan]/sticky-dr/config/enabled: true
  r3:
    PIM/interfaces/interface[interface-id=lan]/sticky-dr/config/enabled: true
`, ours), "", frr)
	frrSays := func(command, pattern string) {
		t.Helper()
		await(t, command, true, func() bool { return regexp.MustCompile(pattern).MatchString(n.vtysh(frr, command)) })
	}
	for _, r := range []string{ours, "r3"} {
		n.awaitDR(r, inet.IPv4, ours, "PLAIN_NEIGHBOR")
	}
	frrSays("show ip pim interface", `lan +up +\S+ +2 +`+n.addr(ours, "lan", inet.IPv4).String())

	n.ip("r3", "route replace 10.0.1.0/24 via %v metric 20", n.addr(frr, "lan", inet.IPv4))
	s := n.stream("src", ssm(inet.IPv4))
	pc := n.join("pc", s, traffic.Named).flows()
	if frr == "r2" { // FRR can assert only once its poll has seen the stream
		frrSays("show ip pim assert-internal", `232.1.1.1 +yes`)
	}
	n.join("tv", s, traffic.Named)
	n.awaitValue(ours, routePath(s.Channel, "branches/branch[interface-id=lan]/state/assert-winner"), "10.0.2.2")
	frrSays("show ip pim assert", `232.1.1.1 +(WINNER|LOSER) +10.0.2.2`)
	tally := pc.flows().Tally()
	if tally.Lost > 0 {
		t.Errorf("got %+v", tally)
	}
	n.join("tv", s, traffic.Named).flows().leavesWhole()
}
