package rtnl

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/socket"
)

// maxPrefixes is where a list of changed routes turns into "all of them".
const maxPrefixes = 65536

// Changes says what to read from the kernel again. No state is taken from the
// notifications themselves, so losing some costs only time.
type Changes struct {
	// Links may have moved any path. As links and addresses come and go, the kernel removes
	// and revives routes and next hops without a word.
	Links     bool
	AllRoutes bool
	Routes    []netip.Prefix
}

// A Monitor gathers the kernel's notifications.
type Monitor struct {
	socket *os.File
	ready  chan struct{}

	mu      sync.Mutex
	pending Changes
}

// NewMonitor subscribes. Read the kernel's state after this, not before.
func NewMonitor() (*Monitor, error) {
	return subscribe(unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_ROUTE,
		unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF)
}

// NewLinkMonitor is [NewMonitor] for interfaces and their addresses alone.
func NewLinkMonitor() (*Monitor, error) {
	return subscribe(unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
}

func subscribe(to ...uint) (*Monitor, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	m := &Monitor{socket: os.NewFile(uintptr(fd), "netlink socket"), ready: make(chan struct{}, 1)}
	// An overrun is costly: reading the links again waits for whoever is changing routes.
	socket.ExpectBursts(fd)
	var groups uint32
	for _, group := range to {
		groups |= 1 << (group - 1)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to netlink: %w", err), m.Close())
	}
	return m, nil
}

// Run listens until ctx ends.
func (m *Monitor) Run(ctx context.Context) error {
	return socket.Read(ctx, m.socket, 1<<16, func(read socket.Message) error {
		if read.Err != nil && !errors.Is(read.Err, unix.ENOBUFS) {
			return read.Err
		}
		messages, malformed := syscall.ParseNetlinkMessage(read.Data)
		m.mu.Lock()
		if read.Err != nil || malformed != nil {
			m.pending = Changes{Links: true, AllRoutes: true}
		}
		for _, message := range messages {
			m.pending.note(message)
		}
		m.mu.Unlock()
		select {
		case m.ready <- struct{}{}:
		default:
		}
		return nil
	})
}

func (c *Changes) note(m syscall.NetlinkMessage) {
	switch m.Header.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_NEWADDR, unix.RTM_DELADDR:
		c.Links = true
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if !c.AllRoutes && len(c.Routes) < maxPrefixes {
			c.Routes = append(c.Routes, destination(m.Data))
			return
		}
		fallthrough
	default: // a rule, a next-hop object, or a sysctl such as ignore_routes_with_linkdown
		c.AllRoutes = true
		c.Routes = nil
	}
}

func destination(route []byte) netip.Prefix {
	head := nl.DeserializeRtMsg(route)
	addr := netip.IPv4Unspecified()
	if head.Family == unix.AF_INET6 {
		addr = netip.IPv6Unspecified()
	}
	if dst, ok := netip.AddrFromSlice(attributes(route[unix.SizeofRtMsg:])[unix.RTA_DST]); ok {
		addr = dst
	}
	return netip.PrefixFrom(addr, int(head.Dst_len))
}

// Ready fires when there are changes to take.
func (m *Monitor) Ready() <-chan struct{} { return m.ready }

// Take returns the changes since it was last called.
func (m *Monitor) Take() Changes {
	m.mu.Lock()
	defer m.mu.Unlock()
	changes := m.pending
	m.pending = Changes{}
	return changes
}

// Close closes the socket.
func (m *Monitor) Close() error { return m.socket.Close() }
