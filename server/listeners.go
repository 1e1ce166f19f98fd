package server

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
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

// maxListeners bounds what local programs can make us store. The kernel's
// reports serve any more.
const maxListeners = 4096

// serveListeners serves package listener until ctx ends. Any user may connect,
// as any may join a group.
func serveListeners(ctx context.Context, socket net.Listener, r *router.Router) {
	socket = netutil.LimitListener(socket, maxListeners)
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	var listeners sync.WaitGroup
	defer listeners.Wait()
	for id := host.Proxy + 1; ctx.Err() == nil; id++ {
		conn, err := socket.Accept()
		if err != nil {
			select { // out of descriptors, most likely
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
			continue
		}
		listeners.Go(func() { serveListener(ctx, conn, id, r) })
	}
}

// listenForListeners returns nil if the address is taken. Any user could take it,
// so that must not keep the router from starting.
func listenForListeners(ctx context.Context, log *slog.Logger) net.Listener {
	socket, err := new(net.ListenConfig).Listen(ctx, "unix", enrol.Address)
	if err != nil {
		log.Warn("cannot serve local listeners, so the kernel will report for them", "error", err.Error())
	}
	return socket
}

func serveListener(ctx context.Context, conn net.Conn, id host.Socket, r *router.Router) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var held enrol.Request
	defer func() {
		// When we are the one to go, the kernel takes over, and nothing is left.
		if held.Group.IsValid() && ctx.Err() == nil {
			_, _ = r.Listen(id, held.Interface, held.Group, engine.Records{})
		}
	}()
	apply := func(line []byte) error {
		var request enrol.Request
		if err := json.Unmarshal(line, &request); err != nil {
			return err
		}
		records, err := request.Records()
		if err != nil {
			return err
		}
		if held.Group.IsValid() && (request.Group != held.Group || request.Interface != held.Interface) {
			return errors.New("a connection is for one group on one interface")
		}
		held = enrol.Request{Interface: request.Interface, Group: request.Group}
		hosted, err := r.Listen(id, held.Interface, held.Group, records)
		if err == nil && !hosted {
			err = fmt.Errorf("the daemon is not an %s host on %s", [...]string{"IGMP", "MLD"}[inet.FamilyOf(held.Group)], held.Interface)
		}
		return err
	}

	lines, replies := bufio.NewScanner(conn), json.NewEncoder(conn)
	for lines.Buffer(make([]byte, 512), enrol.MaxLine); lines.Scan(); {
		var reply enrol.Reply
		if err := apply(lines.Bytes()); err != nil {
			reply.Problem = err.Error()
		}
		if err := replies.Encode(reply); err != nil {
			return
		}
	}
}
