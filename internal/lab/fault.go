package lab

// Faults that give no signal: every interface keeps its carrier, and the unicast routes
// stay as they are until [Network.Converge].

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Direction is what a cut takes from a node.
type Direction uint8

// The directions.
const (
	Sending Direction = 1 << iota
	Receiving

	BothWays = Sending | Receiving
)

// A cut is a filter that drops every frame.
type cut struct {
	link      *Link
	node      string
	namespace *Namespace
	filter    *netlink.BpfFilter
}

// Cut has a node's end of a link lose all frames, in one direction or both.
func (n *Network) Cut(l *Link, node string, d Direction) error {
	var errs []error
	if d&Sending != 0 {
		errs = append(errs, n.cut(l, node, Sending))
	}
	if d&Receiving != 0 {
		errs = append(errs, n.cut(l, node, Receiving))
	}
	return errors.Join(errs...)
}

// cutPoint returns a hook that a node's frames pass before any daemon at the far end sees them.
func (n *Network) cutPoint(l *Link, node string, d Direction) (where *Namespace, device string, hook uint32) {
	bridged := len(l.Nodes) > 2 || l.Bridge
	switch {
	case bridged && !l.isBundle() && d == Sending:
		return n.Bridges, n.port(node, l).Name, netlink.HANDLE_MIN_INGRESS
	case bridged && !l.isBundle():
		return n.Bridges, n.port(node, l).Name, netlink.HANDLE_MIN_EGRESS
	case d == Receiving:
		node = l.other(node)
	}
	return n.Nodes[node], l.Interface(node), netlink.HANDLE_MIN_EGRESS
}

func (n *Network) cut(l *Link, node string, d Direction) error {
	where, name, hook := n.cutPoint(l, node, d)
	device, err := where.Netlink.LinkByName(name)
	if err != nil {
		return err
	}
	program, err := n.dropAll()
	if err != nil {
		return err
	}
	index := device.Attrs().Index
	err = where.Netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("cut %s: %w", l.Name, err)
	}
	n.lastCut++ // cuts may overlap, so each has a handle of its own
	attrs := netlink.FilterAttrs{LinkIndex: index, Parent: hook, Priority: 1, Handle: n.lastCut, Protocol: unix.ETH_P_ALL}
	filter := &netlink.BpfFilter{FilterAttrs: attrs, Fd: program.FD(), Name: "cut", DirectAction: true}
	if err := where.Netlink.FilterAdd(filter); err != nil {
		return fmt.Errorf("cut %s: %w", l.Name, err)
	}
	n.cuts = append(n.cuts, cut{link: l, node: node, namespace: where, filter: filter})
	return nil
}

func (n *Network) dropAll() (_ *ebpf.Program, err error) {
	if n.dropper == nil {
		drop := asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_SHOT)), asm.Return()}
		n.dropper, err = ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: drop})
	}
	return n.dropper, err
}

// Mend ends the cuts of a link.
func (n *Network) Mend(l *Link) error { return n.mend(func(c cut) bool { return c.link == l }) }

func (n *Network) mend(chosen func(cut) bool) error {
	var errs []error
	for _, c := range n.cuts {
		if chosen(c) {
			errs = append(errs, c.namespace.Netlink.FilterDel(c.filter))
		}
	}
	n.cuts = slices.DeleteFunc(n.cuts, chosen)
	return errors.Join(errs...)
}

// Converge moves the routes round the present cuts, as a routing protocol would in the end.
func (n *Network) Converge() error {
	for _, l := range n.Links {
		l.avoided = nil
	}
	for _, c := range n.cuts {
		c.link.avoided = append(c.link.avoided, c.node)
	}
	return n.Reroute()
}

// PowerOff freezes a node's daemon, if it has one, and cuts all its links.
func (l *Lab) PowerOff(node string) error {
	var errs []error
	if d := l.Daemons[node]; d != nil && d.Process != nil {
		errs = append(errs, d.Process.Signal(syscall.SIGSTOP))
	}
	// Its output goes first, so that it has no time to act on losing its input.
	for _, direction := range []Direction{Sending, Receiving} {
		for _, link := range l.Links {
			if slices.Contains(link.Nodes, node) && !link.isBundle() {
				errs = append(errs, l.Cut(link, node, direction))
			}
		}
	}
	return errors.Join(errs...)
}

// PowerOn leaves a node as a boot does: on its links, with nothing in the kernel, and with
// its daemon yet to start.
func (l *Lab) PowerOn(node string) error {
	if d := l.Daemons[node]; d != nil {
		if err := d.Stop(syscall.SIGTERM); err != nil { // nobody hears its goodbyes
			return err
		}
	}
	return l.mend(func(c cut) bool { return c.node == node })
}
