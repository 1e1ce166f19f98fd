// Package socket sends and receives the packets of the control protocols.
package socket

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"sync"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/coppice-net/coppice/internal/linux/prompt"
	"github.com/coppice-net/coppice/protocols/inet"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

// bufferSize holds the Joins or the reports for a few hundred thousand channels.
const bufferSize = 32 << 20

// A Sender sends whole IP packets. They pass through the kernel's output path,
// which adds whatever header the link needs, and gives this machine's own
// listeners their copy of all but PIM's. It is safe for concurrent use.
type Sender struct {
	raw       [inet.Families]int // -1 if the kernel lacks the family
	icmp      int
	frames    int // for IPv4 with no source address, which a raw socket would fill in
	cookies   Cookies
	icmpLimit *rate.Limiter // RFC 4443 §2.4 (f)

	mu       sync.Mutex          // held from setting a raw socket's option until it has sent
	unlooped [inet.Families]bool // whether a raw socket keeps its multicast from this machine
}

// Cookies are the numbers by which eBPF knows a sender's sockets: the raw ones, and then that for frames.
type Cookies [inet.Families + 1]uint64

// NewSender opens the sockets.
func NewSender() (*Sender, error) {
	s := &Sender{raw: [...]int{-1, -1}, icmp: -1, frames: -1, icmpLimit: rate.NewLimiter(10, 10)}
	if err := s.open(); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, errors.Join(fmt.Errorf("open a raw socket: %w", err), s.Close())
	}
	return s, nil
}

func (s *Sender) open() (err error) {
	s.frames, s.cookies[inet.Families], err = openForSending(unix.AF_PACKET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	for f, domain := range [inet.Families]int{unix.AF_INET, unix.AF_INET6} {
		s.raw[f], s.cookies[f], err = openForSending(domain, unix.SOCK_RAW, unix.IPPROTO_RAW)
		if err != nil {
			return err
		}
	}
	s.icmp, err = unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_ICMPV6)
	if err != nil {
		return err
	}
	var blockAll unix.ICMPv6Filter
	for n := range blockAll.Data {
		blockAll.Data[n] = 1<<32 - 1
	}
	return unix.SetsockoptICMPv6Filter(s.icmp, unix.SOL_ICMPV6, unix.ICMPV6_FILTER, &blockAll)
}

// openForSending returns the largest cookie for a socket that it cannot open, since none has that.
func openForSending(domain, kind, protocol int) (fd int, cookie uint64, err error) {
	fd, err = unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, math.MaxUint64, err
	}
	enlarge(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	expedite(fd)
	cookie, err = unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_COOKIE)
	return fd, cookie, err
}

// enlarge sets a buffer's size. Without the privilege to force it, the system's limit applies.
func enlarge(fd, forced, limited int) {
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, bufferSize); err != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, bufferSize)
	}
}

// expedite sends ahead of the data, so that a neighbour on a full link does not time out.
func expedite(fd int) {
	const control = 7 // TC_PRIO_CONTROL
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, control)
}

// Cookies returns those of the sockets.
func (s *Sender) Cookies() Cookies { return s.cookies }

// Send sends a packet on an interface. It does not block.
func (s *Sender) Send(ifindex int, to netip.Addr, packet []byte) error {
	if to.Is4() && to.IsMulticast() && sender(packet).IsUnspecified() {
		group := to.As4()
		mac := [8]byte{0x01, 0x00, 0x5e, group[1] & 0x7f, group[2], group[3]} // RFC 1112 §6.4
		link := unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(ifindex), Protocol: networkOrder(unix.ETH_P_IP), Halen: 6, Addr: mac}
		return prompt.Send(s.frames, packet, nil, &link)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.setLoop(to); err != nil {
		return err
	}
	if to.Is4() {
		via := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(ifindex)})
		return prompt.Send(s.raw[inet.IPv4], packet, via, &unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.As4()})
	}
	via := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(ifindex)})
	return prompt.Send(s.raw[inet.IPv6], packet, via, &unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.As16()})
}

// setLoop spares a Join the time that our own copy would take. Linux has no such option for one packet.
func (s *Sender) setLoop(to netip.Addr) error {
	f := inet.FamilyOf(to)
	unlooped := to == pimwire.AllRouters(f)
	if unlooped == s.unlooped[f] {
		return nil
	}
	loop := option{unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP, 1}
	if f == inet.IPv6 {
		loop = option{unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 1}
	}
	if unlooped {
		loop.value = 0
	}
	if err := setOptions(s.raw[f], loop); err != nil {
		return err
	}
	s.unlooped[f] = unlooped
	return nil
}

// SendICMPv6Error routes an error message, at a limited rate and on a best
// effort. The kernel picks the source and fills in the checksum. The index is that of
// the VRF device whose routes it is to take, or zero.
func (s *Sender) SendICMPv6Error(vrf int, to netip.Addr, message []byte) {
	if s.icmpLimit.Allow() {
		via := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(vrf)})
		_ = unix.Sendmsg(s.icmp, message, via, &unix.SockaddrInet6{Addr: to.As16()}, 0)
	}
}

// Close closes the sockets.
func (s *Sender) Close() error {
	var errs []error
	for _, fd := range append(s.raw[:], s.icmp, s.frames) {
		if fd >= 0 {
			errs = append(errs, unix.Close(fd))
		}
	}
	return errors.Join(errs...)
}
