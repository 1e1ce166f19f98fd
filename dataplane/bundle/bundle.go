// Package bundle carries the frames of aggregates and portals in the kernel, with
// the eBPF programs in the folder bpf. No frame of data comes up to the daemon.
//
// The programs are always attached by clsact, which outlives a crash of the daemon.
// Each aggregate has a lease, which bounds how long it then goes on.
package bundle

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -tags linux -type kind -type role -type drop bpf bpf/bundle.c -- -mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/dataplane/internal/tc"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// The sizes of the maps.
const (
	MaxAggregates = 256
	// MaxEntries is how many tags and services all aggregates may have together.
	MaxEntries = 200_000
)

// A Dataplane owns the programs and their maps. One goroutine may write its tables
// while another attaches it.
type Dataplane struct {
	objects bpfObjects
	users   map[bpfKey]int // of each entry, since portals may share a link
	taken   [MaxAggregates]bool
}

// New loads the programs.
func New() (*Dataplane, error) {
	d := &Dataplane{users: map[bpfKey]int{}}
	if err := loadBpfObjects(&d.objects, nil); err != nil {
		return nil, fmt.Errorf("load the eBPF dataplane for aggregates: %w", err)
	}
	return d, nil
}

// Close lets go of the programs. They stay wherever they are still attached.
func (d *Dataplane) Close() error { return d.objects.Close() }

// A Port is the programs on a member, on an IPP, or on the far end of an aggregate.
type Port struct {
	Index   int
	Adopted bool // from an earlier daemon

	attachment *tc.Attachment
}

// Attach does nothing to an interface's frames until some tables name it.
func (d *Dataplane) Attach(l rtnl.Link) (*Port, error) {
	programs := tc.Programs{In: d.objects.Ingress, Out: d.objects.Egress}
	switch {
	case !l.Ethernet || l.Loopback:
		return nil, errors.New("only Ethernet can be a member or an IPP")
	case IsFarEnd(l):
		programs.Out = nil
	}
	attachment, err := programs.Clsact(l.Index, tc.Bundling)
	if err != nil {
		return nil, err
	}
	p := &Port{Index: l.Index, attachment: attachment}
	// The frames are for the aggregate's address, and for whatever is bridged to it.
	if err := netlink.SetPromiscOn(rtnl.ByIndex(l.Index)); err != nil {
		return nil, errors.Join(err, p.Detach())
	}
	return p, nil
}

// Leftover returns the programs that a crash left on an interface, or nil.
func Leftover(l rtnl.Link) *Port {
	if attachment := tc.Leftover(l.Index, tc.Bundling); attachment != nil {
		return &Port{Index: l.Index, Adopted: true, attachment: attachment}
	}
	return nil
}

// Detach gives the interface back.
func (p *Port) Detach() error {
	if err := netlink.SetPromiscOff(rtnl.ByIndex(p.Index)); err != nil && !errors.Is(err, unix.ENODEV) {
		return err
	}
	return tc.Detach(p.attachment)
}
