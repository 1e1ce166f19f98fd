package xdp

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/socket"
)

// A Change says that [Links] may now return something else.
type Change struct {
	// Index is that of the interface concerned. It is zero if that is not known.
	Index int
	// Down says that the interface is down or gone, and Refuses that its driver takes no frames from native XDP.
	Down, Refuses bool
}

// A Watcher hears the kernel's notifications. They come sooner than an answer to [Links], which may
// have to wait for whoever is making the change.
type Watcher struct {
	links   *os.File
	drivers *os.File // nil before Linux 6.3
}

// NewWatcher subscribes.
func NewWatcher() (*Watcher, error) {
	family, err := findNetdevFamily()
	if err != nil {
		return nil, err
	}
	w := &Watcher{}
	w.links, err = subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_TC)
	if family == nil || err != nil {
		return w, err
	}
	for _, group := range family.Groups {
		if group.Name == netdevGroup {
			w.drivers, err = subscribe(unix.NETLINK_GENERIC, int(group.ID))
		}
	}
	if err != nil {
		return nil, errors.Join(err, w.links.Close())
	}
	return w, nil
}

func subscribe(protocol int, groups ...int) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	socket.ExpectBursts(fd)
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	for _, group := range groups {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to netlink: %w", err), unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink socket"), nil
}

// Run reports changes until ctx ends, from several goroutines. It then closes the sockets.
func (w *Watcher) Run(ctx context.Context, report func(Change)) error {
	var tasks errgroup.Group
	tasks.Go(func() error { return listen(ctx, w.links, parseLinkChange, report) })
	if w.drivers != nil {
		tasks.Go(func() error { return listen(ctx, w.drivers, parseDriverChange, report) })
	}
	return tasks.Wait()
}

// A parser reports whether a notification matters.
type parser func(syscall.NetlinkMessage) (c Change, matters bool)

func listen(ctx context.Context, from *os.File, parse parser, report func(Change)) error {
	err := socket.Read(ctx, from, 1<<16, func(read socket.Message) error {
		if errors.Is(read.Err, unix.ENOBUFS) { // some were lost
			report(Change{})
			return nil
		}
		messages, _ := syscall.ParseNetlinkMessage(read.Data)
		for _, m := range messages {
			if c, matters := parse(m); matters {
				report(c)
			}
		}
		return read.Err
	})
	return errors.Join(err, from.Close())
}

func parseLinkChange(m syscall.NetlinkMessage) (c Change, matters bool) {
	switch m.Header.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		head := nl.DeserializeIfInfomsg(m.Data)
		return Change{Index: int(head.Index), Down: head.Flags&unix.IFF_UP == 0}, true
	case unix.RTM_NEWQDISC, unix.RTM_DELQDISC: // each reservation has a qdisc too, but below the root
		head := nl.DeserializeTcMsg(m.Data)
		return Change{Index: int(head.Ifindex)}, head.Parent == netlink.HANDLE_ROOT
	default:
		return Change{}, false
	}
}

func parseDriverChange(m syscall.NetlinkMessage) (c Change, matters bool) {
	index, features := parseDevice(m.Data)
	return Change{Index: index, Refuses: !features.TakesFrames()}, true
}
