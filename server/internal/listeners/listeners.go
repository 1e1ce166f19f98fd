// Package listeners is the daemon's side of the public package listener.
//
// A local program connects to an abstract Unix socket and sends its records for one group,
// as lines of JSON. The router reports them to the network for as long as the connection
// lasts. Any user may connect, just as any user may join a group.
package listeners

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/enrol"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
)

// maxListeners bounds what local programs can make the daemon store. The kernel reports
// for any more.
const maxListeners = 4096

// Listen binds the socket.
func Listen(ctx context.Context) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "unix", enrol.Address)
}

// Serve serves the socket until ctx ends, and then closes it.
func Serve(ctx context.Context, socket net.Listener, r *router.Router) {
	socket = netutil.LimitListener(socket, maxListeners)
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	var sessions sync.WaitGroup
	defer sessions.Wait()
	for id := host.Proxy + 1; ctx.Err() == nil; id++ {
		conn, err := socket.Accept()
		if err != nil { // most likely the process is out of descriptors
			select {
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
			continue
		}
		s := &session{id: id, router: r}
		sessions.Go(func() { s.serve(ctx, conn) })
	}
}

// A session is one connection. Its first request fixes the interface and the group.
type session struct {
	id     host.Socket
	router *router.Router
	joined enrol.Request // only the interface and the group are set
}

func (s *session) serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	requests := bufio.NewScanner(conn)
	requests.Buffer(make([]byte, 512), enrol.MaxLine)
	replies := json.NewEncoder(conn)
	for requests.Scan() {
		var reply enrol.Reply
		if err := s.apply(requests.Bytes()); err != nil {
			reply.Problem = err.Error()
		}
		if err := replies.Encode(reply); err != nil {
			break
		}
	}
	// If it is the daemon that stops, the kernel takes over the membership: send no leave.
	if s.joined.Group.IsValid() && ctx.Err() == nil {
		_, _ = s.router.Listen(s.id, s.joined.Interface, s.joined.Group, engine.Records{})
	}
}

func (s *session) apply(line []byte) error {
	var request enrol.Request
	if err := json.Unmarshal(line, &request); err != nil {
		return err
	}
	records, err := request.Records()
	if err != nil {
		return err
	}
	if s.joined.Group.IsValid() && (request.Group != s.joined.Group || request.Interface != s.joined.Interface) {
		return errors.New("a connection is for one group on one interface")
	}
	s.joined = enrol.Request{Interface: request.Interface, Group: request.Group}
	isHost, err := s.router.Listen(s.id, request.Interface, request.Group, records)
	if err != nil {
		return err
	}
	if !isHost {
		protocol := [...]string{"IGMP", "MLD"}[inet.FamilyOf(request.Group)]
		return fmt.Errorf("the daemon is not an %s host on %s", protocol, request.Interface)
	}
	return nil
}
