package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	bpfasm "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// These tests share the router's machine with other programs, and with people.

// dataplaneFaults returns a router's as "STEP subject, STEP subject".
func (n *network) dataplaneFaults(router string) string {
	root, err := n.Daemons[router].Client.Fetch(n.t.Context(), "/dataplane/faults")
	if err != nil {
		return err.Error()
	}
	var all []string
	for _, f := range show.DataplaneFaults(root) {
		all = append(all, f.Step+" "+f.Subject)
	}
	return strings.Join(all, ", ")
}

func (n *network) awaitDataplaneFaults(router, want string) {
	n.t.Helper()
	await(n.t, router+"'s faults", want, func() string { return n.dataplaneFaults(router) })
}

func (n *network) kernelLink(node, name string) (l rtnl.Link) {
	n.t.Helper()
	n.must(n.Nodes[node].Do(func() error {
		links, err := rtnl.Links()
		l = links[name]
		return err
	}))
	return l
}

// endChain attaches a program that lets no later one see a packet, as Cilium's do.
func (n *network) endChain(node, name string) link.Link {
	n.t.Helper()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: bpfasm.Instructions{bpfasm.Mov.Imm(bpfasm.R0, 0), bpfasm.Return()}})
	n.must(err)
	defer program.Close()
	var attached link.Link
	index := n.kernelLink(node, name).Index
	n.must(n.Nodes[node].Do(func() (err error) {
		attached, err = link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
		return err
	}))
	n.t.Cleanup(func() { _ = attached.Close() })
	return attached
}

func TestDataplaneGoesFirstOrSaysThatItIsShadowed(t *testing.T) {
	t.Parallel()
	n := startPlain(t, single)
	n.must(n.Daemons["r1"].Stop(sigterm))
	n.endChain("r1", "src")
	n.restart("r1", sigterm)
	n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows().leavesWhole()
	later := n.endChain("r1", "src")
	n.awaitDataplaneFaults("r1", "SHADOWED src")
	n.must(later.Close())
	n.awaitDataplaneFaults("r1", "")

	n.restart("r1", sigterm, "--attach", "clsact")
	n.awaitDataplaneFaults("r1", "SHADOWED src")
}

func TestSecondDaemonInANamespaceNamesTheFirst(t *testing.T) {
	t.Parallel()
	n, dir := startPlain(t, single), t.TempDir()
	tv, first := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows(), n.Daemons["r1"]
	out, err := n.command("r1", coppice(t), "run", "--state-dir", dir, "--run-dir", dir)
	if want := fmt.Sprintf("process %d, with the run directory %q", first.Process.Pid, first.Dir); err == nil || !strings.Contains(out, want) {
		t.Errorf("it ended with %v: %s", err, out)
	}
	tv.flows().leavesWhole()
}

func TestFailedStepsShowAndAreTriedAgain(t *testing.T) {
	t.Parallel()
	n := start(t, single, "--attach", "clsact")
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()

	// With no descriptor to spare, it cannot ask the kernel anything.
	var usual unix.Rlimit
	pid := n.Daemons["r1"].Process.Pid
	n.must(unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &usual))
	n.must(unix.Prlimit(pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Max: usual.Max}, nil))
	n.ip("r1", "link set dev lo mtu 9999")
	await(t, "the fault", true, func() bool { return strings.Contains(n.dataplaneFaults("r1"), "LIST_INTERFACES") })
	n.must(unix.Prlimit(pid, unix.RLIMIT_NOFILE, &usual, nil))
	n.awaitValue("r1", "/interfaces/interface[name=lo]/state/mtu", "9999")
	n.awaitDataplaneFaults("r1", "")
	tv.flows()

	n.set("r1", "/interfaces/interface[name=tv]/subinterfaces/subinterface[index=0]/ipv4/addresses/address[ip=10.9.9.9]/config/prefix-length", "24")
	n.ip("r1", "address del 10.9.9.9/24 dev tv")
	n.ip("r1", "link set dev tv allmulticast off")
	n.awaitLink("r1", "tv", true, "10.9.9.9", "ALLMULTI")

	batch := write(t, filepath.Join(t.TempDir(), "batch"), "qdisc del dev src clsact\nqdisc add dev src ingress\n")
	n.suspend("r1")
	_, err := n.command("r1", "tc", "-batch", batch)
	n.must(n.Daemons["r1"].Process.Signal(syscall.SIGCONT))
	n.must(err)
	n.awaitDataplaneFaults("r1", "ATTACH src")
	_, err = n.command("r1", "tc", "qdisc", "del", "dev", "src", "ingress")
	n.must(err)
	tv.flows().flowsOnce()
	n.awaitDataplaneFaults("r1", "")
}

func TestLeftoversAreFoundWithoutTheFile(t *testing.T) {
	t.Parallel()
	together(t, []forward.Hook{forward.TCX, forward.Clsact}, func(t *testing.T, hook forward.Hook) {
		n := start(t, single, "--attach", hook.String())
		tv, d := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows(), n.Daemons["r1"]
		n.must(d.Stop(syscall.SIGKILL))
		write(t, filepath.Join(d.Dir, "kernel.json"), "{")

		// Each of these is a start that is killed just after it attaches.
		var after []string
		for range 2 {
			device := n.kernelLink("r1", "src").Device()
			n.must(n.Nodes["r1"].Do(func() error {
				f, err := forward.New(forward.Options{Hook: hook})
				if err != nil {
					return err
				}
				defer f.Close()
				return f.SetPort(device)
			}))
			after = append(after, n.footprint("r1"))
		}
		if after[0] != after[1] {
			t.Errorf("leftovers pile up: %q", after)
		}

		n.must(d.Start(t.Context()))
		tv.flows().flows().leavesWhole()
		n.must(d.Stop(syscall.SIGKILL))
		n.must(os.Remove(filepath.Join(d.Dir, "kernel.json")))
		n.must(d.Start(t.Context()))
		n.must(d.Stop(sigterm))
		n.expectNothingLeft("r1")
	})
}

func (n *network) expectNothingLeft(node string) {
	n.t.Helper()
	if got, links := n.footprint(node), n.ip(node, "link"); got != noFootprint || strings.Contains(links, "coppice") {
		n.t.Errorf("%s is left with %s, and\n%s", node, got, links)
	}
}

func TestDaemonWorksInATimeNamespace(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "unshare")
	n := startPlain(t, single)
	n.set("r1", "/dataplane/config/hold-time", "1")
	d := n.Daemons["r1"]
	script := write(t, filepath.Join(t.TempDir(), "behind"), fmt.Sprintf("#!/bin/sh\nexec unshare --time --monotonic=-10 %s \"$@\"\n", d.Binary))
	n.must(os.Chmod(script, 0o700))
	d.Binary = script
	await(t, "the start", nil, func() error { // the script is busy while another test's child still has it open
		n.must(d.Stop(sigterm))
		return d.Start(t.Context())
	})
	if readLink(t, "/proc/self/ns/time") == readLink(t, fmt.Sprintf("/proc/%d/ns/time", d.Process.Pid)) {
		t.Fatal("the daemon has our clock")
	}
	n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows().leavesWhole()
}

func readLink(t *testing.T, name string) string {
	t.Helper()
	target, err := os.Readlink(name)
	testkit.Must(t, err)
	return target
}
