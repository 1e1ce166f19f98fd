package socket

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/prompt"
)

// A Message is the result of one read.
type Message struct {
	Data, Control []byte
	From          unix.Sockaddr
	Err           error
}

// ExpectBursts gives a socket a large receive buffer.
func ExpectBursts(fd int) { enlarge(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF) }

// buffers are lent only while a socket has something to read, since each VRF has sockets of its own.
var buffers = sync.Pool{New: func() any { return new([maxPacket]byte) }}

// Read hands each message of a non-blocking socket to handle, until that returns
// an error or ctx ends. The size may be up to 64 KiB. The buffers are reused.
func Read(ctx context.Context, socket *os.File, size int, handle func(Message) error) error {
	const options = 128 // room for a few
	control := make([]byte, options)
	return readEach(ctx, socket, func(fd int, buffer []byte) error {
		n, controlLen, _, from, err := unix.Recvmsg(fd, buffer[:size], control, 0)
		if errors.Is(err, unix.EAGAIN) {
			return errDrained
		}
		return handle(Message{Data: buffer[:max(n, 0)], Control: control[:controlLen], From: from, Err: err})
	})
}

// errDrained says that a socket has no more to read for now.
var errDrained = errors.New("the socket is empty")

// readEach calls readOne whenever a socket may have a message, until that fails or ctx ends.
func readEach(ctx context.Context, socket *os.File, readOne func(fd int, buffer []byte) error) error {
	conn, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = socket.SetReadDeadline(time.Now()) })()
	var failure error
	err = conn.Read(func(fd uintptr) (done bool) {
		borrowed, _ := buffers.Get().(*[maxPacket]byte)
		defer buffers.Put(borrowed)
		const burst = 4
		for count := 0; failure == nil && ctx.Err() == nil; count++ {
			if count == burst { // it may be a flood, which must not keep the thread to itself
				prompt.WakeMonitor()
			}
			err := readOne(int(fd), borrowed[:])
			if errors.Is(err, errDrained) {
				return false
			}
			failure = err
		}
		return true
	})
	err = errors.Join(err, failure)
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("read the %s: %w", socket.Name(), err)
	}
	return nil
}
