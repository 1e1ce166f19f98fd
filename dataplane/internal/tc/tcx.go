package tc

import (
	"errors"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

var directions = [...]ebpf.AttachType{ebpf.AttachTCXEgress, ebpf.AttachTCXIngress}

// TCX attaches the programs ahead of some others, or else last. It makes no link,
// which would end with this process unless it were pinned, and pinning needs a mount.
func (p Programs) TCX(index int, aheadOf []ebpf.ProgramID) (*Attachment, error) {
	a := &Attachment{}
	for n, program := range []*ebpf.Program{p.Out, p.In} {
		o := link.RawAttachProgramOptions{Target: index, Program: program, Attach: directions[n]}
		if len(aheadOf) > 0 {
			if chain, _, at := find(index, o.Attach, aheadOf); at >= 0 {
				o.Anchor = link.BeforeProgramByID(chain[at].ID)
			}
		}
		if err := link.RawAttachProgram(o); err != nil {
			return nil, errors.Join(err, a.detach())
		}
		a.undo = append(a.undo, func() error {
			return link.RawDetachProgram(link.RawDetachProgramOptions{Target: index, Program: program, Attach: o.Attach})
		})
	}
	return a, nil
}

// find returns a chain, its revision, and the place of the first of some programs, or -1.
func find(index int, direction ebpf.AttachType, ids []ebpf.ProgramID) ([]link.AttachedProgram, uint64, int) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: direction})
	if err != nil {
		return nil, 0, -1
	}
	return result.Programs, result.Revision, slices.IndexFunc(result.Programs, func(p link.AttachedProgram) bool { return slices.Contains(ids, p.ID) })
}

// LeftoverTCX returns those of some programs that are on an interface.
func LeftoverTCX(index int, ids []ebpf.ProgramID) *Attachment {
	a := &Attachment{}
	for _, direction := range directions {
		a.undo = append(a.undo, func() error {
			for {
				chain, revision, at := find(index, direction, ids)
				if at < 0 {
					return nil
				}
				if err := detachNext(index, direction, chain[:at], revision); err != nil && !errors.Is(err, unix.ESTALE) {
					return err
				}
			}
		})
	}
	return a
}

// detachNext detaches the program that follows some others in a chain.
// To open it by its own ID would need CAP_SYS_ADMIN, and package link detaches only
// what is open.
func detachNext(index int, direction ebpf.AttachType, before []link.AttachedProgram, revision uint64) error {
	attr := struct {
		target, program, direction, flags, replaced, relative uint32
		revision                                              uint64
	}{target: uint32(index), direction: uint32(direction), flags: unix.BPF_F_BEFORE, revision: revision}
	if len(before) > 0 {
		attr.flags = unix.BPF_F_AFTER | unix.BPF_F_ID
		attr.relative = uint32(before[len(before)-1].ID)
	}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if errno != 0 {
		return errno
	}
	return nil
}
