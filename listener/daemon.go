package listener

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/coppice-net/coppice/internal/shared/enrol"
)

const (
	redialInterval = time.Second
	// patience is how long a stuck daemon may hold up a call.
	patience = 5 * time.Second
)

// A daemon is the connection of one listener, made again whenever it is lost.
type daemon struct {
	namespace uint64
	stop      context.CancelFunc
	stopped   chan struct{}
	answered  chan struct{} // or the connection was lost

	mu      sync.Mutex
	conn    net.Conn // nil between connections
	request enrol.Request
	problem error
}

// enrolWith makes its first attempt on the caller's thread, and so in the
// caller's network namespace.
func enrolWith(namespace uint64, request enrol.Request) *daemon {
	ctx, stop := context.WithCancel(context.Background())
	d := &daemon{namespace: namespace, request: request, stop: stop, stopped: make(chan struct{}), answered: make(chan struct{}, 1)}
	replies := d.connect(ctx)
	go func() {
		defer close(d.stopped)
		for {
			if replies != nil && d.receive(replies) {
				continue
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(redialInterval):
				replies = d.connect(ctx)
			}
		}
	}()
	return d
}

// connect returns nil if it fails.
func (d *daemon) connect(ctx context.Context) *json.Decoder {
	conn, err := (&net.Dialer{Control: d.checkNamespace}).DialContext(ctx, "unix", enrol.Address)
	d.mu.Lock()
	if err != nil {
		defer d.mu.Unlock()
		d.problem = fmt.Errorf("no Coppice daemon answers in this network namespace: %w", err)
		return nil
	}
	d.conn = conn
	if ctx.Err() != nil {
		_ = conn.Close()
	}
	d.write()
	d.mu.Unlock()

	replies := json.NewDecoder(conn)
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	if !d.receive(replies) {
		return nil
	}
	_ = conn.SetReadDeadline(time.Time{})
	return replies
}

func (d *daemon) checkNamespace(_, _ string, socket syscall.RawConn) error {
	var ours bool
	if err := socket.Control(func(fd uintptr) { ours = namespaceOf(int(fd)) == d.namespace }); err != nil || ours {
		return err
	}
	return errNamespace
}

// receive reports whether the connection is still good.
func (d *daemon) receive(replies *json.Decoder) bool {
	var reply enrol.Reply
	err := replies.Decode(&reply)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.problem = nil
	switch {
	case err != nil:
		_ = d.conn.Close()
		d.conn, d.problem = nil, fmt.Errorf("the connection to the Coppice daemon was lost: %w", err)
	case reply.Problem != "":
		d.problem = errors.New(reply.Problem)
	}
	if len(d.answered) == 0 {
		d.answered <- struct{}{}
	}
	return err == nil
}

// send waits for the answer. It is for one goroutine at a time.
func (d *daemon) send(request enrol.Request) {
	d.mu.Lock()
	d.request = request
	if d.conn == nil {
		d.mu.Unlock()
		return
	}
	if len(d.answered) > 0 {
		<-d.answered
	}
	d.write()
	d.mu.Unlock()
	select {
	case <-d.answered:
	case <-time.After(patience):
	}
}

// write leaves a failure for the reader to find.
func (d *daemon) write() {
	_ = d.conn.SetWriteDeadline(time.Now().Add(patience))
	if err := json.NewEncoder(d.conn).Encode(d.request); err != nil {
		_ = d.conn.Close()
	}
}

func (d *daemon) status() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.problem
}

func (d *daemon) close() {
	d.stop()
	d.mu.Lock()
	if d.conn != nil {
		_ = d.conn.Close()
	}
	d.mu.Unlock()
	<-d.stopped
}
