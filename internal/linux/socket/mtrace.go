package socket

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/inet"
)

// Mtrace is the UDP sockets of an Mtrace2 responder. They join no group, and hear those that
// [Groups] has joined. Unlike a packet socket, they are behind the machine's firewall.
type Mtrace struct {
	sockets pair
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

func (m *Mtrace) open(f inet.Family, port uint16, vrf int) error {
	fd, err := m.sockets.open(f, unix.SOCK_DGRAM, 0, "Mtrace2 socket")
	if err != nil {
		return err
	}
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

// Send sends by an interface, or by the routes if its index is zero. It does not block.
func (m *Mtrace) Send(ifindex int, from netip.Addr, to netip.AddrPort, payload []byte) error {
	return m.sockets.send(ifindex, from, to, payload)
}

// Run delivers datagrams until ctx ends. It calls deliver from several goroutines.
func (m *Mtrace) Run(ctx context.Context, admit Gate, deliver func(MtraceDatagram)) error {
	return m.sockets.read(ctx, func(message Message) {
		if d := message.udp(); d.To.IsValid() && admit(d.Ifindex, d.From) {
			d.Payload = slices.Clone(message.Data)
			deliver(d)
		}
	})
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
func (m *Mtrace) Close() error { return m.sockets.close() }
