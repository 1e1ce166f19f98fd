// Package tc attaches eBPF programs to interfaces, where they outlive their process.
package tc

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// Programs are those of one interface. Out may be nil. It is attached first, since
// In may forward through it.
type Programs struct {
	In, Out *ebpf.Program
}

// IDs returns the kernel's numbers for Out and In. It is zero for a missing program.
func (p Programs) IDs() (ids [2]ebpf.ProgramID) {
	for n, program := range p.inOrder() {
		if program == nil {
			continue
		}
		if info, err := program.Info(); err == nil {
			ids[n], _ = info.ID()
		}
	}
	return ids
}

func (p Programs) inOrder() [2]*ebpf.Program { return [...]*ebpf.Program{p.Out, p.In} }

// An Attachment is the programs on one interface.
type Attachment struct {
	undo []func() error
	hook hook // nil for what an earlier daemon left
}

// A hook is one way to keep programs on an interface.
type hook interface {
	// attach attaches those that are missing, and reports whether any was.
	attach() (attached bool, err error)
	// inFront names someone else's program that sees incoming packets first, or is empty.
	inFront() string
}

// Restore puts back what has been detached, and reports whether anything was.
func (a *Attachment) Restore() (putBack bool, err error) {
	if a.hook == nil {
		return false, nil
	}
	return a.hook.attach()
}

// InFront names someone else's eBPF program that sees incoming packets before ours, and
// may end their way there. It is empty if there is none.
func (a *Attachment) InFront() string {
	if a.hook == nil {
		return ""
	}
	return a.hook.inFront()
}

func (a *Attachment) detach() error {
	var errs []error
	for _, undo := range slices.Backward(a.undo) {
		err := undo()
		gone := errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) // with its interface, or by someone's hand
		if !gone {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Detach skips nil entries. Each detach waits for the kernel, so several run at once.
func Detach(all ...*Attachment) error {
	// A lone one stays on the caller's thread, which may be in a network namespace of its own.
	if len(all) == 1 && all[0] != nil {
		return all[0].detach()
	}
	var tasks errgroup.Group
	tasks.SetLimit(16)
	for _, a := range all {
		if a != nil {
			tasks.Go(a.detach)
		}
	}
	return tasks.Wait()
}
