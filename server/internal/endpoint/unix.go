package endpoint

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/manage/transport"
)

// socketMode keeps other users out, since whoever can connect can configure.
const socketMode = 0o660

// NewUnix returns the endpoint of a run directory, which is not yet bound. Whoever binds it
// must hold that directory's lock, which proves that any socket already there is dead.
func NewUnix(runDir string) (*Endpoint, error) {
	name := transport.Socket(runDir)
	if limit := len(unix.RawSockaddrUnix{}.Path); len(name) >= limit {
		return nil, fmt.Errorf("the path %s is too long for a socket, which may have %d octets", name, limit-1)
	}
	var latest *localListener
	socket := newSocket(socketName{"unix", name}, func(ctx context.Context) (net.Listener, error) {
		listener, err := listenUnix(ctx, name)
		if err != nil {
			return nil, err
		}
		latest = listener
		return listener, nil
	})
	socket.isLost = func() bool { return !latest.hasFile() }
	return newEndpoint(socket), nil
}

func listenUnix(ctx context.Context, name string) (*localListener, error) {
	if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := (&net.ListenConfig{Control: restrictMode}).Listen(ctx, "unix", name)
	if err != nil {
		return nil, err
	}
	// The umask may have taken the group's permissions away.
	if err := os.Chmod(name, socketMode); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	file, err := os.Lstat(name)
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	socket, _ := listener.(*net.UnixListener)
	return &localListener{UnixListener: socket, file: file}, nil
}

// restrictMode sets the mode that bind gives the socket's file, so that it is never open
// to others. Setting the umask would affect the whole of a program that embeds the daemon.
func restrictMode(_, _ string, socket syscall.RawConn) error {
	var failure error
	err := socket.Control(func(fd uintptr) { failure = unix.Fchmod(int(fd), socketMode) })
	return errors.Join(err, failure)
}

// A LocalPeer is the remote address of a connection to the Unix socket: the process
// that made it.
type LocalPeer struct {
	PID int32
	UID uint32
}

// Network implements [net.Addr].
func (LocalPeer) Network() string { return "unix" }

func (p LocalPeer) String() string { return fmt.Sprint("pid ", p.PID) }

// A localListener gives each connection a [LocalPeer].
type localListener struct {
	*net.UnixListener

	file fs.FileInfo
}

// hasFile reports whether the socket's name still leads to it.
func (l *localListener) hasFile() bool {
	now, err := os.Lstat(l.Addr().String())
	return err == nil && os.SameFile(now, l.file)
}

// Close leaves the file alone if it is now another socket's.
func (l *localListener) Close() error {
	l.SetUnlinkOnClose(l.hasFile())
	return l.UnixListener.Close()
}

type localConn struct {
	net.Conn

	peer LocalPeer
}

func (c localConn) RemoteAddr() net.Addr { return c.peer }

func (l *localListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptUnix()
	if err != nil {
		return nil, err
	}
	return localConn{Conn: conn, peer: peerOf(conn)}, nil
}

// peerOf returns an invalid user ID if the kernel does not name the peer.
func peerOf(socket *net.UnixConn) LocalPeer {
	peer := LocalPeer{UID: math.MaxUint32}
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if credentials, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				peer = LocalPeer{PID: credentials.Pid, UID: credentials.Uid}
			}
		})
	}
	return peer
}
