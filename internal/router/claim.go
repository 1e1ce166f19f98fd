package router

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/shared/logging"
)

// claimAddress is an abstract socket, of which each network namespace has its own.
var claimAddress = &net.UnixAddr{Net: "unix", Name: "@coppice/router"}

// A claim keeps a second router out of the network namespace, where both would forward every packet.
type claim struct {
	listener *net.UnixListener // nil if some stranger has the address
}

// claimNamespace fails if another router has a claim, and names that.
func claimNamespace(runDir string, log *logging.Log) (claim, error) {
	listener, err := net.ListenUnix(claimAddress.Net, claimAddress)
	if err == nil {
		go answerRivals(listener, runDir)
		return claim{listener}, nil
	}
	if rival, found := findRival(); found {
		return claim{}, fmt.Errorf("another daemon routes in this network namespace: %s", rival)
	}
	// Any user could take the address, so that must not stop the router.
	warn(log, "cannot guard against a second daemon in this network namespace", logging.Because(err))
	return claim{}, nil
}

func answerRivals(listener *net.UnixListener, runDir string) {
	for {
		conn, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // for want of descriptors
			time.Sleep(time.Second)
			continue
		}
		_, _ = io.WriteString(conn, runDir) // the socket's buffer has room for a path
		_ = conn.Close()
	}
}

// findRival describes the holder of the address, if that is root or our own user.
func findRival() (description string, found bool) {
	conn, err := net.DialUnix(claimAddress.Net, nil, claimAddress)
	if err != nil {
		return "", false
	}
	defer conn.Close()
	var holder *unix.Ucred
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { holder, _ = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	}
	if holder == nil || holder.Uid != 0 && int(holder.Uid) != os.Geteuid() {
		return "", false
	}
	_ = conn.SetReadDeadline(time.Now().Add(time.Second))
	runDir, _ := io.ReadAll(io.LimitReader(conn, unix.PathMax)) // one that is stopped says nothing
	return fmt.Sprintf("process %d, with the run directory %q", holder.Pid, runDir), true
}

// Close gives the claim up.
func (c claim) Close() error {
	if c.listener == nil {
		return nil
	}
	return c.listener.Close()
}
