package socket

import (
	"context"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// A Frame is an Ethernet frame to or from a group address.
type Frame struct {
	Ifindex   int
	EtherType uint16
	Peer      [6]byte // where it came from, or where it goes
	Payload   []byte
}

// Frames sends and receives the frames of one EtherType, on all interfaces.
type Frames struct {
	socket    *os.File
	etherType uint16
}

// NewFrames opens the socket.
func NewFrames(etherType uint16) (*Frames, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, int(networkOrder(etherType)))
	if err != nil {
		return nil, fmt.Errorf("open a packet socket (CONFIG_PACKET): %w", err)
	}
	ExpectBursts(fd)
	enlarge(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	expedite(fd)
	return &Frames{os.NewFile(uintptr(fd), "packet socket"), etherType}, nil
}

// Run delivers untagged frames until ctx ends.
func (s *Frames) Run(ctx context.Context, frames chan<- Frame) error {
	return Read(ctx, s.socket, maxPacket, func(m Message) error {
		if link, ok := m.From.(*unix.SockaddrLinklayer); ok && link.Pkttype == unix.PACKET_MULTICAST {
			select {
			case frames <- Frame{link.Ifindex, s.etherType, [6]byte(link.Addr[:]), slices.Clone(m.Data)}:
			case <-ctx.Done():
			}
		}
		return m.Err
	})
}

// Send never waits.
func (s *Frames) Send(f Frame) error {
	to := &unix.SockaddrLinklayer{Ifindex: f.Ifindex, Protocol: networkOrder(s.etherType), Halen: uint8(len(f.Peer))}
	copy(to.Addr[:], f.Peer[:])
	return Control(s.socket, func(fd int) error { return unix.Sendto(fd, f.Payload, 0, to) })
}

// Close closes the socket.
func (s *Frames) Close() error { return s.socket.Close() }
