package socket

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
)

// Unicast carries PIM between routers that are not neighbours. Its sockets are
// raw ones, so that the kernel routes, fragments and reassembles: a Register is
// larger than the packet in it.
type Unicast struct {
	sockets pair
}

// A Datagram is one that a [Unicast] has received.
type Datagram struct {
	inet.Datagram

	Ifindex int // see [Message.Arrival]
}

// NewUnicast opens the sockets. See [BindToVRF] for the index.
func NewUnicast(vrf int) (*Unicast, error) {
	u := &Unicast{}
	for f := range inet.Families {
		if err := u.open(f, vrf); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
			return nil, errors.Join(fmt.Errorf("open a PIM socket: %w", err), u.Close())
		}
	}
	return u, nil
}

func (u *Unicast) open(f inet.Family, vrf int) error {
	fd, err := u.sockets.open(f, unix.SOCK_RAW, unix.IPPROTO_PIM, "PIM socket")
	if err != nil {
		return err
	}
	if err := attachFilter(fd, noMulticast(f)); err != nil {
		return err
	}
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

// noMulticast returns a filter that spares the daemon a second copy of each Join, and a copy of its own.
func noMulticast(f inet.Family) []bpf.Instruction {
	const ipHeader = 1<<32 - 0x100000 // SKF_NET_OFF: an IPv6 socket's data begins after that
	const v4Destination, v6Destination = 16, 24
	destination, firstGroup := uint32(v4Destination), uint32(224)
	if f == inet.IPv6 {
		destination, firstGroup = v6Destination, 0xff
	}
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: ipHeader + destination, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: firstGroup, SkipTrue: 1}, // PIM's groups all begin so
		bpf.RetConstant{Val: maxPacket},
		bpf.RetConstant{},
	}
}

// Send routes a datagram whose source is one of our addresses. It does not block.
func (u *Unicast) Send(d inet.Datagram) error {
	return u.sockets.send(0, d.Src, netip.AddrPortFrom(d.Dst, 0), d.Payload)
}

// Run delivers datagrams until ctx ends.
func (u *Unicast) Run(ctx context.Context, deliver func(Datagram)) error {
	return u.sockets.read(ctx, func(m Message) {
		if d, ok := m.datagram(); ok && !d.Dst.IsMulticast() {
			deliver(d)
		}
	})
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
func (u *Unicast) Close() error { return u.sockets.close() }
