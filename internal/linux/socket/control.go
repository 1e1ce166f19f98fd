package socket

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// Control runs a function on a socket's descriptor. It does not wait for the socket to be ready.
func Control(socket syscall.Conn, use func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, use)
}

// Preparing returns a Control function for [net.Dialer] and [net.ListenConfig], which runs before the socket is bound.
func Preparing(prepare func(fd int) error) func(network, address string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error { return control(raw, prepare) }
}

func control(raw syscall.RawConn, use func(fd int) error) error {
	var refusal error
	err := raw.Control(func(fd uintptr) { refusal = use(int(fd)) })
	return errors.Join(err, refusal)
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
