// Package bundle carries the frames of aggregates and portals in the kernel, with
// the eBPF programs in the folder bpf. No frame of data comes up to the daemon.
//
// An aggregate is one end of a veth pair, which the caller makes. The programs run on the
// other end, which they treat as the gateway, and on the members and the intra-portal
// ports. They move each frame between those as the aggregate's [lag.Tables] say.
//
// They are always attached by clsact, which outlives a crash of the daemon. Each aggregate
// has a lease, which bounds how long it then goes on. All of this needs CAP_BPF,
// CAP_PERFMON and CAP_NET_ADMIN.
package bundle

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -tags linux -type kind -type role -type drop bpf bpf/bundle.c -- -mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/dataplane"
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
	users   map[bpfKey]int      // how many aggregates have each entry, since portals may share a link
	taken   [MaxAggregates]bool // the aggregates' numbers
}

// New loads the programs.
func New() (*Dataplane, error) {
	d := &Dataplane{users: map[bpfKey]int{}}
	if err := loadBpfObjects(&d.objects, nil); err != nil {
		return nil, fmt.Errorf("load the eBPF dataplane for aggregates: %w", err)
	}
	return d, nil
}

// Close releases the programs. They stay wherever they are still attached.
func (d *Dataplane) Close() error { return d.objects.Close() }

// A Port is the programs on a member, on an IPP, or on the far end of an aggregate.
type Port struct {
	Index   int
	Adopted bool // from an earlier daemon

	attachment *tc.Attachment
}

// Attach is for a member or an IPP. The programs leave its frames alone until some tables name it.
func (d *Dataplane) Attach(l dataplane.Link) (*Port, error) {
	if !l.Ethernet || l.Loopback {
		return nil, errors.New("only Ethernet can be a member or an IPP")
	}
	return attach(tc.Programs{In: d.objects.Ingress, Out: d.objects.Egress}, l.Index)
}

// AttachGateway is for the far end of an aggregate, and for the exit of its segmenter.
func (d *Dataplane) AttachGateway(l dataplane.Link) (*Port, error) {
	return attach(tc.Programs{In: d.objects.Ingress}, l.Index)
}

func attach(programs tc.Programs, index int) (*Port, error) {
	attachment, err := programs.Clsact(index, tc.Bundling)
	if err != nil {
		return nil, err
	}
	p := &Port{Index: index, attachment: attachment}
	// The frames are for the aggregate's address, and for whatever is bridged to it.
	if err := netlink.SetPromiscOn(rtnl.ByIndex(index)); err != nil {
		return nil, errors.Join(err, p.Detach())
	}
	return p, nil
}

// Leftover returns the programs that a crash left on an interface, or nil.
func Leftover(l dataplane.Link) *Port {
	if attachment := tc.Leftover(l.Index, tc.Bundling); attachment != nil {
		return &Port{Index: l.Index, Adopted: true, attachment: attachment}
	}
	return nil
}

// Restore puts back the programs and promiscuous mode, and reports whether someone had
// removed either. It leaves an adopted port alone.
func (p *Port) Restore() (putBack bool, err error) {
	if p.Adopted {
		return false, nil
	}
	putBack, err = p.attachment.Restore()
	if err != nil {
		return putBack, err
	}
	l, err := netlink.LinkByIndex(p.Index)
	if err != nil || l.Attrs().RawFlags&unix.IFF_PROMISC != 0 {
		return putBack, err
	}
	return true, netlink.SetPromiscOn(l)
}

// Detach removes the programs, and ends promiscuous mode.
func (p *Port) Detach() error {
	if err := netlink.SetPromiscOff(rtnl.ByIndex(p.Index)); err != nil && !errors.Is(err, unix.ENODEV) {
		return err
	}
	return tc.Detach(p.attachment)
}
