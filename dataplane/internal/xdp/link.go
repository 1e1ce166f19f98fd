// Package xdp attaches XDP programs to interfaces, where they outlive their process, and tells
// what each interface can do with XDP.
package xdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// A Link is what XDP needs to know of an interface.
type Link struct {
	Index int
	// Kind is the driver of a virtual interface, or [Card].
	Kind         string
	Ethernet, Up bool
	// Paired holds for a veth whose other end is in this namespace too.
	Paired bool
	// Stacked holds if other interfaces receive by way of this one.
	Stacked bool
	// Queued holds if it has a qdisc that does more than keep packets until the driver takes them.
	Queued bool
	Driver Features

	Program Attached
}

// Card is the kind of an interface that is no virtual one.
const Card = "device"

// Attached is the XDP program of an interface.
type Attached struct {
	Mode Mode
	ID   ebpf.ProgramID
	// Ours holds if some Coppice daemon has attached it.
	Ours bool
}

// plainQdiscs are those that the kernel or a distribution sets up unasked, and those that only hold filters.
var plainQdiscs = []string{"noqueue", "noop", "mq", "pfifo_fast", "pfifo", "bfifo", "fq_codel", "fq", "clsact", "ingress"}

// Links returns all interfaces, by index.
func Links() (map[int]*Link, error) {
	all, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	qdiscs, err := netlink.QdiscList(nil)
	if err != nil {
		return nil, fmt.Errorf("list the qdiscs: %w", err)
	}

	links := make(map[int]*Link, len(all))
	for _, l := range all {
		a := l.Attrs()
		links[a.Index] = &Link{
			Index: a.Index, Kind: l.Type(), Ethernet: a.EncapType == "ether", Up: a.RawFlags&unix.IFF_UP != 0,
			Paired: l.Type() == "veth" && a.NetNsID < 0, Program: attachedTo(a),
		}
	}
	for _, l := range all {
		markStacked(links, l)
	}
	for _, q := range qdiscs {
		if l := links[q.Attrs().LinkIndex]; l != nil && !slices.Contains(plainQdiscs, q.Type()) {
			l.Queued = true
		}
	}
	if err := addFeatures(links); err != nil {
		return nil, fmt.Errorf("ask what the drivers can do with XDP: %w", err)
	}
	return links, nil
}

// markStacked marks an interface that has a master, and the one that it is stacked on. A VRF takes no frames.
func markStacked(links map[int]*Link, l netlink.Link) {
	a := l.Attrs()
	if master := links[a.MasterIndex]; master != nil && master.Kind != "vrf" {
		links[a.Index].Stacked = true
	}
	isUpper := slices.Contains([]string{"vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"}, l.Type())
	if lower := links[a.ParentIndex]; lower != nil && isUpper && a.NetNsID < 0 {
		lower.Stacked = true
	}
}

func attachedTo(a *netlink.LinkAttrs) Attached {
	if a.Xdp == nil || a.Xdp.AttachMode == nl.XDP_ATTACHED_NONE {
		return Attached{}
	}
	id := ebpf.ProgramID(a.Xdp.ProgId)
	ours := slices.Contains(rtnl.MarksOf(a.AltNames), markFor(id))
	switch a.Xdp.AttachMode {
	case nl.XDP_ATTACHED_DRV:
		return Attached{Mode: Native, ID: id, Ours: ours}
	case nl.XDP_ATTACHED_SKB:
		return Attached{Mode: Generic, ID: id, Ours: ours}
	default:
		return Attached{Mode: Offloaded, ID: id}
	}
}

// isGone holds for the error of an interface that no longer exists.
func isGone(err error) bool {
	return errors.Is(err, unix.ENODEV) || errors.As(err, new(netlink.LinkNotFoundError))
}
