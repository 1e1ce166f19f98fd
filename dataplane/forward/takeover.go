package forward

import (
	"errors"
	"slices"
	"time"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/tc"
	"github.com/coppice-net/coppice/dataplane/internal/xdp"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// The programs outlive their daemon. The next daemon shares no map with them, so it is
// free to change the layout. It attaches its own programs in front of the old ones, where
// they only watch until their tables are complete. One write to a variable then has them
// forward, and hide from the old programs every packet that they have handled.
//
// An interface has only one XDP program, so ours replaces the old one first. While it only watches,
// it passes every packet to tc, where the old programs forward with the same tables as before.

// findPredecessors adds those on the interfaces to some programs of earlier daemons. It
// reports whether there are any, or filters that need no ID to be found.
func findPredecessors(known []ProgramID) (ids []ebpf.ProgramID, found bool, err error) {
	for _, id := range known {
		ids = append(ids, ebpf.ProgramID(id))
	}
	links, err := rtnl.Links()
	for _, l := range links {
		ids = append(ids, tc.Marked(l.Marks...)...)
	}
	slices.Sort(ids)
	found = len(ids) > 0
	for _, l := range links {
		found = found || tc.Leftover(l.Index, tc.Routing) != nil
	}
	return slices.Compact(ids), found, err
}

// Inherits reports whether an earlier daemon's programs may be attached. It is false after [Forwarder.TakeOver].
func (f *Forwarder) Inherits() bool { return f.inherits }

// ClearLink detaches any daemon's programs from an interface that is not a port. One that
// has come from another network namespace may still have some.
func ClearLink(l dataplane.Link) error {
	marks, err := rtnl.Marks(l.Index)
	return errors.Join(err, xdp.Clear(l.Index), tc.Detach(tc.LeftoverTCX(l.Index, tc.Marked(marks...), 0)))
}

// TakeOver starts to forward, and detaches the earlier programs from some interfaces.
// Call [Forwarder.Settle] once no packet can be on its way to those.
func (f *Forwarder) TakeOver(links map[string]dataplane.Link) error {
	inCharge := f.fast.TakeCharge(f.inherits)
	if !f.inherits {
		return errors.Join(inCharge, f.objects.Acting.Set(bpfRoleSETTLED))
	}
	f.watch()
	errs := []error{inCharge, f.objects.Acting.Set(bpfRoleSOLE)}
	var old []*tc.Attachment
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, l := range links {
		old = append(old, tc.LeftoverTCX(l.Index, f.predecessors, 0))
		if p := f.ports.byName[name]; f.hook == Clsact && p != nil && p.attachment != nil {
			errs = append(errs, f.replaceOldFilters(p, l))
		} else {
			old = append(old, tc.Leftover(l.Index, tc.Routing))
		}
		old = append(old, tc.Leftover(l.Index, tc.Succeeding))
	}
	f.predecessors = nil
	f.inherits = false
	return errors.Join(append(errs, tc.Detach(old...))...)
}

// replaceOldFilters puts our programs at the usual priority too, which replaces the old
// ones in one step. The priority in front is then free for the next daemon.
func (f *Forwarder) replaceOldFilters(p *port, l dataplane.Link) error {
	programs, err := f.loader.programs(l)
	if err != nil {
		return err
	}
	p.attachment, err = programs.ReplaceFilters(l.Index, tc.Routing)
	return err
}

// watch lets our merges learn what the old programs have let through. It starts again if the
// table was too small at first.
func (f *Forwarder) watch() {
	if !f.records.inUse() { // which spares a walk over all routes
		return
	}
	var longest time.Duration
	f.mu.Lock()
	for _, r := range f.routes.All() {
		if r.merges() {
			longest = max(longest, f.merge.Window)
		}
		if r.isLeg() {
			longest = max(longest, f.gates.byNumber[r.Gate].stream.MaxSkew)
		}
	}
	f.mu.Unlock()
	const tries = 3
	for range tries {
		missed := sumOf(f.objects.Stats, bpfStatMERGE_FULL)
		time.Sleep(longest)
		if sumOf(f.objects.Stats, bpfStatMERGE_FULL) == missed {
			return
		}
	}
}

// Settle ends a takeover: multicast goes on to other people's tc programs again. On the
// given links it removes the queues that only an earlier daemon had use for.
func (f *Forwarder) Settle(links map[string]dataplane.Link) error {
	err := f.objects.Acting.Set(bpfRoleSETTLED)
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	return errors.Join(err, f.queues.Sweep(links))
}

// Renew lets the programs forward until holdTime from now, with or without this process.
func (f *Forwarder) Renew(holdTime time.Duration) error {
	return f.objects.Lease.Set(monotonic.FromNow(holdTime))
}

// Detach takes the programs out of the kernel.
func (f *Forwarder) Detach() error {
	err := f.fast.SetMode(dataplane.FastPathOff)
	f.mu.Lock()
	defer f.mu.Unlock()
	var attached []*tc.Attachment
	for _, p := range f.ports.byName {
		attached = append(attached, p.attachment)
		p.attachment = nil
	}
	return errors.Join(err, tc.Detach(attached...))
}
