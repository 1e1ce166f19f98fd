package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/coppice-net/coppice/internal/manage/transport"
)

const maxConnections = 1024

// An endpoint is a socket and the server behind it.
type endpoint struct {
	listener net.Listener
	server   *grpc.Server
}

func newEndpoint(listener net.Listener, options ...grpc.ServerOption) endpoint {
	return endpoint{netutil.LimitListener(listener, maxConnections), grpc.NewServer(append(options,
		grpc.MaxRecvMsgSize(maxRequest),
		grpc.MaxHeaderListSize(16<<10),
		grpc.MaxConcurrentStreams(2*maxSubscriptions),
		grpc.ConnectionTimeout(20*time.Second),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 5 * time.Minute}),
	)...)}
}

func (e endpoint) serve(ctx context.Context, s *service) error {
	e.server.RegisterService(s.guarded(), s)
	defer context.AfterFunc(ctx, e.server.Stop)()
	if err := e.server.Serve(e.listener); ctx.Err() == nil {
		return err
	}
	return nil
}

// listenUnix needs the run directory's lock, which proves any old socket dead.
func listenUnix(ctx context.Context, runDir string) (endpoint, error) {
	name := transport.Socket(runDir)
	if limit := len(unix.RawSockaddrUnix{}.Path); len(name) >= limit {
		return endpoint{}, fmt.Errorf("the path %s is too long for a socket, which may have %d octets", name, limit-1)
	}
	if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return endpoint{}, err
	}
	// Whoever can connect can configure, so the socket is never open to others.
	old := unix.Umask(0o117)
	defer unix.Umask(old)
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", name)
	if err != nil {
		return endpoint{}, err
	}
	return newEndpoint(localListener{listener}), nil
}

// A localListener gives each connection the address of the process behind it.
type localListener struct{ net.Listener }

type localConn struct {
	net.Conn

	peer localPeer
}

type localPeer unix.Ucred

func (localPeer) Network() string        { return "unix" }
func (p localPeer) String() string       { return fmt.Sprint("pid ", p.Pid) }
func (c localConn) RemoteAddr() net.Addr { return c.peer }

func (l localListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, err
	}
	c := localConn{conn, localPeer{Uid: math.MaxUint32}} // nobody, if the kernel will not say
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				c.peer = localPeer(*peer)
			}
		})
	}
	return c, nil
}

// lock keeps a second daemon out of a directory, until the file is closed.
func lock(dir, name string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("another daemon is using %s: %w", dir, err), file.Close())
	}
	return file, nil
}
