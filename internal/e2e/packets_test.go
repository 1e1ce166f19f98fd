package e2e

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os/exec"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	bpf "github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// tagAll gives a priority tag to each frame that leaves an interface.
func (n *network) tagAll(node, link string) {
	n.t.Helper()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: bpf.Instructions{
		bpf.Mov.Imm(bpf.R2, int32(binary.NativeEndian.Uint16(append16(nil, unix.ETH_P_8021Q)))),
		bpf.Mov.Imm(bpf.R3, 5<<13),
		bpf.FnSkbVlanPush.Call(),
		bpf.Mov.Imm(bpf.R0, 0),
		bpf.Return(),
	}})
	n.must(err)
	defer program.Close()
	handle := n.Nodes[node].Netlink
	device, err := handle.LinkByName(link)
	n.must(err)
	index := device.Attrs().Index
	_ = handle.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_CLSACT}}) // it may be there
	n.must(handle.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: unix.ETH_P_ALL, Priority: 999},
		Fd:          program.FD(), DirectAction: true,
	}))
}

func TestEveryProtocolWorksWithPriorityTags(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	for _, end := range [][2]string{{"src", "r1"}, {"r1", "r2"}, {"r2", "r1"}, {"tv", "r2"}} {
		n.tagAll(end[0], end[1])
	}
	core, access := n.tap("r2", "r1"), n.tap("tv", "r2")
	n.enableBFD(bfdInterval)
	for f := range inet.Families {
		s := n.stream("src", ssm(f))
		n.join("tv", s, traffic.Named).flows().leavesWhole()
	}
	tagged := func(on *tap) (count int) {
		for _, frame := range on.all() {
			if binary.BigEndian.Uint16(frame.Data[12:]) == unix.ETH_P_8021Q {
				count++
			}
		}
		return count
	}
	if tagged(core) < 100 || tagged(access) >= 50 {
		t.Errorf("%d frames had a tag between the routers, and %d on the viewer's link", tagged(core), tagged(access))
	}
}

func TestLoopOfTwoForwardersIsStopped(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const count = 50
		testkit.Need(t, "nft")
		n := start(t, "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [{name: studio, nodes: [src, r1, r2]}, {name: lan, nodes: [r1, r2, tv]}]")
		nft := func(script string) { n.must(n.Bridges.Do(exec.CommandContext(t.Context(), "nft", script).Run)) }
		nft(`table bridge deaf { chain deaf { type filter hook forward priority 0; meta l4proto pim drop; }; }`)
		n.setAll(on("PIM", "lan", "config/hello-interval"), "200")
		phantom := n.addr("r2", "studio", f).Next()
		n.bidirRP(phantom, asm(f))
		s, lan := n.sender("src", asm(f), 100), n.tap("tv", "lan")
		n.join("tv", s, traffic.AnySource)
		for _, router := range n.Routers {
			n.awaitRoute(router, inet.AnySource(s.Group), "studio>lan,studio AT_RP")
			n.awaitForwarder(router, "lan", phantom)
		}

		// Each router sends each packet once, though all have the same payload.
		for range count {
			n.sendFrom("src", "studio", s.Channel, numbered(0, 1, 100), 100)
		}
		await(t, "packets on the LAN", 2*count, func() int { return len(lan.packetsOf(s)) })
		await(t, "packets that looped", 2*count, func() int {
			return n.number("r1", "/dataplane/state/counters/looped") + n.number("r2", "/dataplane/state/counters/looped")
		})

		// The loop itself calls an election, long before the next Hello.
		nft("delete table bridge deaf")
		await(t, "r1 giving way", "", func() string {
			n.sendFrom("src", "studio", s.Channel, numbered(0, 1, 100), 100)
			return n.get("r1", routePath(inet.AnySource(s.Group), "state/accepted-interfaces"))
		})
		tv := n.join("tv", s, traffic.AnySource)
		s.Start(t.Context())
		if tally := tv.flows().flows().Tally(); tally.Duplicated > 0 {
			t.Errorf("after the election, tv got %+v", tally)
		}
	})
}

// The daemon is stopped meanwhile, so the flood would fill the ring as well as the budget.
func TestFloodOfSourcesDoesNotHideAnotherInterface(t *testing.T) {
	t.Parallel()
	n := start(t, "routers: [r1]\nhosts: [src, loud]\nlinks: [[src, r1], {nodes: [r1, loud], mtu: 9000}]")
	n.set("r1", fmt.Sprintf("PIM/global/rendezvous-points/rendezvous-point[address=%v]/config/multicast-groups", n.addr("r1", "src-r1", inet.IPv4)), "239.0.0.0/8")
	s := n.sender("src", asm(inet.IPv4), 100)
	var flood []inet.Datagram
	for source := netip.MustParseAddr("10.99.0.1"); len(flood) < 4000; source = source.Next() {
		size := []int{2000, 100}[len(flood)/2000] // the small ones fill what is left
		flood = append(flood, inet.Datagram{Src: source, Dst: s.Group.Next(), Protocol: 253, TTL: 9, Payload: make([]byte, size)})
	}
	n.suspend("r1")
	n.inject("loud", "r1", flood...)
	s.Send(1)
	n.must(n.Daemons["r1"].Process.Signal(syscall.SIGCONT))
	n.awaitRoute("r1", s.Channel, "src> CONNECTED")
	n.awaitCount("r1", "/dataplane/state/counters/signals-lost", 1)
}
