// Package watch runs the router's [health.Watcher]. It gives it the clock and a lock, and passes
// what it finds to the state and the log.
package watch

import (
	"context"
	"log/slog"
	"reflect"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Store takes what the watcher finds.
type Store interface {
	SetStatuses([]engine.Change[inet.Channel, health.Status])
	SetAlarms([]alarm.Change)
	SetEvents([]engine.Change[history.Key, history.Event])
}

// A Watch is safe for concurrent use. The router's loop never waits for it longer than a slice of steps takes.
type Watch struct {
	dataplane *forward.Forwarder
	epoch     time.Time
	log       *logging.Log
	// Store must be set before any method is called.
	Store Store

	mu      sync.Mutex
	watcher *health.Watcher
	config  health.Config
}

// counters are the watcher's [health.Dataplane].
type counters struct {
	*forward.Forwarder
	forward.Gauges
}

// New returns one that monitors nothing yet.
func New(dataplane *forward.Forwarder, epoch time.Time, log *logging.Log) *Watch {
	return &Watch{dataplane: dataplane, epoch: epoch, log: log, watcher: health.New(counters{dataplane, dataplane.Gauges()})}
}

func (w *Watch) now() engine.Instant { return engine.Instant(time.Since(w.epoch)) }

// take needs the lock, and lets go of it now and then.
func (w *Watch) take(steps health.Steps) {
	const slice = 128
	taken := 0
	for range steps {
		taken++
		if taken%slice == 0 {
			w.Store.SetStatuses(w.watcher.TakeStatuses())
			w.mu.Unlock()
			runtime.Gosched()
			w.mu.Lock()
		}
	}
	w.Store.SetStatuses(w.watcher.TakeStatuses())
}

// Configure follows the router's.
func (w *Watch) Configure(config health.Config, routing router.Config) {
	var probes forward.Probes
	if !config.Rules.IsEmpty() {
		probes = config.Rules.Probe
	}
	w.mu.Lock()
	sameRules := reflect.DeepEqual(config.Rules, w.config.Rules)
	w.mu.Unlock()
	if !sameRules {
		w.dataplane.SetProbes(probes)
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	w.config = config
	steps := w.watcher.Configure(w.now(), config, routing)
	if !sameRules {
		w.take(steps)
	}
}

// Observe takes in the router's changes, after the store has.
func (w *Watch) Observe(report *router.Report) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.watcher.Observe(w.now(), report)
	w.Store.SetStatuses(w.watcher.TakeStatuses())
}

// SetFault takes in a fault of the daemon's, or nil for one that has passed.
func (w *Watch) SetFault(key fault.Key, f *fault.Fault) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.watcher.SetFault(key, f)
}

// Run samples until ctx ends. The dataplane must be forwarding.
func (w *Watch) Run(ctx context.Context) {
	w.mu.Lock()
	w.watcher.Start(w.now())
	w.mu.Unlock()
	for tick := time.Tick(health.Period); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			w.sample()
		}
	}
}

func (w *Watch) sample() {
	w.mu.Lock()
	w.take(w.watcher.Sample(w.now))
	out := w.watcher.Flush(w.now())
	w.mu.Unlock()

	w.Store.SetAlarms(out.Alarms)
	for _, c := range out.Alarms {
		w.logAlarm(c)
	}
	w.Store.SetEvents(out.Events)
}

func (w *Watch) logAlarm(c alarm.Change) {
	id := slog.String("alarm", c.Key.ID())
	switch {
	case c.New:
		w.log.Event(logging.Daemon, slog.LevelWarn, "an alarm is raised", id, slog.String("severity", c.State.Severity.String()), slog.String("text", c.State.Text))
	case c.Folded:
		w.log.Event(logging.Daemon, slog.LevelInfo, "an alarm has given way to others for the same fault", id)
	case c.State == nil:
		w.log.Event(logging.Daemon, slog.LevelInfo, "an alarm has cleared", id)
	}
}

// Reading returns a channel's figures over the last second.
func (w *Watch) Reading(c inet.Channel) health.Reading {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.watcher.Reading(c)
}

// Exported returns the channels that have metrics of their own, and how many others are monitored.
func (w *Watch) Exported() (channels []inet.Channel, others int) {
	var named, unnamed []inet.Channel
	w.mu.Lock()
	limit := w.config.MetricChannels
	w.take(func(yield func(struct{}) bool) {
		for c, name := range w.watcher.Monitored() {
			if name != "" {
				named = append(named, c)
			} else {
				unnamed = append(unnamed, c)
			}
			if !yield(struct{}{}) {
				return
			}
		}
	})
	w.mu.Unlock()

	slices.SortFunc(named, inet.Channel.Compare)
	slices.SortFunc(unnamed, inet.Channel.Compare)
	channels = slices.Concat(slices.Compact(named), slices.Compact(unnamed))
	return channels[:min(limit, len(channels))], max(0, len(channels)-limit)
}
