package tc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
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

const filterName = "coppice"

var parents = [...]uint32{netlink.HANDLE_MIN_EGRESS, netlink.HANDLE_MIN_INGRESS}

func clsact(index int) *netlink.Clsact {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

func filter(index int, parent uint32, priority Priority, fd int) *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: parent, Priority: uint16(priority), Handle: 1, Protocol: unix.ETH_P_ALL},
		Fd:          fd, Name: filterName, DirectAction: true,
	}
}

// filters keeps programs on an interface's clsact qdisc.
type filters struct {
	programs   Programs
	ids        [2]ebpf.ProgramID
	index      int
	priority   Priority
	addedQdisc bool
}

// Clsact attaches the programs as filters.
func (p Programs) Clsact(index int, priority Priority) (*Attachment, error) {
	f := &filters{programs: p, ids: p.IDs(), index: index, priority: priority}
	a := &Attachment{hook: f, undo: []func() error{f.detach}}
	if _, err := f.attach(); err != nil {
		return nil, errors.Join(err, a.detach())
	}
	return a, nil
}

func (f *filters) attach() (attached bool, err error) {
	for n, program := range f.programs.inOrder() {
		if program == nil || f.has(n) {
			continue
		}
		if err := f.addQdisc(); err != nil {
			return attached, err
		}
		if err := netlink.FilterReplace(filter(f.index, parents[n], f.priority, program.FD())); err != nil {
			return attached, fmt.Errorf("add the filter (CONFIG_NET_CLS_BPF): %w", err)
		}
		attached = true
	}
	return attached, nil
}

// has reports whether the nth program is in its place.
func (f *filters) has(n int) bool {
	return slices.ContainsFunc(bpfFilters(f.index, parents[n]), func(b *netlink.BpfFilter) bool {
		return b.Priority == uint16(f.priority) && b.Id == int(f.ids[n])
	})
}

func (f *filters) addQdisc() error {
	err := netlink.QdiscAdd(clsact(f.index))
	if err == nil {
		f.addedQdisc = true
		return nil
	}
	if !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add the qdisc (CONFIG_NET_SCH_INGRESS): %w", err)
	}
	// The older ingress qdisc takes filters for either direction as its own.
	if hasQdisc(f.index, "ingress") {
		return errors.New("an ingress qdisc is in the way; move its filters to clsact")
	}
	return nil
}

func hasQdisc(index int, kind string) bool {
	qdiscs, _ := netlink.QdiscList(rtnl.ByIndex(index))
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == kind })
}

func (f *filters) detach() error {
	var errs []error
	for n, parent := range slices.Backward(parents[:]) {
		if f.has(n) {
			errs = append(errs, netlink.FilterDel(filter(f.index, parent, f.priority, -1)))
		}
	}
	if f.addedQdisc {
		errs = append(errs, removeIfUnused(f.index))
	}
	return errors.Join(errs...)
}

func (f *filters) inFront() string {
	if chain := query(f.index, ebpf.AttachTCXIngress).ids; len(chain) > 0 { // TCX runs before any filter
		return nameTCX(chain[0])
	}
	for _, b := range bpfFilters(f.index, netlink.HANDLE_MIN_INGRESS) {
		if b.Priority < uint16(f.priority) && b.Name != filterName {
			return fmt.Sprintf("the filter %q at priority %d", b.Name, b.Priority)
		}
	}
	return ""
}

// bpfFilters returns none for an interface or a qdisc that is gone.
func bpfFilters(index int, parent uint32) (found []*netlink.BpfFilter) {
	all, _ := netlink.FilterList(rtnl.ByIndex(index), parent)
	for _, f := range all {
		if b, is := f.(*netlink.BpfFilter); is {
			found = append(found, b)
		}
	}
	return found
}

// Leftover returns the filters that a crash left on an interface, or nil.
func Leftover(index int, priority Priority) (a *Attachment) {
	for _, parent := range parents {
		for _, b := range bpfFilters(index, parent) {
			if b.Priority != uint16(priority) || b.Name != filterName {
				continue
			}
			if a == nil {
				a = &Attachment{undo: []func() error{func() error { return removeIfUnused(index) }}}
			}
			a.undo = append(a.undo, func() error { return netlink.FilterDel(filter(index, parent, priority, -1)) })
		}
	}
	return a
}

// ReplaceFilters is [Programs.Clsact] in place of an earlier daemon's filters, whose qdisc it inherits.
func (p Programs) ReplaceFilters(index int, priority Priority) (*Attachment, error) {
	f := &filters{programs: p, ids: p.IDs(), index: index, priority: priority, addedQdisc: true}
	_, err := f.attach()
	return &Attachment{hook: f, undo: []func() error{f.detach}}, err
}

// removeIfUnused leaves a qdisc that others have since put filters on, or have put in the place of ours.
func removeIfUnused(index int) error {
	if !hasQdisc(index, "clsact") {
		return nil
	}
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
