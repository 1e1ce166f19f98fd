package forward

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/tc"
)

// Hook is a way to attach programs to an interface.
type Hook uint8

// The hooks. Auto is TCX where the kernel has it, from Linux 6.6.
const (
	Auto Hook = iota
	TCX
	Clsact
)

func (h Hook) String() string {
	return [...]string{"auto", "tcx", "clsact", "unknown"}[min(h, Clsact+1)]
}

// Hook returns the hook in use.
func (f *Forwarder) Hook() Hook { return f.hook }

// chooseHook tries TCX on an interface that cannot exist.
func (f *Forwarder) chooseHook() error {
	const noSuchIndex = 1<<31 - 1
	_, err := link.AttachTCX(link.TCXOptions{Interface: noSuchIndex, Program: f.loader.loaded[ethernet].In, Attach: ebpf.AttachTCXIngress})
	missing := errors.Is(err, ebpf.ErrNotSupported)
	switch {
	case missing && f.hook == TCX:
		return errors.New("the kernel lacks TCX, which came with Linux 6.6")
	case missing:
		f.hook = Clsact
	case f.hook == Auto:
		f.hook = TCX
	}
	return nil
}

func (f *Forwarder) attach(l dataplane.Link) (a *tc.Attachment, err error) {
	programs, err := f.loader.programs(l)
	switch {
	case err != nil:
		return nil, err
	case f.hook == TCX:
		// Only the last of the earlier programs forward. Those in front were left by starts
		// that never took over, and would fill the chain in time.
		if f.inherits {
			_ = tc.Detach(tc.LeftoverTCX(l.Index, f.predecessors, 1)) // the takeover tries again
		}
		a, err = programs.TCX(l.Index)
	case f.inherits:
		a, err = programs.Clsact(l.Index, tc.Succeeding)
	default:
		a, err = programs.Clsact(l.Index, tc.Routing)
	}
	if err != nil {
		return nil, fmt.Errorf("attach by %v: %w", f.hook, err)
	}
	return a, nil
}

// A PortCheck is what [Forwarder.CheckPort] has found.
type PortCheck struct {
	// PutBack says that the programs had been detached.
	PutBack bool
	// InFront names someone else's eBPF program that sees incoming packets first, and so may
	// keep them from ours. It is empty if there is none.
	InFront string
}

// CheckPort attaches the programs to a port again if someone has detached them. The kernel
// does not announce that, so call it from time to time.
func (f *Forwarder) CheckPort(name string) (PortCheck, error) {
	var attachment *tc.Attachment
	f.mu.Lock()
	if p := f.ports.byName[name]; p != nil {
		attachment = p.attachment
	}
	f.mu.Unlock()
	if attachment == nil {
		return PortCheck{}, nil
	}
	putBack, err := attachment.Restore()
	if err != nil && !errors.Is(err, unix.ENODEV) { // or the news of its end is on the way
		return PortCheck{}, fmt.Errorf("attach by %v: %w", f.hook, err)
	}
	return PortCheck{PutBack: putBack, InFront: attachment.InFront()}, nil
}
