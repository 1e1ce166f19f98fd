package tc

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

var directions = [...]ebpf.AttachType{ebpf.AttachTCXEgress, ebpf.AttachTCXIngress}

// tcx keeps programs in an interface's two chains.
type tcx struct {
	programs Programs
	ids      [2]ebpf.ProgramID
	index    int
}

// TCX attaches the programs in front of all others, which may end the chain. It makes no
// link, which would end with this process unless it were pinned, and pinning needs a mount.
func (p Programs) TCX(index int) (*Attachment, error) {
	t := tcx{programs: p, ids: p.IDs(), index: index}
	a := &Attachment{hook: t, undo: []func() error{func() error { return clearMarks(index) }}}
	for n, program := range p.inOrder() {
		a.undo = append(a.undo, func() error {
			return link.RawDetachProgram(link.RawDetachProgramOptions{Target: index, Program: program, Attach: directions[n]})
		})
	}
	if _, err := t.attach(); err != nil {
		return nil, errors.Join(err, a.detach())
	}
	return a, nil
}

func (t tcx) attach() (attached bool, err error) {
	for n, program := range t.programs.inOrder() {
		if slices.Contains(query(t.index, directions[n]).ids, t.ids[n]) {
			continue
		}
		_ = rtnl.SetMark(t.index, markFor(t.ids)) // the daemon keeps the IDs in a file too
		err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: t.index, Program: program, Attach: directions[n], Anchor: link.Head()})
		if err != nil {
			return attached, err
		}
		attached = true
	}
	return attached, nil
}

func (t tcx) inFront() string {
	if chain := query(t.index, ebpf.AttachTCXIngress).ids; len(chain) > 0 && !slices.Contains(t.ids[:], chain[0]) {
		return nameTCX(chain[0])
	}
	return ""
}

func nameTCX(id ebpf.ProgramID) string { return fmt.Sprintf("the TCX program with the ID %d", id) }

// A chain is the programs of one direction, in order.
type chain struct {
	ids      []ebpf.ProgramID
	revision uint64
}

// query returns an empty chain for an interface that is gone, and on a kernel without TCX.
func query(index int, direction ebpf.AttachType) chain {
	result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: direction})
	if err != nil {
		return chain{}
	}
	c := chain{revision: result.Revision}
	for _, p := range result.Programs {
		c.ids = append(c.ids, p.ID)
	}
	return c
}

// LeftoverTCX returns those of some programs that are on an interface, but for the last few of each chain.
func LeftoverTCX(index int, ids []ebpf.ProgramID, spared int) *Attachment {
	a := &Attachment{undo: []func() error{func() error { return clearMarks(index) }}}
	for _, direction := range directions {
		a.undo = append(a.undo, func() error {
			for {
				c := query(index, direction)
				left := slices.DeleteFunc(slices.Clone(c.ids), func(id ebpf.ProgramID) bool { return !slices.Contains(ids, id) })
				if len(left) <= spared {
					return nil
				}
				before := c.ids[:slices.Index(c.ids, left[0])]
				if err := detachNext(index, direction, before, c.revision); err != nil && !errors.Is(err, unix.ESTALE) {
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
func detachNext(index int, direction ebpf.AttachType, before []ebpf.ProgramID, revision uint64) error {
	attr := struct {
		target, program, direction, flags, replaced, relative uint32
		revision                                              uint64
	}{target: uint32(index), direction: uint32(direction), flags: unix.BPF_F_BEFORE, revision: revision}
	if len(before) > 0 {
		attr.flags = unix.BPF_F_AFTER | unix.BPF_F_ID
		attr.relative = uint32(before[len(before)-1])
	}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if errno != 0 {
		return errno
	}
	return nil
}
