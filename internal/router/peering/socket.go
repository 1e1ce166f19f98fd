package peering

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/protocols/msdp"
)

const (
	// socketBuffer bounds the kernel's memory for each direction. Linux doubles it.
	socketBuffer = 128 << 10
	// networkControl is the type of service of routing protocols: class selector 6.
	networkControl = 0xc0
)

// A Device is the index of the VRF device to which the sockets are bound.
type Device int

// The values that are no index.
const (
	DefaultInstance Device = 0
	NoDevice        Device = -1 // a VRF that lacks its device has no sessions
)

// socketOptions are those of all the sockets.
type socketOptions struct {
	device Device
	port   uint16
}

func (o socketOptions) dial(ctx context.Context, c msdp.Connection, to netip.Addr) (net.Conn, error) {
	dialer := net.Dialer{
		LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(c.Local, 0)),
		KeepAlive: -1, // MSDP has its own
		Control:   socket.Preparing(func(fd int) error { return errors.Join(o.set(fd), setPassword(fd, to, c.Password)) }),
	}
	dialer.SetMultipathTCP(false) // it has no MD5
	return dialer.DialContext(ctx, "tcp4", netip.AddrPortFrom(to, o.port).String())
}

// listen does not block. Its connections inherit its options and their peers' passwords.
func (o socketOptions) listen(local netip.Addr, callers map[netip.Addr]caller) (net.Listener, error) {
	config := net.ListenConfig{KeepAlive: -1, Control: socket.Preparing(func(fd int) error {
		errs := []error{o.set(fd)}
		for addr, c := range callers {
			errs = append(errs, setPassword(fd, addr, c.password))
		}
		return errors.Join(errs...)
	})}
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), "tcp4", netip.AddrPortFrom(local, o.port).String())
}

func (o socketOptions) set(fd int) error {
	if o.device == NoDevice {
		return errors.New("the VRF has no device")
	}
	return errors.Join(
		socket.BindToVRF(fd, int(o.device)),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, networkControl),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer),
	)
}

// setPassword has the kernel sign and verify each segment (RFC 2385). It does nothing for an empty one.
func setPassword(fd int, peer netip.Addr, password msdp.Password) error {
	if password == "" {
		return nil
	}
	var signature unix.TCPMD5Sig
	signature.Addr.Family = unix.AF_INET
	const portLen = 2 // which comes before the address in a sockaddr_in
	copy(signature.Addr.Data[portLen:], peer.AsSlice())
	signature.Keylen = uint16(copy(signature.Key[:], password))
	if err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &signature); err != nil {
		return fmt.Errorf("set the key for TCP MD5: %w", err)
	}
	return nil
}

// plainly says what went wrong, without the ports that would make each failure look new.
func plainly(err error) error {
	switch {
	case errors.Is(err, io.EOF):
		return errors.New("the peer closed the connection")
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return errors.New("this router does not have the local address")
	case errors.Is(err, unix.EADDRINUSE):
		return errors.New("another program listens on MSDP's port")
	case errors.Is(err, os.ErrPermission):
		return errors.New("the kernel forbids the connection; listening needs CAP_NET_BIND_SERVICE")
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return failure.Err
	}
	return err
}
