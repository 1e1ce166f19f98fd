package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

var abrupt = []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2}

// replace restarts a daemon, and sees the streams flow before, without and after it.
func (n *network) replace(node string, signal syscall.Signal, viewers ...receiver) {
	n.t.Helper()
	d := n.Daemons[node]
	n.must(d.Stop(signal))
	viewers[0].flows()
	n.must(d.Start(n.t.Context()))
	for _, v := range viewers {
		tally := v.flows().Tally()
		if tally.Duplicated > 0 {
			n.t.Fatalf("after %v at %s, %s got %+v", signal, node, v.name, tally)
		}
	}
}

const noFootprint = "0 programs, 0 qdiscs, 0 classes, 0 all-multicast"

// footprint describes what Coppice may have put on a node's interfaces.
func (n *network) footprint(node string) string {
	n.t.Helper()
	var programs, filters int
	n.must(n.Nodes[node].Do(func() error {
		links, err := rtnl.Links()
		for _, l := range links {
			if attached, err := link.QueryPrograms(link.QueryOptions{Target: l.Index, Attach: ebpf.AttachTCXIngress}); err == nil {
				programs += len(attached.Programs)
			}
		}
		return err
	}))
	var classes string
	for _, l := range n.Links {
		name := l.Interface(node)
		if strings.Contains(n.ip(node, "link"), " "+name+"@") {
			out, _ := n.command(node, "tc", "filter", "show", "dev", name, "ingress")
			more, _ := n.command(node, "tc", "class", "show", "dev", name)
			filters, classes = filters+strings.Count(out, "coppice"), classes+more
		}
	}
	qdiscs, _ := n.command(node, "tc", "qdisc")
	return fmt.Sprintf("%d programs, %d qdiscs, %d classes, %d all-multicast", programs+filters,
		strings.Count(qdiscs, "qdisc")-strings.Count(qdiscs, "noqueue"), strings.Count(classes, "class htb"), strings.Count(n.ip(node, "link"), "ALLMULTI"))
}

const longPath = `
routers: [r1, rp, r3, spare]
proxies: {gw: [lan]}
hosts: [src, tv, pc]
links: [[src, r1], [r1, rp], [rp, r3], [rp, spare], {name: lan, nodes: [r3, spare, tv, gw]}, [gw, pc]]
`

func TestEachRouterOfAPathRestartsWithoutLoss(t *testing.T) {
	t.Parallel()
	n := start(t, longPath)
	n.restart("r3", sigterm, "--attach", "clsact")
	for _, r := range []string{"r1", "rp", "r3", "spare"} {
		n.set(r, discovery+"config/enabled", "true", qosPath+"config/enabled", "true", policy(inet.IPv4, "minimum-bandwidth"), "3000",
			fmt.Sprintf("PIM/global/rendezvous-points/rendezvous-point[address=%v]/config/multicast-groups", n.addr("rp", "r1-rp", inet.IPv4)), "239.0.0.0/8")
	}
	n.set("r1", offer("rp", "link-bandwidth"), "100000", offer("rp", "reservable-bandwidth"), "50000")
	// The spare would win a standard election, and must not get its chance.
	n.set("r3", on("PIM", "lan", "config/dr-priority"), "9")
	for _, priority := range []string{"1", "20"} {
		n.set("spare", on("PIM", "lan", "config/dr-priority"), priority, on("PIM", "lan", "sticky-dr/config/enabled"), "true")
		for _, r := range []string{"r3", "spare"} {
			n.awaitValue(r, on("PIM", "lan", "state/dr-address"), n.addr("r3", "lan", inet.IPv4).String())
		}
		n.set("r3", on("PIM", "lan", "sticky-dr/config/enabled"), "true")
		n.awaitValue("spare", on("PIM", "lan", "state/dr-reason"), "ADOPTED")
	}
	named, open, v6 := n.stream("src", ssm(inet.IPv4)), n.stream("src", asm(inet.IPv4)), n.stream("src", ssm(inet.IPv6))
	viewers := []receiver{n.join("pc", named, traffic.Named).flows(), n.join("tv", open, traffic.AnySource).flows(), n.join("tv", v6, traffic.Named).flows()}
	n.awaitRoute("r3", open.Channel, "rp>lan JOINED")
	n.awaitLHRs("r1", named.Channel, "r3 complete")
	n.awaitReserved("r1", map[string]int{"rp": 6000})
	picture := func() string {
		return n.get("r1", "PIM/global/routes/route/last-hop-routers/last-hop-router/state/address") + n.get("r1", qosPath+"links") +
			n.get("spare", on("PIM", "lan", "state/dr-address")) + n.get("r3", on("PIM", "lan", "state/dr-address")) + n.footprint("r1") + n.footprint("r3")
	}
	listed := func(router string) int {
		return n.number(router, routePath(named.Channel, fmt.Sprintf("last-hop-routers/last-hop-router[address=%v]/state/since", n.identity("r3", inet.IPv4))))
	}
	before, since := picture(), listed("r1")
	for _, node := range []string{"r1", "rp", "r3", "gw"} {
		for _, signal := range abrupt {
			n.replace(node, signal, viewers...)
		}
	}
	await(t, "the same state", before, picture)
	if drift := listed("r1") - since; since == 0 || max(drift, -drift) > 1e8 {
		t.Errorf("the last-hop router was listed since %d, and now %d ns later", since, drift)
	}
	for _, v := range viewers {
		v.leavesWhole()
	}
	n.awaitRoute("r1", v6.Channel, "none")
}

