package daemon

// This file tries again what the daemon can run without: its sockets, its directories,
// and the parts of the configuration that are not yet saved or in force.

import (
	"context"
	"time"

	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/server/internal/endpoint"
)

// repeat does some work about once a second, until ctx ends. Slow work is done less often,
// so that it takes at most a tenth of the time.
func repeat(ctx context.Context, work func()) error {
	const restPerWork = 9
	for pause := time.Second; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
		began := time.Now()
		work()
		pause = max(time.Second, restPerWork*time.Since(began))
	}
}

// keepDirectories puts back what somebody has removed: the directories, their locks and the Unix socket.
func (d *daemon) keepDirectories(ctx context.Context) {
	d.faults.Report(fault.SaveConfiguration, d.StateDir, d.stateLock.renew())
	d.bindLocal(ctx)
}

// bindLocal needs the run directory's lock, or else the socket there may be another daemon's.
func (d *daemon) bindLocal(ctx context.Context) {
	if err := d.runLock.renew(); err != nil {
		d.faults.Report(fault.Listen, d.local.Name(), err)
		return
	}
	d.bind(ctx, d.local.Socket, "serving gNMI")
}

func (d *daemon) bindTCP(ctx context.Context) {
	if d.remote != nil {
		d.bind(ctx, d.remote.Socket, "serving gNMI")
	}
	if d.metrics != nil {
		d.bind(ctx, d.metrics, "serving metrics")
	}
}

func (d *daemon) bind(ctx context.Context, socket *endpoint.Socket, message string) {
	bound, err := socket.Bind(ctx)
	if ctx.Err() != nil {
		return
	}
	d.faults.Report(fault.Listen, socket.Name(), err)
	if bound {
		d.Log.Info(message, "address", socket.Addr().String(), "hook", d.router.Dataplane().Hook().String())
	}
}
