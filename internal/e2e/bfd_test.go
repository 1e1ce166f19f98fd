package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/inet"
)

// bfdInterval leaves room for a busy machine, which holds up the other makers' daemons.
const bfdInterval = 300 * time.Millisecond

func bfdConfig(interval time.Duration) string {
	return fmt.Sprintf(`{"enabled": true, "desired-minimum-tx-interval": %d, "required-minimum-receive": %[1]d}`, interval.Microseconds())
}

func (n *network) sessions(router string) []show.Session {
	n.t.Helper()
	root, err := n.Daemons[router].Client.Fetch(n.t.Context(), show.SessionsPath)
	n.must(err)
	return show.Sessions(root)
}

// awaitSessions waits until so many start with "STATE ROLE DETECTION-TIME".
func (n *network) awaitSessions(router string, count int, want string) {
	n.t.Helper()
	await(n.t, router+"'s sessions that are "+want, count, func() (found int) {
		for _, s := range n.sessions(router) {
			if strings.HasPrefix(fmt.Sprint(s.State, " ", s.Role, " ", time.Duration(s.DetectionTime)*time.Microsecond), want) {
				found++
			}
		}
		return found
	})
}

func (n *network) bfdFailures(router string) (sum uint64) {
	for _, s := range n.sessions(router) {
		sum += s.Failures
	}
	return sum
}

func (n *network) expectNoBFDFailure(router string) {
	n.t.Helper()
	if n.bfdFailures(router) > 0 {
		n.t.Fatalf("%s has %+v", router, n.sessions(router))
	}
}

// awaitBFDPackets waits until each session of a router has got so many more.
func (n *network) awaitBFDPackets(router string, more int) {
	n.t.Helper()
	least := func() int {
		root, err := n.Daemons[router].Client.Fetch(n.t.Context(), "/bfd/interfaces/interface/peers/peer/state/async/received-packets")
		n.must(err)
		var counts []int
		root.EachLeaf(nil, func(_ tree.Path, leaf *tree.Node) {
			if count, err := strconv.Atoi(leaf.Values[0]); err == nil && leaf.Schema.Name == "received-packets" {
				counts = append(counts, count)
			}
		})
		return slices.Min(counts)
	}
	want := least() + more
	await(n.t, router+"'s BFD packets", want, func() int { return min(want, least()) })
}

// A bfdPeer is another maker's BFD on one end of the link r1-r2, with a session in each family.
type bfdPeer struct {
	name, program string
	// start returns a function that counts the sessions that are up.
	start func(n *network, node, link string, local, peer [inet.Families]netip.Addr) (up func() int)
}

func (p bfdPeer) String() string { return p.name }

func bfdPeers() []bfdPeer {
	return []bfdPeer{{"FRR", "/usr/lib/frr/bfdd", startBFDD}, {"BIRD", "/usr/sbin/bird", startBIRD}}
}

func (p bfdPeer) startOn(n *network, node, other string) (up func() int) {
	testkit.Need(n.t, p.program)
	addresses := func(node string) [inet.Families]netip.Addr {
		return [...]netip.Addr{n.addr(node, "r1-r2", inet.IPv4), netip.MustParseAddr("fe80::" + node[1:])}
	}
	return p.start(n, node, other, addresses(node), addresses(other))
}

func startBFDD(n *network, node, link string, local, peer [inet.Families]netip.Addr) func() int {
	config := "bfd\n"
	for f := range inet.Families {
		config += fmt.Sprintf(" peer %v local-address %v interface %s\n  no shutdown\n exit\n", peer[f], local[f], link)
	}
	n.frrDaemons(node, [2]string{"zebra", ""}, [2]string{"bfdd", config})
	return func() int { return strings.Count(n.askFRR(node, "bfdd", "show bfd peers"), "Status: up") }
}

func startBIRD(n *network, node, link string, local, peer [inet.Families]netip.Addr) func() int {
	config := "router id 192.0.2.1;\nprotocol device {}\nprotocol bfd {\n interface \"*\" { interval 300 ms; multiplier 3; };\n"
	for f := range inet.Families {
		config += fmt.Sprintf(" neighbor %v dev %q local %v;\n", peer[f], link, local[f])
	}
	control := filepath.Join(n.Dir, node+".ctl")
	command := exec.CommandContext(n.t.Context(), "/usr/sbin/bird", "-f", "-s", control, "-c", write(n.t, filepath.Join(n.Dir, node+".bird"), config+"}\n"))
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	n.must(n.Nodes[node].Do(command.Start))
	n.t.Cleanup(func() { _ = command.Wait() })
	return func() int {
		out, _ := n.command(node, "/usr/sbin/birdc", "-s", control, "show bfd sessions")
		return strings.Count(out, " Up ")
	}
}