func TestLiveLiveRestartsWithNoDuplicate(t *testing.T) {
	t.Parallel()
	n := start(t, "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [[src, r1], {name: a, nodes: [r1, r2]}, {name: b, nodes: [r1, r2], delay: 20ms}, [r2, tv]]")
	n.set("r2", "PIM/global/make-before-break/config/merge-window", "1000", "PIM/global/live-live/policies/policy[groups=232.0.0.0/8]/config/spare-interface", "b")
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	n.awaitRoute("r1", s.Channel, "src>a,b CONNECTED")
	for _, signal := range abrupt {
		n.replace("r2", signal, tv)
	}
	tv.leavesWhole()
	if n.number("r2", "PIM/global/make-before-break/state/counters/merged-copies") == 0 {
		t.Error("only one path delivers")
	}
}

func TestForwardingLapsesAndALaterDaemonLeavesNothing(t *testing.T) {
	t.Parallel()
	together(t, []string{"auto", "clsact"}, func(t *testing.T, hook string) {
		n := start(t, single, "--attach", hook)
		const tv = "/interfaces/interface[name=tv]/"
		n.set("r1", "/dataplane/config/hold-time", "1", tv+"config/mtu", "1400", tv+"subinterfaces/subinterface[index=0]/ipv4/addresses/address[ip=10.9.9.9]/config/prefix-length", "24",
			qosPath+"config/enabled", "true", offer("tv", "link-bandwidth"), "100000")
		s := n.stream("src", ssm(inet.IPv4))
		viewer, d := n.join("tv", s, traffic.Named).flows(), n.Daemons["r1"]
		config := n.config("r1")
		n.must(d.Stop(syscall.SIGKILL))
		await(t, "the lapse", true, func() bool { return s.Sent() > viewer.Tally().Received+uint64(rate) })

		// A start that fails, having nothing saved to fall back on, must leave all as it was.
		n.must(n.Nodes["r1"].Sysctl(map[string]string{"ipv6/conf/tv/disable_ipv6": "1"}))
		before := n.footprint("r1")
		bad := write(t, filepath.Join(t.TempDir(), "bad.json"), strings.NewReplacer(`ip:ipv4"`, `ip:ipv6"`, "10.9.9.9", "fd00:9::9").Replace(config))
		out, err := n.command("r1", coppice(t), "run", "--state-dir", t.TempDir(), "--run-dir", d.Dir, "--config", bad, "--attach", hook)
		if !strings.Contains(out, "add fd00:9::9") || n.footprint("r1") != before {
			t.Errorf("%s became %s, with %v: %s", before, n.footprint("r1"), err, out)
		}

		// With another file, so that what it no longer names must be found.
		n.restart("r1", sigterm, "--attach", hook, "--config", write(t, filepath.Join(t.TempDir(), "other.yaml"), "interfaces: {interface: [{name: src, config: {mtu: 1300}}]}"))
		n.awaitLog("r1", "the hold time has passed")
		await(t, "what is left", noFootprint, func() string { return n.footprint("r1") })
		n.restart("r1", syscall.SIGKILL)
		n.must(d.Stop(sigterm))
		links := n.ip("r1", "address")
		if strings.Contains(links, "10.9.9.9") || strings.Count(links, "mtu 1500") != 2 {
			t.Error("the interfaces are left as", links)
		}
		for _, name := range []string{"journal", "journal.new", "kernel.json"} {
			if _, err := os.Stat(filepath.Join(d.Dir, name)); err == nil {
				t.Error(name, "is left")
			}
		}
	})
}

