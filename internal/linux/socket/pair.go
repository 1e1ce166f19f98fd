package socket

import (
	"context"
	"errors"
	"net/netip"
	"os"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A pair is an IP socket for each address family. One is nil if the kernel lacks its family.
type pair [inet.Families]*os.File

// open returns the descriptor of a new socket that does not block.
func (p *pair) open(f inet.Family, kind, protocol int, name string) (fd int, err error) {
	domain := [inet.Families]int{unix.AF_INET, unix.AF_INET6}[f]
	fd, err = unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err == nil {
		p[f] = os.NewFile(uintptr(fd), name)
	}
	return fd, err
}

// send sends by an interface, or by the routes if its index is zero.
func (p *pair) send(ifindex int, from netip.Addr, to netip.AddrPort, payload []byte) error {
	f := inet.FamilyOf(to.Addr())
	return Control(p[f], func(fd int) error { return unix.Sendmsg(fd, payload, Via(f, ifindex, from), sockaddr(to), 0) })
}

// read hands over each socket's messages, on a goroutine for each, until ctx ends.
func (p *pair) read(ctx context.Context, handle func(Message)) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, socket := range p {
		if socket == nil {
			continue
		}
		tasks.Go(func() error {
			// A read fails only to report an ICMP error for something that we sent.
			return Read(ctx, socket, maxPacket, func(m Message) error {
				handle(m)
				return nil
			})
		})
	}
	return tasks.Wait()
}

func (p *pair) close() error {
	var errs []error
	for _, socket := range p {
		if socket != nil {
			errs = append(errs, socket.Close())
		}
	}
	return errors.Join(errs...)
}

func sockaddr(a netip.AddrPort) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
}

// Via returns the control message that sends by an interface and from an address. Either may be zero.
func Via(f inet.Family, ifindex int, from netip.Addr) []byte {
	if !from.IsValid() {
		from = f.Zero()
	}
	if f == inet.IPv4 {
		return unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(ifindex), Spec_dst: from.As4()})
	}
	return unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(ifindex), Addr: from.As16()})
}
