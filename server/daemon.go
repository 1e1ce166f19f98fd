package server

import (
	"context"
	"errors"
	"net"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/accounting"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/metrics"
	"github.com/coppice-net/coppice/server/internal/state"
)

// Options are the flags of `coppice run`, and what else the daemon is given.
type Options struct {
	ConfigFile       string
	StateDir, RunDir string
	Listen, Metrics  string
	Insecure         bool
	TLS              transport.TLSFiles
	Hook             forward.Hook

	Version string
	Log     *logging.Log
	Reload  <-chan os.Signal
}

// Run runs the daemon until ctx ends. It then takes back all that it did, unless the
// cause is [router.ErrRestart].
func Run(ctx context.Context, o Options) (err error) {
	security, err := o.security()
	if err != nil {
		return err
	}
	if err := router.CheckPrivileges(); err != nil {
		return err
	}
	for _, l := range [][2]string{{o.RunDir, "run.lock"}, {o.StateDir, "state.lock"}} {
		held, err := lock(l[0], l[1])
		if err != nil {
			return err
		}
		defer held.Close()
	}
	config.RemoveDrafts(o.StateDir)

	// The kernel checks our programs while we read the settings: a portal is waiting.
	var first initial
	var reading errgroup.Group
	reading.Go(func() (err error) {
		first, err = chooseConfig(o.ConfigFile, o.StateDir, o.Log)
		return err
	})
	r, err := router.New(router.Options{Hook: o.Hook, StateDir: o.StateDir, RunDir: o.RunDir, Log: o.Log})
	if err != nil {
		return errors.Join(err, reading.Wait())
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if err := reading.Wait(); err != nil {
		return err
	}

	// Bind first, so that a busy port fails before the network sees anything.
	local, err := listenUnix(ctx, o.RunDir)
	if err != nil {
		return err
	}
	defer local.listener.Close()
	endpoints := []endpoint{local}
	if o.Listen != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", o.Listen)
		if err != nil {
			return err
		}
		defer listener.Close()
		endpoints = append(endpoints, newEndpoint(listener, security...))
	}
	var scrapes net.Listener
	if o.Metrics != "" {
		scrapes, err = new(net.ListenConfig).Listen(ctx, "tcp", o.Metrics)
		if err != nil {
			return err
		}
		defer scrapes.Close()
	}
	return o.serve(ctx, r, first, endpoints, scrapes)
}

type counters struct {
	*forward.Forwarder

	router *router.Router
}

func (c counters) Flooded() uint64 { return c.router.Flooded() }

func (o Options) serve(ctx context.Context, r *router.Router, first initial, endpoints []endpoint, scrapes net.Listener) error {
	store := state.New(counters{r.Dataplane(), r}, r.Epoch(), o.Version)
	ledger, err := accounting.Open(o.StateDir, store, o.Log.Logger)
	if err != nil {
		return err
	}
	running := &running{dir: o.StateDir, store: store, log: o.Log, configure: func(settings router.Config, commit func() error) error {
		err := r.Configure(settings, commit)
		if err == nil {
			ledger.Configure(settings.Accounting)
		}
		return err
	}}
	tasks, ctx := errgroup.WithContext(ctx)
	last, stop := context.WithCancel(context.WithoutCancel(ctx)) // the router's withdrawal ends the records
	tasks.Go(func() error { return ledger.Run(last, o.Log.Logger) })
	tasks.Go(func() error {
		defer stop()
		return r.Run(ctx, func(report router.Report) {
			store.Publish(report)
			for _, out := range report.Families {
				for _, u := range out.Usage {
					ledger.Note(store.Record(u), u.Ended)
				}
			}
		})
	})
	tasks.Go(func() error {
		if err := running.start(first); errors.Is(err, router.ErrStopped) {
			return nil
		} else if err != nil {
			return err
		}
		if socket := listenForListeners(ctx, o.Log.Logger); socket != nil {
			tasks.Go(func() error {
				serveListeners(ctx, socket, r)
				return nil
			})
		}
		if scrapes != nil {
			tasks.Go(func() error { return metrics.Serve(ctx, scrapes, store) })
		}
		tasks.Go(func() error {
			reassure(ctx, r)
			return nil
		})
		s := newService(running)
		for _, e := range endpoints {
			tasks.Go(func() error { return e.serve(ctx, s) })
			o.Log.Info("serving gNMI", "address", e.listener.Addr().String(), "hook", r.Dataplane().Hook().String())
		}
		for {
			select {
			case <-ctx.Done():
				return nil
			case <-o.Reload:
				o.reload(running)
			}
		}
	})
	return tasks.Wait()
}

func (o Options) reload(running *running) {
	if o.ConfigFile == "" {
		o.Log.Warn("there is no configuration file to load again")
		return
	}
	next, err := readFile(o.ConfigFile)
	if err == nil {
		err = running.replace(next)
	}
	if err != nil {
		o.Log.Error("the configuration is unchanged", "error", err.Error())
		return
	}
	o.Log.Info("loaded the configuration file again", "file", o.ConfigFile)
}
