package daemon

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/server/internal/accounting"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/gnmiserver"
	"github.com/coppice-net/coppice/server/internal/listeners"
	"github.com/coppice-net/coppice/server/internal/metrics"
	"github.com/coppice-net/coppice/server/internal/running"
	"github.com/coppice-net/coppice/server/internal/state"
	"github.com/coppice-net/coppice/server/internal/watch"
)

// run runs every task of the daemon. The first to fail ends them all.
func (d *daemon) run(ctx context.Context) error {
	r := d.router
	d.watch = watch.New(r.Dataplane(), r.Epoch(), d.Log)
	store := state.New(counters{r, d.watch}, r.Epoch(), d.Version)
	d.watch.Store = store
	d.faults.Publish(func(key fault.Key, f *fault.Fault) {
		store.SetFault(key, f)
		d.watch.SetFault(key, f)
		d.notifier.setFault(key, f)
	})
	ledger := accounting.Open(d.StateDir, store, d.Log.Logger)
	configure := func(settings config.Settings, commit func() error) error {
		if err := r.Configure(settings.Config, commit); err != nil {
			return err
		}
		d.watch.Configure(settings.Health, settings.Config)
		ledger.Configure(settings.Accounting)
		d.Log.SetLevels(settings.LogLevels)
		return nil
	}
	publish := func(report router.Report) {
		store.Publish(report)
		d.watch.Observe(&report)
		for _, out := range report.Families {
			for _, u := range out.Usage {
				ledger.Note(store.Record(report.VRF, u), u.Ended)
			}
		}
	}
	current := running.New(running.Options{StateDir: d.StateDir, Store: store, Log: d.Log, Faults: d.faults, Configure: configure})
	defer current.Close()

	// The router ends the open accounting records as it stops, so the ledger stops after it.
	tasks, ctx := errgroup.WithContext(ctx)
	ledgerCtx, stopLedger := context.WithCancel(context.WithoutCancel(ctx))
	tasks.Go(func() error {
		if err := ledger.Run(ledgerCtx, d.Log.Logger); err != nil { // a full disk must not make a stop or a restart fail
			d.Log.Error("the last accounting records are lost", "error", err.Error())
		}
		return nil
	})
	tasks.Go(func() error {
		defer stopLedger()
		return r.Run(ctx, publish)
	})
	tasks.Go(func() error {
		err := current.Start(d.initial)
		if errors.Is(err, router.ErrStopped) {
			return nil
		}
		if err != nil {
			return err
		}
		tasks.Go(func() error {
			d.watch.Run(ctx)
			return nil
		})
		d.serve(ctx, tasks, store, current)
		tasks.Go(func() error { return repeat(ctx, current.Retry) })
		d.reloadOnRequest(ctx, current)
		return nil
	})
	return tasks.Wait()
}

// serve starts the tasks that answer other programs.
func (d *daemon) serve(ctx context.Context, tasks *errgroup.Group, store *state.Store, current *running.Config) {
	socket, err := listeners.Listen(ctx)
	if err != nil { // any user could take the address, so that must not stop the router
		d.Log.Warn("cannot serve local listeners, so the kernel will report for them", "error", err.Error())
	} else {
		tasks.Go(func() error {
			listeners.Serve(ctx, socket, d.router)
			return nil
		})
	}
	d.bindTCP(ctx) // only now, since the address may be one that the configuration adds
	tasks.Go(func() error { return repeat(ctx, func() { d.bindTCP(ctx) }) })
	tasks.Go(func() error { return repeat(ctx, func() { d.keepDirectories(ctx) }) })
	if d.metrics != nil {
		tasks.Go(func() error {
			return metrics.Serve(ctx, d.metrics, store, counters{d.router, d.watch})
		})
	}
	tasks.Go(func() error {
		d.notifier.run(ctx, d.router)
		return nil
	})
	service := gnmiserver.New(gnmiserver.Options{StateDir: d.StateDir, Store: store, Running: current, Log: d.Log})
	tasks.Go(func() error { return d.local.Serve(ctx, service.Register) })
	if d.remote != nil {
		tasks.Go(func() error { return d.remote.Serve(ctx, service.Register) })
	}
}

// reloadOnRequest loads the configuration file each time that it is asked to, until ctx ends.
func (d *daemon) reloadOnRequest(ctx context.Context, current *running.Config) {
	for requests := d.Reload; ; {
		select {
		case <-ctx.Done():
			return
		case _, open := <-requests:
			if open {
				d.reload(current)
			} else {
				requests = nil
			}
		}
	}
}

func (d *daemon) reload(current *running.Config) {
	if d.ConfigFile == "" {
		d.Log.Warn("there is no configuration file to load again")
		return
	}
	if err := current.LoadFile(d.ConfigFile); err != nil {
		d.Log.Error("the configuration is unchanged", "error", err.Error())
	}
}
