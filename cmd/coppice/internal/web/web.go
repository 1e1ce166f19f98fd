// Package web is the work of `coppice web`: pages about some routers, for the operations room.
//
// It only reads, over gNMI. A goroutine follows each router (router.go), and the channels of all
// are put together from time to time (channels.go). So a page costs the routers nothing, but for
// one channel's tree, which is traced while somebody looks at it (trees.go). Pages are made here,
// by html/template, which keeps names as text. The script only fetches them again.
package web

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
)

// A site is what the pages are made of.
type site struct {
	routers  []*router
	channels channelTable
	trees    *treeCache
}

// Serve answers until ctx ends.
func (l *Listener) Serve(ctx context.Context, targets []trace.Target) error {
	tasks, ctx := errgroup.WithContext(ctx)
	run := func(task func(context.Context)) {
		tasks.Go(func() error {
			task(ctx)
			return nil
		})
	}
	s := &site{}
	for _, t := range targets {
		r := newRouter(t)
		s.routers = append(s.routers, r)
		run(r.followEquipment)
		run(r.followRoutes)
		run(r.followEvents)
	}
	s.trees = newTreeCache(s.routers)
	for range tracers {
		run(s.trees.work)
	}
	run(func(ctx context.Context) { s.channels.follow(ctx, s.routers) })

	const patience, maxConnections = 30 * time.Second, 256
	server := &http.Server{
		Handler: l.guard(s.handler()), ErrorLog: log.New(io.Discard, "", 0), // strangers' failed handshakes are no news
		ReadTimeout: patience, WriteTimeout: patience, IdleTimeout: patience, MaxHeaderBytes: 16 << 10,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	tasks.Go(func() error {
		socket := netutil.LimitListener(l.socket, maxConnections)
		if l.tls != nil {
			socket = tls.NewListener(socket, l.tls)
		}
		if err := server.Serve(socket); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	return tasks.Wait()
}

// sleep reports whether ctx is still alive.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
