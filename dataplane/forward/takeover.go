package forward

import (
	"errors"
	"slices"
	"time"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane/tc"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// Programs outlive their daemon. The next one shares no map with them, so its layout
// is free. It attaches its own in front, where they only watch until their tables are
// whole. One store then has them forward, and keep from the old ones what they do.

// Succeed tells of the programs of earlier daemons, before any port is set.
func (f *Forwarder) Succeed(ids []ebpf.ProgramID) { f.predecessors = slices.Clone(ids) }

// TakeOver starts to forward, and detaches the earlier programs from some interfaces.
// Call [Forwarder.Settle] once no packet can be on its way to those.
func (f *Forwarder) TakeOver(links map[string]rtnl.Link) error {
	if len(f.predecessors) == 0 {
		return f.Settle()
	}
	if f.merges() { // so as to know what the old programs have let through
		time.Sleep(f.window)
	}
	errs := []error{f.objects.Acting.Set(bpfRoleSOLE)}
	var old []*tc.Attachment
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, l := range links {
		old = append(old, tc.LeftoverTCX(l.Index, f.predecessors))
		if p := f.ports.byName[name]; f.hook == Clsact && p != nil && p.attachment != nil {
			programs, err := f.programs(l)
			if err == nil {
				_, err = programs.Clsact(l.Index, tc.Routing)
			}
			errs, p.attachment = append(errs, err), tc.Leftover(l.Index, tc.Routing)
		} else {
			old = append(old, tc.Leftover(l.Index, tc.Routing))
		}
		old = append(old, tc.Leftover(l.Index, tc.Succeeding))
	}
	f.predecessors = nil
	return errors.Join(append(errs, tc.Detach(old...))...)
}

func (f *Forwarder) merges() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.routes.All() {
		if r.Standby != fromNowhere && r.has(bpfFlagMERGE) {
			return true
		}
	}
	return false
}

// Settle lets multicast go on to other people's programs again.
func (f *Forwarder) Settle() error { return f.objects.Acting.Set(bpfRoleSETTLED) }

// Renew lets the programs forward for a while longer, and returns until when.
func (f *Forwarder) Renew(holdTime time.Duration) (uint64, error) {
	until := tc.FromNow(holdTime)
	return until, f.objects.Lease.Set(until)
}

// Detach takes the programs out of the kernel.
func (f *Forwarder) Detach() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	var attached []*tc.Attachment
	for _, p := range f.ports.byName {
		attached, p.attachment = append(attached, p.attachment), nil
	}
	return tc.Detach(attached...)
}
