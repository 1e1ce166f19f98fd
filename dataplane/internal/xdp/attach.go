package xdp

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// A Mode is where an XDP program runs.
type Mode uint8

// The modes.
const (
	None      Mode = iota
	Generic        // in the kernel's receive path, on socket buffers
	Native         // in the driver
	Offloaded      // on the card
)

var modeFlags = map[Mode]int{Generic: unix.XDP_FLAGS_SKB_MODE, Native: unix.XDP_FLAGS_DRV_MODE}

// An interface tells only the ID of its program, and to learn a program's name takes
// CAP_SYS_ADMIN. So ours has a mark, which is set before it is attached and cleared after it is gone.
const markPrefix = "xdp-"

func markFor(id ebpf.ProgramID) rtnl.Mark { return rtnl.Mark(fmt.Sprint(markPrefix, id)) }

// A Program is one that can be attached.
type Program struct {
	FD int
	ID ebpf.ProgramID
}

// Attach puts a program on an interface that has none, or one of ours. In the same mode it takes
// that one's place in one step, for which no driver resets its queues. It makes no eBPF link,
// which would end with this process.
func (l *Link) Attach(p Program, mode Mode) error {
	if l.Program.Mode != mode {
		if err := l.Detach(); err != nil {
			return err
		}
	}
	flags := modeFlags[mode]
	if l.Program.Mode == None {
		flags |= unix.XDP_FLAGS_UPDATE_IF_NOEXIST
	}
	if err := rtnl.SetMark(l.Index, markFor(p.ID)); err != nil {
		return err
	}
	err := netlink.LinkSetXdpFdWithFlags(rtnl.ByIndex(l.Index), p.FD, flags)
	if err == nil {
		l.Program = Attached{Mode: mode, ID: p.ID, Ours: true}
	}
	return errors.Join(err, l.clearMarks())
}

// Detach takes a program of ours off an interface, and leaves any other.
func (l *Link) Detach() error {
	if !l.Program.Ours {
		return nil
	}
	const noProgram = -1
	err := netlink.LinkSetXdpFdWithFlags(rtnl.ByIndex(l.Index), noProgram, modeFlags[l.Program.Mode])
	if err != nil && !isGone(err) {
		return err
	}
	l.Program = Attached{}
	return l.clearMarks()
}

// DetachAll is [Link.Detach] for many. The kernel lets no program on or off an interface while one that
// is stacked on it has a program, so those go last.
func DetachAll(links []*Link) error {
	var errs []error
	for _, stacked := range []bool{false, true} {
		for _, l := range links {
			if l.Stacked == stacked {
				errs = append(errs, l.Detach())
			}
		}
	}
	return errors.Join(errs...)
}

// clearMarks leaves only that of the present program.
func (l *Link) clearMarks() error {
	return rtnl.ClearMarks(l.Index, func(m rtnl.Mark) bool {
		return strings.HasPrefix(string(m), markPrefix) && m != markFor(l.Program.ID)
	})
}

// Clear takes any Coppice daemon's program off an interface.
func Clear(index int) error {
	found, err := netlink.LinkByIndex(index)
	if isGone(err) {
		return nil
	}
	if err != nil {
		return err
	}
	l := Link{Index: index, Program: attachedTo(found.Attrs())}
	return l.Detach()
}
