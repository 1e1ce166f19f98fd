package socket

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
)

// Groups keeps the machine in some groups on one interface, so that the kernel reports them
// to a snooping switch. Its socket has no port, and receives nothing. Each interface needs
// its own, since Linux allows a socket only 20 IPv4 groups.
type Groups struct {
	fd int // -1 if the kernel lacks the family
}

// JoinGroups joins groups of one family.
func JoinGroups(ifindex int, f inet.Family, groups []netip.Addr) (*Groups, error) {
	domain := [inet.Families]int{unix.AF_INET, unix.AF_INET6}[f]
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return &Groups{fd: -1}, nil
	}
	if err != nil {
		return nil, fmt.Errorf("open a socket: %w", err)
	}
	for _, group := range groups {
		if f == inet.IPv4 {
			err = unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreqn{Multiaddr: group.As4(), Ifindex: int32(ifindex)})
		} else {
			err = unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(ifindex)})
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("join %v: %w", group, err), unix.Close(fd))
		}
	}
	return &Groups{fd: fd}, nil
}

// Close leaves the groups.
func (g *Groups) Close() error {
	if g.fd < 0 {
		return nil
	}
	return unix.Close(g.fd)
}
