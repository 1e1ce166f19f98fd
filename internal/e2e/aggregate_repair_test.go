package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/protocols/inet"
)

func (n *network) tcOn(node, format string, args ...any) string {
	n.t.Helper()
	out, err := n.command(node, "tc", strings.Fields(fmt.Sprintf(format, args...))...)
	if err != nil {
		n.t.Fatal("tc:", out)
	}
	return out
}

// awaitBundling waits for the aggregates' programs on an interface, or for their absence.
func (n *network) awaitBundling(node, link string, want bool) {
	n.t.Helper()
	await(n.t, "the programs on "+link, want, func() bool {
		filters, _ := n.command(node, "tc", "filter", "show", "dev", link, "ingress")
		flags, _ := n.command(node, "ip", "link", "show", "dev", link)
		attached, promiscuous := strings.Contains(filters, "pref 64 bpf"), strings.Contains(flags, "PROMISC")
		return attached && promiscuous || !want && (attached || promiscuous)
	})
}

// awaitFaultOf waits for a fault of some step whose cause has some words. With no words, it
// waits until the step has no fault.
func (n *network) awaitFaultOf(node, step, words string) {
	n.t.Helper()
	await(n.t, fmt.Sprintf("the fault %s saying %q", step, words), true, func() bool {
		causes := n.get(node, "/dataplane/faults/fault[step="+step+"][subject=*]/state/cause")
		return strings.Contains(causes, words) && (causes == "") == (words == "")
	})
}

// exhaust sets one of a daemon's resource limits to zero.
func (n *network) exhaust(node string, resource int) (restore func()) {
	n.t.Helper()
	pid := n.Daemons[node].Process.Pid
	var limit unix.Rlimit
	n.must(unix.Prlimit(pid, resource, nil, &limit))
	n.must(unix.Prlimit(pid, resource, &unix.Rlimit{Max: limit.Max}, nil))
	return func() { n.must(unix.Prlimit(pid, resource, &limit, nil)) }
}

func TestPortalPutsBackWhatIsTakenFromIt(t *testing.T) {
	t.Parallel()
	n := start(t, sharedLink)
	n.shareLink(`{"config": {"sharing-method": "I_TAG", "encapsulation-id": 7}}`)
	x := n.exchange("net", "lan", "server", "lag0")
	farEnd := veth.FarEnd("lag0")
	entrance, exit := veth.Segmenter("lag0")
	links := []string{"server", farEnd, exit}
	for _, link := range links {
		n.tcOn("a", "qdisc delete dev %s clsact", link)
	}
	for _, link := range links {
		n.awaitBundling("a", link, true)
	}
	x.whole("the loss of the qdiscs")

	n.tcOn("a", "qdisc delete dev both clsact")
	n.awaitBundling("a", "both", true)
	for _, damage := range []string{"set dev server promisc off", "delete " + entrance, "set " + exit + " down", "set " + farEnd + " mtu 68"} {
		n.ip("a", "link %s", damage)
		n.awaitBundling("a", "server", true)
		n.awaitBundling("a", exit, true)
		x.whole(damage)
	}

	n.must(n.Daemons["a"].Stop(sigterm))
	if left := n.ip("a", "link"); strings.Contains(left, "cpc") {
		t.Error("the daemon left", left)
	}
}

func TestAggregateIsMadeAgain(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	viewer := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	farEnd := veth.FarEnd("lag0")
	for _, damage := range []string{
		"delete lag0",
		"set lag0 name renamed",
		"set " + farEnd + " name renamed",
		fmt.Sprintf("set %s netns %d name moved", farEnd, n.Daemons["tv"].Process.Pid),
	} {
		n.ip("r1", "link %s", damage)
		// A renamed aggregate keeps its far end and its carrier until the daemon notices.
		await(t, "lag0 in the kernel", true, func() bool { return n.kernelLink("r1", "lag0").Index != 0 })
		n.awaitBundling("r1", farEnd, true)
		n.awaitValue("r1", carrier, "UP")
		n.must(n.Plug("r1")) // its addresses are not in the configuration
		viewer.flows().flows()
		if left := n.ip("r1", "link") + n.ip("tv", "link"); strings.Contains(left, "renamed") || strings.Contains(left, "moved") {
			t.Fatalf("after %q there is %s", damage, left)
		}
	}

	n.ip("r1", "link delete e0")
	n.must(n.Nodes["r1"].Veth("e0", n.Nodes["tv"], "e0", 1500))
	n.ip("r1", "link set e0 up")
	n.ip("tv", "link set e0 up")
	n.awaitBundling("r1", "e0", true)
	n.awaitBundle()
	n.exchange("r1", "lag0", "tv", "lag0").whole("a member's return")
	n.awaitFaultOf("r1", "AGGREGATE", "")
}

func TestAggregatesFailedStepsShowAndAreTriedAgain(t *testing.T) {
	t.Parallel()
	n := startPlain(t, routedBundle)
	n.awaitBundle()
	d, x := n.Daemons["r1"], n.exchange("r1", "lag0", "tv", "lag0")
	file := filepath.Join(d.Dir, "aggregates.json")
	stored := func() bool {
		text, _ := os.ReadFile(file)
		return strings.Contains(string(text), "lag0")
	}

	// A member that cannot have the programs stays out, and blocks no Set.
	n.suspend("r1") // so that it does not come between these steps
	n.tcOn("r1", "qdisc delete dev e0 clsact")
	n.tcOn("r1", "qdisc add dev e0 ingress")
	_, err := n.command("r1", "tc", "filter", "add", "dev", "e0", "ingress", "bpf", "bytecode", "1,6 0 0 0")
	n.must(errors.Join(err, d.Process.Signal(syscall.SIGCONT)))
	n.awaitFaultOf("r1", "AGGREGATE", "an ingress qdisc is in the way")
	n.set("r1", lagPath+"config/min-links", "1")
	n.awaitValue("r1", memberPath("e0", "status"), "DOWN")
	x.whole("the loss of a member's programs")
	n.tcOn("r1", "qdisc delete dev e0 ingress")
	n.awaitFaultOf("r1", "AGGREGATE", "")
	n.awaitBundle()

	restore := n.exhaust("r1", unix.RLIMIT_FSIZE)
	n.must(os.WriteFile(file, []byte("damaged"), 0o600))
	n.awaitFaultOf("r1", "RESTART_FILE", "aggregates.json")
	restore()
	n.awaitFaultOf("r1", "RESTART_FILE", "")
	await(t, "the file's return", true, stored)

	// With no file descriptor to spare, the interfaces cannot be listed.
	restore = n.exhaust("r1", unix.RLIMIT_NOFILE)
	n.ip("r1", "link set e1 promisc off")
	n.awaitFaultOf("r1", "AGGREGATE", "list the interfaces")
	restore()
	n.awaitBundling("r1", "e1", true)
	n.awaitFaultOf("r1", "AGGREGATE", "")
	x.whole("the failed listing")
	x.stop()

	// The next daemon finds the programs of a member that it no longer has, with no file and no aggregate to go by.
	n.must(d.Stop(syscall.SIGKILL))
	n.must(os.WriteFile(file, []byte("damaged"), 0o600))
	n.ip("r1", "link delete lag0")
	n.ip("r1", "link set e1 name former")
	n.boot("r1")
	n.awaitBundling("r1", "former", false)
}
