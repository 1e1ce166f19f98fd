// Package daemon puts the parts of the server together and runs them.
//
// [Run] first takes everything that can be refused: privileges, directories and the kernel's
// programs. Only then does it start the router and apply the configuration. It serves
// clients last, so that a client never sees a router that is not configured. The router
// does not wait for a socket or a disk: upkeep.go tries those again.
package daemon

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/endpoint"
	"github.com/coppice-net/coppice/server/internal/running"
	"github.com/coppice-net/coppice/server/internal/watch"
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
	notifier  *notifier
	router    *router.Router
	watch     *watch.Watch
	initial   running.Initial
	runLock   *dirLock
	stateLock *dirLock
	local     *endpoint.Endpoint
	remote    *endpoint.Endpoint // nil unless Options.TCP has an address
	metrics   *endpoint.Socket   // nil unless Options.Metrics is set
}

// Run runs the daemon until ctx ends. See [router.Router.Run] for what the cause decides.
func Run(ctx context.Context, o Options) (err error) {
	if err := errors.Join(o.TCP.Check(), endpoint.CheckAddress(o.Metrics)); err != nil {
		return err
	}
	if err := router.CheckPrivileges(); err != nil {
		return err
	}
	d := &daemon{Options: o, faults: fault.NewBoard(o.Log), notifier: newNotifier()}
	d.runLock, err = lock(o.RunDir, "run.lock")
	if err != nil {
		return err
	}
	defer d.runLock.release()
	d.stateLock, err = lock(o.StateDir, "state.lock")
	if err != nil {
		return err
	}
	defer d.stateLock.release()
	config.RemoveDrafts(o.StateDir)

	// A portal's neighbours wait only briefly for a restart, so read the configuration
	// while the kernel verifies the eBPF programs.
	var reading errgroup.Group
	reading.Go(func() (err error) {
		d.initial, err = running.Read(o.ConfigFile, o.StateDir)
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

	d.local, err = endpoint.NewUnix(o.RunDir)
	if err != nil {
		return err
	}
	defer d.local.Close()
	d.bindLocal(ctx) // now, so that an early client waits and is not refused
	if o.TCP.Address != "" {
		d.remote = endpoint.NewTCP(o.TCP, o.Log)
		defer d.remote.Close()
	}
	if o.Metrics != "" {
		d.metrics = endpoint.NewTCPSocket(o.Metrics)
		defer d.metrics.Close()
	}
	return d.run(ctx)
}
