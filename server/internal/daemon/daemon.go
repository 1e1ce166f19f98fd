// Package daemon puts the parts of the server together and runs them.
//
// [Run] first takes everything that can be refused: privileges, directories, the kernel's
// programs and sockets. Only then does it start the router and apply the configuration.
// It serves clients last, so that a client never sees a router that is not configured.
package daemon

import (
	"context"
	"errors"
	"net"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/endpoint"
	"github.com/coppice-net/coppice/server/internal/running"
)

// Options are those of package server, with the defaults filled in.
type Options struct {
	ConfigFile       string
	Reload           <-chan os.Signal
	StateDir, RunDir string
	TCP              endpoint.TCP
	Metrics          string
	Hook             forward.Hook
	Version          string
	Log              *logging.Log
}

// A daemon holds what [Run] has opened.
type daemon struct {
	Options

	faults    *fault.Board
	router    *router.Router
	initial   running.Initial
	endpoints []*endpoint.Endpoint
	metrics   net.Listener // nil unless Options.Metrics is set
}

// Run runs the daemon until ctx ends. See [router.Router.Run] for what the cause decides.
func Run(ctx context.Context, o Options) (err error) {
	credentials, err := o.TCP.Credentials(o.Log)
	if err != nil {
		return err
	}
	if err := router.CheckPrivileges(); err != nil {
		return err
	}
	runLock, err := lock(o.RunDir, "run.lock")
	if err != nil {
		return err
	}
	defer runLock.Close()
	stateLock, err := lock(o.StateDir, "state.lock")
	if err != nil {
		return err
	}
	defer stateLock.Close()
	config.RemoveDrafts(o.StateDir)

	// A portal's neighbours wait only briefly for a restart, so read the configuration
	// while the kernel verifies the eBPF programs.
	d := &daemon{Options: o, faults: fault.NewBoard(o.Log)}
	var reading errgroup.Group
	reading.Go(func() (err error) {
		d.initial, err = running.Choose(o.ConfigFile, o.StateDir, o.Log)
		return err
	})
	d.router, err = router.New(router.Options{Hook: o.Hook, StateDir: o.StateDir, RunDir: o.RunDir, Log: o.Log, Faults: d.faults})
	if err != nil {
		return errors.Join(err, reading.Wait())
	}
	defer func() { err = errors.Join(err, d.router.Close()) }()
	if err := reading.Wait(); err != nil {
		return err
	}

	// Bind now, so that a busy port fails before the network sees anything.
	local, err := endpoint.ListenUnix(ctx, o.RunDir)
	if err != nil {
		return err
	}
	defer local.Close()
	d.endpoints = append(d.endpoints, local)
	if o.TCP.Address != "" {
		remote, err := endpoint.ListenTCP(ctx, o.TCP.Address, credentials)
		if err != nil {
			return err
		}
		defer remote.Close()
		d.endpoints = append(d.endpoints, remote)
	}
	if o.Metrics != "" {
		d.metrics, err = new(net.ListenConfig).Listen(ctx, "tcp", o.Metrics)
		if err != nil {
			return err
		}
		defer d.metrics.Close()
	}
	return d.run(ctx)
}
