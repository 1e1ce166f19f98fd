// Package tc attaches eBPF programs to interfaces, where they outlive their process.
package tc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// A Priority is the place of a clsact filter. A restart replaces those that a crash left.
type Priority uint16

// Coppice's places.
const (
	Bundling Priority = 0x40 // the aggregates
	Routing  Priority = 0xc0 // multicast
	// Succeeding is for programs that are about to replace those at Routing.
	Succeeding = Routing - 1
)

// Programs are those of one interface. Out may be nil. It is attached first, since
// In may forward through it.
type Programs struct {
	In, Out *ebpf.Program
}

// An Attachment is the programs on one interface.
type Attachment struct {
	undo []func() error
}

var parents = [...]uint32{netlink.HANDLE_MIN_EGRESS, netlink.HANDLE_MIN_INGRESS}

func clsact(index int) *netlink.Clsact {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

func filter(index int, parent uint32, priority Priority, fd int) *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: parent, Priority: uint16(priority), Handle: 1, Protocol: unix.ETH_P_ALL},
		Fd:          fd, Name: "coppice", DirectAction: true,
	}
}

// Clsact attaches the programs as filters.
func (p Programs) Clsact(index int, priority Priority) (*Attachment, error) {
	a := &Attachment{}
	err := netlink.QdiscAdd(clsact(index))
	switch {
	case err == nil:
		a.undo = append(a.undo, func() error { return removeIfUnused(index) })
	case !errors.Is(err, unix.EEXIST):
		return nil, fmt.Errorf("add the qdisc (CONFIG_NET_SCH_INGRESS): %w", err)
	default:
		// The older ingress qdisc takes filters for either direction as its own.
		qdiscs, _ := netlink.QdiscList(rtnl.ByIndex(index))
		if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
			return nil, errors.New("an ingress qdisc is in the way; move its filters to clsact")
		}
	}
	for n, program := range []*ebpf.Program{p.Out, p.In} {
		if program == nil {
			continue
		}
		f := filter(index, parents[n], priority, program.FD())
		if err := netlink.FilterReplace(f); err != nil {
			return nil, errors.Join(fmt.Errorf("add the filter (CONFIG_NET_CLS_BPF): %w", err), a.detach())
		}
		a.undo = append(a.undo, func() error { return netlink.FilterDel(f) })
	}
	return a, nil
}

// Leftover returns the filters that a crash left on an interface, or nil.
func Leftover(index int, priority Priority) (a *Attachment) {
	for _, parent := range parents {
		filters, _ := netlink.FilterList(rtnl.ByIndex(index), parent)
		for _, f := range filters {
			if bpf, is := f.(*netlink.BpfFilter); is && bpf.Priority == uint16(priority) && bpf.Name == "coppice" {
				if a == nil {
					a = &Attachment{undo: []func() error{func() error { return removeIfUnused(index) }}}
				}
				a.undo = append(a.undo, func() error { return netlink.FilterDel(filter(index, parent, priority, -1)) })
			}
		}
	}
	return a
}

// removeIfUnused leaves a qdisc that others have since put filters on.
func removeIfUnused(index int) error {
	for _, parent := range parents {
		filters, err := netlink.FilterList(rtnl.ByIndex(index), parent)
		if err != nil || len(filters) > 0 {
			return err
		}
	}
	if err := netlink.QdiscDel(clsact(index)); !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) { // or it is gone already
		return err
	}
	return nil
}

func (a *Attachment) detach() error {
	var errs []error
	for _, undo := range slices.Backward(a.undo) {
		if err := undo(); !errors.Is(err, unix.ENODEV) { // gone with its interface
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Detach skips nil entries. Each detach waits for the kernel, so several run at once.
func Detach(all ...*Attachment) error {
	var tasks errgroup.Group
	tasks.SetLimit(16)
	for _, a := range all {
		if a != nil {
			tasks.Go(a.detach)
		}
	}
	return tasks.Wait()
}