// r1 runs its own sessions with the other maker's daemon on r2, where Coppice only follows.
func TestBFDWithOtherMakers(t *testing.T) {
	t.Parallel()
	together(t, bfdPeers(), func(t *testing.T, peer bfdPeer) {
		n := start(t, chain)
		up := peer.startOn(n, "r2", "r1")
		onWire := n.tap("r2", "r1")
		n.set("r1", on("PIM", "r2", "enable-bfd/config"), bfdConfig(bfdInterval))
		await(t, "its sessions", 2, up)
		n.awaitSessions("r1", 2, "UP SPEAKING 900ms")
		n.set("r2", on("PIM", "r1", "enable-bfd/config"), bfdConfig(bfdInterval))
		n.awaitSessions("r2", 2, "UP FOLLOWING 900ms")

		n.set("r1", on("PIM", "r2", "enable-bfd/config"), bfdConfig(400*time.Millisecond))
		n.awaitSessions("r1", 2, "UP SPEAKING 1.2s")
		n.awaitSessions("r2", 2, "UP FOLLOWING 1.2s")

		// The other daemon takes the dataplane's answers for ours.
		n.must(n.Daemons["r1"].Stop(syscall.SIGKILL))
		n.awaitBFDPackets("r2", 8)
		n.must(n.Daemons["r1"].Start(t.Context()))
		n.awaitSessions("r1", 2, "UP SPEAKING 1.2s")
		n.awaitBFDPackets("r2", 4)
		n.expectNoBFDFailure("r2")
		readBFDWithTshark(t, onWire)

		n.must(n.Cut(n.Link("r1-r2"), "r1", lab.Sending))
		for _, router := range []string{"r1", "r2"} {
			n.awaitValue(router, "PIM/global/state/neighbor-count", "0")
		}
		n.must(n.Mend(n.Link("r1-r2")))
		await(t, "its sessions again", 2, up)
		n.join("tv", n.stream("src", ssm(inet.IPv6)), traffic.Named).flows()
	})
}

func readBFDWithTshark(t *testing.T, onWire *tap) {
	t.Helper()
	frames := onWire.matching(func(d inet.Datagram) bool {
		p, err := wire.Decode(d)
		return err == nil && p.Flags.Has(wire.ControlPlaneIndependent)
	})
	states := map[string]bool{}
	for _, f := range testkit.Tshark(t, capture(t, frames), "bfd.sta", "bfd.version", "bfd.detect_time_multiplier", "_ws.malformed") {
		states[f["bfd.sta"]] = true
		if f["bfd.version"] != "1" || f["bfd.detect_time_multiplier"] != "3" || f["_ws.malformed"] != "" {
			t.Error("tshark reads", f)
		}
	}
	if !states["0x03"] || len(states) < 2 {
		t.Error("tshark found the states", states)
	}
}

// A daemon that starts after Coppice gets the session, and no PIM neighbour is lost over it.
func TestBFDGivesWayToALaterDaemon(t *testing.T) {
	t.Parallel()
	together(t, bfdPeers(), func(t *testing.T, peer bfdPeer) {
		n := start(t, chain)
		n.enableBFD(bfdInterval)
		tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
		await(t, "its sessions", 2, peer.startOn(n, "r2", "r1"))
		n.awaitSessions("r2", 2, "UP FOLLOWING")
		n.awaitSessions("r1", 2, "UP SPEAKING")

		// A follower's restart disturbs nothing either.
		n.replace("r2", syscall.SIGKILL, tv)
		n.awaitSessions("r2", 2, "UP FOLLOWING")
		n.expectNoBFDFailure("r1")
		n.expectNoBFDFailure("r2")
		tv.leavesWhole()
	})
}

func TestBFDOutlastsARestartButNotTheHoldTime(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	n.restart("r1", sigterm, "--attach", "clsact")
	n.enableBFD(100 * time.Millisecond)
	viewers := []receiver{
		n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows(),
		n.join("tv", n.stream("src", ssm(inet.IPv6)), traffic.Named).flows(),
	}
	for router, other := range map[string]string{"r1": "r2", "r2": "r1"} {
		for _, signal := range abrupt {
			n.must(n.Daemons[router].Stop(signal))
			n.awaitBFDPackets(other, 10)
			n.must(n.Daemons[router].Start(t.Context()))
			n.awaitBFDPackets(router, 5)
			n.expectNoBFDFailure(other)
			n.expectNoBFDFailure(router)
		}
	}
	for _, v := range viewers {
		v.leavesWhole()
	}

	n.set("r1", "/dataplane/config/hold-time", "1")
	n.must(n.Daemons["r1"].Stop(syscall.SIGKILL))
	n.awaitValue("r2", "PIM/global/state/neighbor-count", "0")
	await(t, "the failures", 2, func() uint64 { return n.bfdFailures("r2") })
}

func TestBFDThatIsTurnedOffIsNoFailure(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	n.enableBFD(bfdInterval)
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	n.unset("r1", on("PIM", "r2", "enable-bfd"))
	n.awaitSessions("r1", 0, "")
	n.awaitSessions("r2", 2, "DOWN SPEAKING")
	n.expectNoBFDFailure("r2")
	tv.flows().leavesWhole()
}
