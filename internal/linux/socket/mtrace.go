package socket

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
)

// Mtrace is the UDP sockets of an Mtrace2 responder. They join no group, and hear those that
// [Groups] has joined. Unlike a packet socket, they are behind the machine's firewall.
type Mtrace struct {
	sockets [inet.Families]*os.File // nil if the kernel lacks the family
}

// An MtraceDatagram is a UDP payload as it was received.
type MtraceDatagram struct {
	Ifindex  int
	From, To netip.Addr
	TTL      uint8
	Payload  []byte
}

// NewMtrace opens a port. See [BindToVRF] for the index.
func NewMtrace(port uint16, vrf int) (*Mtrace, error) {
	m := &Mtrace{}
	for f := range inet.Families {
		if err := m.open(f, port, vrf); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
			return nil, errors.Join(fmt.Errorf("open UDP port %d for %v: %w", port, f, err), m.Close())
		}
	}
	return m, nil
}

type option struct{ level, name, value int }

func setOptions(fd int, options ...option) error {
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return err
		}
	}
	return nil
}

func (m *Mtrace) open(f inet.Family, port uint16, vrf int) error {
	fd, err := unix.Socket([inet.Families]int{unix.AF_INET, unix.AF_INET6}[f], unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	m.sockets[f] = os.NewFile(uintptr(fd), "Mtrace2 socket")
	expedite(fd)
	options := [inet.Families][]option{
		{{unix.IPPROTO_IP, unix.IP_PKTINFO, 1}, {unix.IPPROTO_IP, unix.IP_RECVTTL, 1}, {unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP, 0}},
		{
			{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1}, {unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1},
			{unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0}, {unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1},
		},
	}[f]
	// Without this, a socket in no VRF would keep the port from those in one.
	options = append(options, option{unix.SOL_SOCKET, unix.SO_REUSEADDR, 1})
	if err := errors.Join(setOptions(fd, options...), PrepareForMtrace(fd, f, vrf)); err != nil {
		return err
	}
	return unix.Bind(fd, sockaddr(netip.AddrPortFrom(f.Zero(), port)))
}

// PrepareForMtrace binds a UDP socket to a VRF, as [BindToVRF] does. It has the socket send
// with the largest TTL, and never in fragments (RFC 8487 §3, §4.2.1).
func PrepareForMtrace(fd int, f inet.Family, vrf int) error {
	const ttl = 255
	if err := BindToVRF(fd, vrf); err != nil {
		return fmt.Errorf("bind to the VRF: %w", err)
	}
	if f == inet.IPv4 {
		return setOptions(fd, option{unix.IPPROTO_IP, unix.IP_TTL, ttl}, option{unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, ttl},
			option{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO})
	}
	return setOptions(fd, option{unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, ttl}, option{unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, ttl})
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

// Send sends by an interface, or by the routes if its index is zero. It does not block.
func (m *Mtrace) Send(ifindex int, from netip.Addr, to netip.AddrPort, payload []byte) error {
	f := inet.FamilyOf(to.Addr())
	conn, err := m.sockets[f].SyscallConn()
	if err != nil {
		return err
	}
	var refusal error
	err = conn.Control(func(fd uintptr) { refusal = unix.Sendmsg(int(fd), payload, Via(f, ifindex, from), sockaddr(to), 0) })
	return errors.Join(err, refusal)
}

// Run delivers datagrams until ctx ends. It calls deliver from several goroutines.
func (m *Mtrace) Run(ctx context.Context, admit Gate, deliver func(MtraceDatagram)) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, socket := range m.sockets {
		if socket == nil {
			continue
		}
		tasks.Go(func() error {
			return Read(ctx, socket, maxPacket, func(message Message) error {
				if d := message.udp(); d.To.IsValid() && admit(d.Ifindex, d.From) {
					d.Payload = slices.Clone(message.Data)
					deliver(d)
				}
				return nil
			})
		})
	}
	return tasks.Wait()
}

// udp returns what the kernel says of a datagram. It is zero if the read failed.
func (m Message) udp() (d MtraceDatagram) {
	switch from := m.From.(type) {
	case *unix.SockaddrInet4:
		d.From = netip.AddrFrom4(from.Addr)
	case *unix.SockaddrInet6:
		d.From = netip.AddrFrom16(from.Addr)
	default:
		return d
	}
	d.Ifindex, d.To = m.Arrival()
	controls, _ := unix.ParseSocketControlMessage(m.Control)
	for _, c := range controls {
		level, kind := c.Header.Level, c.Header.Type
		if level == unix.IPPROTO_IP && kind == unix.IP_TTL || level == unix.IPPROTO_IPV6 && kind == unix.IPV6_HOPLIMIT {
			d.TTL = uint8(binary.NativeEndian.Uint32(c.Data))
		}
	}
	return d
}

// Close closes the sockets.
func (m *Mtrace) Close() error {
	var errs []error
	for _, socket := range m.sockets {
		if socket != nil {
			errs = append(errs, socket.Close())
		}
	}
	return errors.Join(errs...)
}
