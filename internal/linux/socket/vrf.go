package socket

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// BindToVRF keeps a socket to the interfaces and routes of the VRF device that has an index.
// Zero stands for the default instance, and does nothing.
func BindToVRF(fd, index int) error {
	if index == 0 {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index)
}

// Arrival returns the interface that a message came by, and the address that it was sent to.
// Its socket needs IP_PKTINFO or IPV6_RECVPKTINFO. In a VRF the interface may be the VRF device.
//
// A socket that is bound to no VRF may get the packets of all, as the sysctls raw_l3mdev_accept
// and udp_l3mdev_accept have it. The interface tells them apart.
func (m Message) Arrival() (ifindex int, to netip.Addr) {
	messages, _ := unix.ParseSocketControlMessage(m.Control)
	for _, c := range messages {
		level, kind := c.Header.Level, c.Header.Type
		if level == unix.IPPROTO_IP && kind == unix.IP_PKTINFO && len(c.Data) >= unix.SizeofInet4Pktinfo {
			return int(binary.NativeEndian.Uint32(c.Data)), netip.AddrFrom4([4]byte(c.Data[8:]))
		}
		if level == unix.IPPROTO_IPV6 && kind == unix.IPV6_PKTINFO && len(c.Data) >= unix.SizeofInet6Pktinfo {
			return int(binary.NativeEndian.Uint32(c.Data[16:])), netip.AddrFrom16([16]byte(c.Data))
		}
	}
	return 0, netip.Addr{}
}