// A portal gives a daemon a second and a half to return. So this has the machine to
// itself, and a daemon without the race detector.
func TestEachSystemOfAPortalRestartsWithoutLoss(t *testing.T) {
	n := startPlain(t, dualHomed)
	n.portalRestartsWithoutLoss(func(node string, viewers []receiver) {
		for _, signal := range abrupt {
			n.replace(node, signal, viewers...)
		}
	})
}

// portalRestartsWithoutLoss restarts both systems of dualHomed and their partner, under traffic.
func (n *network) portalRestartsWithoutLoss(restart func(node string, viewers []receiver)) {
	var viewers []receiver
	for f := range inet.Families {
		s := n.stream("studio", ssm(f))
		viewers = append(viewers, n.join("server", s, traffic.Named).flows())
		n.awaitRoute("b", s.Channel, "core>lag0 JOINED")
	}
	n.awaitValue("server", lacpPath+"state/interval", "FAST")
	members := func(node string) string { return n.get(node, lacpPath+"members/member/state/last-change") }
	for _, node := range []string{"a", "b", "server"} {
		partner := map[bool]string{false: "server", true: "a"}[node == "server"]
		before := members(partner)
		restart(node, viewers)
		n.awaitBundle()
		if before == "" || members(partner) != before {
			n.t.Errorf("while %s restarted, the members of %s went from %s to %s", node, partner, before, members(partner))
		}
	}
	for _, v := range viewers {
		v.leavesWhole()
	}
}

// fill takes whatever room is left beside a file.
func fill(t *testing.T, name string) {
	t.Helper()
	file, err := os.OpenFile(name, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	testkit.Must(t, err)
	defer file.Close()
	if _, err := file.Write(make([]byte, 2*runDirSize)); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal("the directory is not full:", err)
	}
}

const runDirSize = 1 << 20

func TestRestartLosesNothingAfterTheRunDirectoryWasFullOrDamaged(t *testing.T) {
	t.Parallel()
	runDir := t.TempDir()
	testkit.Must(t, syscall.Mount("tmpfs", runDir, "tmpfs", 0, fmt.Sprint("size=", runDirSize)))
	t.Cleanup(func() { testkit.Must(t, syscall.Unmount(runDir, syscall.MNT_DETACH)) })
	n := start(t, chain)
	d := n.Daemons["r2"]
	n.must(d.Stop(sigterm))
	n.must(os.RemoveAll(d.Socket()))
	n.must(os.Symlink(transport.Socket(runDir), d.Socket()))
	n.restart("r2", sigterm, "--run-dir", runDir)
	n.set("r1", on("PIM", "r2", "enable-bfd/config/enabled"), "true")
	n.set("r2", on("PIM", "r1", "enable-bfd/config/enabled"), "true")
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	faults := func() string { return n.get("r2", "/dataplane/faults") }

	// The journal's last page has room for a few more channels.
	filler, group := filepath.Join(runDir, "filler"), ssm(inet.IPv4)
	await(t, "the gap", true, func() bool {
		fill(t, filler)
		group = group.Next()
		n.set("r2", on("IGMP", "tv", fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", group)), "10.0.1.77")
		return strings.Contains(faults(), "journal.new: no space left")
	})
	n.must(os.Remove(filler))
	await(t, "the faults", "", faults)
	n.replace("r2", syscall.SIGKILL, tv)

	for name, sign := range map[string]string{"journal": "route", "bfd.json": "sessions"} {
		name = filepath.Join(runDir, name)
		n.must(os.WriteFile(name, []byte("noise\n"), 0o600))
		await(t, name+" to be written again", true, func() bool {
			text, _ := os.ReadFile(name)
			return strings.Contains(string(text), sign)
		})
	}
	n.replace("r2", syscall.SIGKILL, tv)
	tv.leavesWhole()
}
