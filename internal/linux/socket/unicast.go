package socket

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
)

// Unicast carries PIM between routers that are not neighbours. Its sockets are
// raw ones, so that the kernel routes, fragments and reassembles: a Register is
// larger than the packet in it.
type Unicast struct {
	sockets [inet.Families]*os.File // nil if the kernel lacks the family
}

// A Datagram is one that a [Unicast] has received.
type Datagram struct {
	inet.Datagram

	Ifindex int // see [Message.Arrival]
}

// NewUnicast opens the sockets. See [BindToVRF] for the index.
func NewUnicast(vrf int) (*Unicast, error) {
	u := &Unicast{}
	for f, domain := range [inet.Families]int{unix.AF_INET, unix.AF_INET6} {
		fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_PIM)
		if errors.Is(err, unix.EAFNOSUPPORT) {
			continue
		}
		if err == nil {
			u.sockets[f] = os.NewFile(uintptr(fd), "PIM socket")
			err = prepareUnicast(fd, inet.Family(f), vrf)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("open a PIM socket: %w", err), u.Close())
		}
	}
	return u, nil
}

func prepareUnicast(fd int, f inet.Family, vrf int) error {
	ExpectBursts(fd)
	enlarge(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	if f == inet.IPv6 {
		return errors.Join(BindToVRF(fd, vrf), unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1))
	}
	return errors.Join(
		BindToVRF(fd, vrf),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT),
	)
}

// Send routes a datagram whose source is one of our addresses. It does not block.
func (u *Unicast) Send(d inet.Datagram) error {
	conn, err := u.sockets[d.Family()].SyscallConn()
	if err != nil {
		return err
	}
	var from []byte
	var to unix.Sockaddr
	if d.Dst.Is4() {
		from = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: d.Src.As4()})
		to = &unix.SockaddrInet4{Addr: d.Dst.As4()}
	} else {
		from = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: d.Src.As16()})
		to = &unix.SockaddrInet6{Addr: d.Dst.As16()}
	}
	var refusal error
	err = conn.Control(func(fd uintptr) { refusal = unix.Sendmsg(int(fd), d.Payload, from, to, 0) })
	return errors.Join(err, refusal)
}

// Run delivers datagrams until ctx ends.
func (u *Unicast) Run(ctx context.Context, deliver func(Datagram)) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, socket := range u.sockets {
		if socket == nil {
			continue
		}
		tasks.Go(func() error {
			// A read fails only to report an ICMP error for something that we sent.
			return Read(ctx, socket, maxPacket, func(m Message) error {
				d, ok := m.datagram()
				if ok && !d.Dst.IsMulticast() {
					deliver(d)
				}
				return nil
			})
		})
	}
	return tasks.Wait()
}

// datagram rebuilds the header that an IPv6 socket leaves out.
func (m Message) datagram() (Datagram, bool) {
	ifindex, to := m.Arrival()
	from, ipv6 := m.From.(*unix.SockaddrInet6)
	if !ipv6 {
		d, err := inet.Parse(slices.Clone(m.Data))
		return Datagram{d, ifindex}, err == nil
	}
	d := inet.Datagram{Src: netip.AddrFrom16(from.Addr), Dst: to, Protocol: inet.PIM, Payload: slices.Clone(m.Data)}
	return Datagram{d, ifindex}, to.IsValid()
}

// Close closes the sockets.
func (u *Unicast) Close() error {
	var errs []error
	for _, socket := range u.sockets {
		if socket != nil {
			errs = append(errs, socket.Close())
		}
	}
	return errors.Join(errs...)
}
