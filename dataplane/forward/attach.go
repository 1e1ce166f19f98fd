package forward

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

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
		a, err = programs.TCX(l.Index)
	case len(f.predecessors) > 0:
		a, err = programs.Clsact(l.Index, tc.Succeeding)
	default:
		a, err = programs.Clsact(l.Index, tc.Routing)
	}
	if err != nil {
		return nil, fmt.Errorf("attach by %v: %w", f.hook, err)
	}
	return a, nil
}
