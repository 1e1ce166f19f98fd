package socket

import (
	"encoding/binary"
	"fmt"

	"golang.org/x/sys/unix"
)

// An Injector sends whole Ethernet frames on any interface, and receives nothing.
type Injector struct {
	fd int
}

// NewInjector opens the socket.
func NewInjector() (*Injector, error) {
	fd, _, err := openForSending(unix.AF_PACKET, unix.SOCK_RAW, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket (CONFIG_PACKET): %w", err)
	}
	return &Injector{fd}, nil
}

// Send takes a frame that has at least its header. It never waits.
func (s *Injector) Send(ifindex int, frame []byte) error {
	const etherType = 12
	return unix.Sendto(s.fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: binary.NativeEndian.Uint16(frame[etherType:])})
}

// Close closes the socket.
func (s *Injector) Close() error { return unix.Close(s.fd) }
