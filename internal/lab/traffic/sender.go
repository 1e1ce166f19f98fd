// Package traffic sends numbered multicast packets, and counts the lost and the duplicated.
//
// A [Receiver] knows its [Sender], and so also counts what was lost at the end of a stream.
// A [Meter] knows only what arrives, and also understands other streams. Sockets open in the network
// namespace of the calling thread.
package traffic

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/health/meter"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The defaults of a stream.
const (
	Port = 5004
	TTL  = 64
)

// The limits of a stream.
const (
	MaxRate = 100_000
	MaxSize = 65000
)

// MinSize is the smallest payload, which holds just the sequence number. That ends each packet.
const MinSize = 8

// RTPSize is the smallest that also has an RTP header.
const RTPSize = 12 + MinSize

// A Stream is a channel and the pace of its packets.
type Stream struct {
	inet.Channel

	Rate, Size int // packets per second, and octets of payload
	// Bare sends IPv4 without a UDP checksum or an identification, so that only
	// the number at the very end tells one packet from the next.
	Bare bool
	// RTP starts each packet with a header of RFC 3550.
	RTP bool

	Port  uint16
	TTL   uint8
	Count uint64 // the packets after which it ends, or zero
}

// A Sender sends a stream.
type Sender struct {
	Stream

	// Spare, if set, sends each packet too, and is closed with this one.
	Spare *Sender

	original      *Sender // see [Sender.As]
	conn          *net.UDPConn
	sent, refused atomic.Uint64
	refusal       atomic.Pointer[error]
	stop          context.CancelFunc
	done          chan struct{}
}

// NewSender opens a socket for a stream. With no source, it takes the interface's first.
func NewSender(s Stream, via string) (*Sender, error) {
	link, err := findInterface(via)
	if err != nil {
		return nil, fmt.Errorf("send on %q: %w", via, err)
	}
	s.Port = cmp.Or(s.Port, Port)
	s.TTL = cmp.Or(s.TTL, TTL)
	s.Source = cmp.Or(s.Source, firstAddr(link, s.Group))
	if !s.Source.IsValid() || s.Source.Is4() != s.Group.Is4() {
		return nil, fmt.Errorf("sending to %v on %s needs an %v address that can be routed", s.Group, via, inet.FamilyOf(s.Group))
	}
	conn, err := bindOn(link, s.Source)
	if err != nil {
		return nil, err
	}
	ttl := int(s.TTL)
	if s.Group.Is4() {
		c := ipv4.NewPacketConn(conn)
		err = errors.Join(c.SetMulticastInterface(link), c.SetMulticastTTL(ttl), setOption(conn, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT))
		if s.Bare {
			err = errors.Join(err, setOption(conn, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1), setOption(conn, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO))
		}
	} else {
		c := ipv6.NewPacketConn(conn)
		err = errors.Join(c.SetMulticastInterface(link), c.SetMulticastHopLimit(ttl))
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &Sender{Stream: s, conn: conn}, nil
}

// bindOn binds to the interface first, since the address of one in a VRF is not found otherwise.
func bindOn(link *net.Interface, source netip.Addr) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: socket.Preparing(func(fd int) error { return unix.BindToDevice(fd, link.Name) })}
	conn, err := config.ListenPacket(context.Background(), "udp", netip.AddrPortFrom(source, 0).String())
	udp, _ := conn.(*net.UDPConn)
	return udp, err
}

func firstAddr(link *net.Interface, group netip.Addr) netip.Addr {
	addrs, _ := link.Addrs()
	for _, a := range addrs {
		if p, _ := netip.ParsePrefix(a.String()); inet.IsRoutableSource(p.Addr()) && p.Addr().Is4() == group.Is4() {
			return p.Addr()
		}
	}
	return netip.Addr{}
}

func setOption(conn *net.UDPConn, level, option, value int) error {
	return socket.Control(conn, func(fd int) error { return unix.SetsockoptInt(fd, level, option, value) })
}

// Start sends at the stream's rate until [Sender.Close]. The context that it returns ends
// when the stream does.
func (s *Sender) Start(ctx context.Context) context.Context {
	ctx, s.stop = context.WithCancel(ctx)
	s.done = make(chan struct{})
	go func() {
		defer close(s.done)
		defer s.stop()
		start := time.Now()
		before := s.Sent()
		last := cmp.Or(s.Count, math.MaxUint64)
		tick := time.Tick(max(time.Millisecond, time.Second/time.Duration(s.Rate)))
		for s.Sent() < last {
			select {
			case <-ctx.Done():
				return
			case <-tick:
			}
			// After a stall, catch up gently: one burst would overrun the kernel's queues.
			const burst = 64
			due := before + uint64(time.Since(start).Seconds()*float64(s.Rate))
			s.Send(int(min(min(due, last)-s.Sent(), burst+uint64(s.Rate)/500)))
		}
	}()
	return ctx
}

// Send sends some packets at once. One that the link refuses is lost like any other.
func (s *Sender) Send(count int) {
	payload := make([]byte, max(s.Size, MinSize))
	copy(payload[:len(payload)-MinSize], meter.TestMark)
	for range count {
		binary.BigEndian.PutUint64(payload[len(payload)-MinSize:], s.Sent())
		if s.RTP {
			s.putRTPHeader(payload)
		}
		for leg := s; leg != nil; leg = leg.Spare {
			if _, err := leg.conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(leg.Group, leg.Port)); err != nil {
				s.refused.Add(1)
				s.refusal.Store(&err)
			}
		}
		s.sent.Add(1)
	}
}

func (s *Sender) putRTPHeader(payload []byte) {
	const version2, dynamicType, clockRate, ssrc = 0x80, 96, 90_000, 0x636f7070
	payload[0], payload[1] = version2, dynamicType
	binary.BigEndian.PutUint16(payload[2:], uint16(s.Sent()))
	binary.BigEndian.PutUint32(payload[4:], uint32(s.Sent()*clockRate/uint64(s.Rate)))
	binary.BigEndian.PutUint32(payload[8:], ssrc)
}

// Sent returns the number of packets so far.
func (s *Sender) Sent() uint64 { return cmp.Or(s.original, s).sent.Load() }

// As returns the stream as it is after a translation, to be joined. It cannot send.
func (s *Sender) As(c inet.Channel, port uint16) *Sender {
	translated := &Sender{Stream: s.Stream, original: s}
	translated.Channel, translated.Port = c, port
	return translated
}

// Refused returns how many packets the kernel refused to send, and its last error.
func (s *Sender) Refused() (uint64, error) {
	return s.refused.Load(), *cmp.Or(s.refusal.Load(), new(error))
}

// Close stops the stream.
func (s *Sender) Close() error {
	if s.stop != nil {
		s.stop()
		<-s.done
	}
	if s.Spare != nil {
		return errors.Join(s.conn.Close(), s.Spare.Close())
	}
	return s.conn.Close()
}
