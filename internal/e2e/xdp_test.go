package e2e

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	bpf "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/safchain/ethtool"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

// This file runs other files' tests on the fast path.

type xdpMode string

const (
	noXDP      xdpMode = ""
	genericXDP xdpMode = "generic"
	nativeXDP  xdpMode = "native"
)

// allFast names the variable that puts every test's routers on the fast path, in the mode that it gives.
const allFast = "COPPICE_FAST_PATH"

const (
	fastPath     = "/dataplane/config/fast-path"
	fastPathMode = "/dataplane/config/fast-path-mode"
)

// xdpModeOf goes by the name of a test, since that is all that its subtests inherit.
func xdpModeOf(tb testing.TB) xdpMode {
	if rest, is := strings.CutPrefix(tb.Name(), "TestOnTheFastPath/"); is {
		mode, _, _ := strings.Cut(rest, "/")
		return xdpMode(mode)
	}
	return xdpMode(os.Getenv(allFast))
}

// suit makes a lab one in which routes can take the fast path.
func (mode xdpMode) suit(t *lab.Topology, o *lab.Options) {
	for _, link := range t.Links { // a cut is a tc filter, which XDP would bypass at a router's own end
		inBundle := slices.ContainsFunc(t.Links, func(l *lab.Link) bool { return slices.Contains(l.Members, link) || slices.Contains(l.IPLs, link) })
		plain := !inBundle && len(link.Members) == 0 && link.Delay == 0 && link.Loss == 0
		link.Bridge = link.Bridge || plain && len(t.Routers) > 1
	}
	o.Prepare = mode.prepare
}

// prepare has every veth take native frames. For generic mode, it has every sender finish its
// checksums, and gives each router one MAC address.
func (mode xdpMode) prepare(n *lab.Network) error {
	features := map[string]bool{"rx-gro": true}
	if mode == genericXDP {
		features = map[string]bool{"tx-checksum-ip-generic": false}
	}
	errs := []error{setFeatures(n.Bridges, features)}
	for _, node := range n.Nodes {
		errs = append(errs, setFeatures(node, features))
	}
	for number, name := range n.Routers {
		if mode == genericXDP {
			errs = append(errs, shareMAC(n, name, net.HardwareAddr{2, 0, 0, 0, 0xfa, byte(number)}))
		}
	}
	return errors.Join(errs...)
}

// setFeatures changes some offloads of all a node's veths.
func setFeatures(node *lab.Namespace, features map[string]bool) error {
	links, err := node.Netlink.LinkList()
	if err != nil {
		return err
	}
	return node.Do(func() error {
		cards, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer cards.Close()
		for _, l := range links {
			if l.Type() == "veth" {
				err = errors.Join(err, cards.Change(l.Attrs().Name, features))
			}
		}
		return err
	})
}

// shareMAC gives an address to a router's end of each link, unless a switch could see it twice.
func shareMAC(n *lab.Network, router string, mac net.HardwareAddr) error {
	var errs []error
	kernel := n.Nodes[router].Netlink
	for _, link := range n.Links {
		if !slices.Contains(link.Nodes, router) || len(n.Switches) > 0 {
			continue
		}
		if device, err := kernel.LinkByName(link.Interface(router)); err == nil && device.Type() == "veth" {
			errs = append(errs, kernel.LinkSetHardwareAddr(device, mac))
		}
	}
	return errors.Join(errs...)
}

func (n *network) turnFastPathOn(router string, mode xdpMode) {
	n.t.Helper()
	n.set(router, fastPath, "true", fastPathMode, map[xdpMode]string{genericXDP: "GENERIC", nativeXDP: "AUTO"}[mode])
}

// useFastPath turns it on in all routers. Under TestOnTheFastPath, some packets must then take it.
func (n *network) useFastPath(mode xdpMode) {
	n.t.Helper()
	for name := range n.Daemons {
		n.turnFastPathOn(name, mode)
	}
	n.t.Cleanup(func() {
		var packets uint64
		for name, d := range n.Daemons {
			if d.Client != nil && packets == 0 {
				packets += n.fastPackets(name)
			}
		}
		n.t.Logf("%d packets took the fast path", packets)
		if packets == 0 && os.Getenv(allFast) == "" {
			n.t.Fail()
		}
	})
}

// fastPackets returns how many a router's present daemon has counted.
func (n *network) fastPackets(router string) (packets uint64) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second) // the test may have left it suspended
	defer cancel()
	root, err := n.Daemons[router].Client.Fetch(ctx, show.FastPathLinksPath)
	if err != nil {
		return 0
	}
	for _, link := range show.FastPathLinks(root) {
		packets += link.Packets
	}
	return packets
}

// program loads one that ends with the test.
func (n *network) program(spec *ebpf.ProgramSpec) *ebpf.Program {
	n.t.Helper()
	program, err := ebpf.NewProgram(spec)
	n.must(err)
	n.t.Cleanup(func() { _ = program.Close() })
	return program
}

// The verdicts of XDP.
const (
	xdpDrop = 1
	xdpPass = 2
)

func (n *network) constantXDP(verdict int32) *ebpf.Program {
	n.t.Helper()
	return n.program(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: bpf.Instructions{bpf.Mov.Imm(bpf.R0, verdict), bpf.Return()}})
}

// attachXDP attaches a program as another daemon would.
func (n *network) attachXDP(node, name string, program *ebpf.Program, flags link.XDPAttachFlags) (attached link.Link) {
	n.t.Helper()
	index := n.kernelLink(node, name).Index
	n.must(n.Nodes[node].Do(func() (err error) {
		attached, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: index, Flags: flags})
		return err
	}))
	n.t.Cleanup(func() { _ = attached.Close() })
	return attached
}

// placement returns "XDP", or else the reason for tc and the interface that it concerns.
func (n *network) placement(router string, c inet.Channel) string {
	n.t.Helper()
	root, err := n.Daemons[router].Client.Fetch(n.t.Context(), show.PlacementsPath)
	n.must(err)
	for _, p := range show.Placements(root) {
		if p.Source == c.Source && p.Group == c.Group {
			return strings.TrimSpace(cmp.Or(p.Reason, p.Path) + " " + p.Interface)
		}
	}
	return "none"
}

func (n *network) awaitPlacement(router string, c inet.Channel, want string) {
	n.t.Helper()
	await(n.t, fmt.Sprint("the path of ", c, " at ", router), want, func() string { return n.placement(router, c) })
}
