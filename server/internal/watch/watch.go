// Package watch runs a [health.Watcher] for each network instance. It gives them the clock and a
// lock, and passes what they find to the state and the log.
package watch

import (
	"context"
	"log/slog"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Store takes what the watchers find.
type Store interface {
	SetStatuses(vrf string, changes []engine.Change[inet.Channel, health.Status])
	SetEvents(vrf string, changes []engine.Change[history.Key, history.Event])
	SetAlarms([]alarm.Change)
}

// A Watch is safe for concurrent use. The router's loop never waits for it longer than a slice of steps takes.
type Watch struct {
	dataplane *forward.Forwarder
	epoch     time.Time
	log       *logging.Log
	// Store must be set before any method is called.
	Store Store

	mu        sync.Mutex
	instances map[string]*instance
	links     map[string]*rtnl.Link // for the watchers that come later
}

// An instance is the watcher of one network instance. That of the default one watches the machine too.
type instance struct {
	*health.Watcher

	vrf     string
	config  health.Config
	raised  map[alarm.Key]bool
	removed bool // from the configuration; the next sample clears its alarms
}

// counters are a watcher's [health.Dataplane].
type counters struct {
	forward.Instance
	forward.Gauges

	isVRF bool
}

// Occupancy leaves the dataplane's tables, which all instances share, to the default one.
func (c counters) Occupancy() []forwarding.Occupancy {
	if c.isVRF {
		return nil
	}
	return c.Gauges.Occupancy()
}

// New returns one that monitors nothing yet.
func New(dataplane *forward.Forwarder, epoch time.Time, log *logging.Log) *Watch {
	return &Watch{dataplane: dataplane, epoch: epoch, log: log, instances: map[string]*instance{}, links: map[string]*rtnl.Link{}}
}

func (w *Watch) now() engine.Instant { return engine.Instant(time.Since(w.epoch)) }

// instance makes a watcher at its first use, since the router publishes before [Watch.Configure] is called.
// It needs the lock.
func (w *Watch) instance(vrf string) *instance {
	if in := w.instances[vrf]; in != nil {
		return in
	}
	routes := w.dataplane.VRF(vrf)
	in := &instance{Watcher: health.New(counters{routes, routes.Gauges(), vrf != ""}), vrf: vrf, raised: map[alarm.Key]bool{}}
	var known router.Report
	for name, link := range w.links {
		known.Links = append(known.Links, engine.Change[string, rtnl.Link]{Key: name, State: link})
	}
	in.Observe(w.now(), &known)
	w.instances[vrf] = in
	return in
}

// take needs the lock, and lets go of it now and then.
func (w *Watch) take(in *instance, steps health.Steps) {
	const slice = 128
	taken := 0
	for range steps {
		taken++
		if taken%slice == 0 {
			w.Store.SetStatuses(in.vrf, in.TakeStatuses())
			w.mu.Unlock()
			runtime.Gosched()
			w.mu.Lock()
		}
	}
	w.Store.SetStatuses(in.vrf, in.TakeStatuses())
}

// Configure follows the router's. The settings are by VRF.
func (w *Watch) Configure(settings map[string]health.Config, routing router.Config) {
	for vrf, instance := range routing.Instances {
		w.configure(vrf, settings[vrf], instance)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for vrf, in := range w.instances {
		_, exists := routing.Of(vrf)
		in.removed = !exists
		if in.removed {
			in.config = health.Config{} // the dataplane has forgotten its probes
		}
	}
}

func (w *Watch) configure(vrf string, config health.Config, routing router.Instance) {
	var probes forward.Probes
	if !config.Rules.IsEmpty() {
		probes = config.Rules.Probe
	}
	w.mu.Lock()
	in := w.instance(vrf)
	in.removed = false
	sameRules := reflect.DeepEqual(config.Rules, in.config.Rules)
	w.mu.Unlock()
	if !sameRules {
		w.dataplane.VRF(vrf).SetProbes(probes)
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	in.config = config
	steps := in.Configure(w.now(), config, routing)
	if !sameRules {
		w.take(in, steps)
	}
}

// Observe takes in the router's changes, after the store has.
func (w *Watch) Observe(report *router.Report) {
	w.mu.Lock()
	defer w.mu.Unlock()
	in := w.instance(report.VRF)
	in.Observe(w.now(), report)
	w.Store.SetStatuses(in.vrf, in.TakeStatuses())
	if len(report.Links) == 0 {
		return
	}
	for _, c := range report.Links {
		w.links[c.Key] = c.State
		if c.State == nil {
			delete(w.links, c.Key)
		}
	}
	for _, other := range w.instances {
		if other != in {
			other.Observe(w.now(), &router.Report{Links: report.Links})
		}
	}
}

// SetFault takes in a fault of the daemon's, or nil for one that has passed.
func (w *Watch) SetFault(key fault.Key, f *fault.Fault) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.instance("").SetFault(key, f)
}

// Run samples until ctx ends. The dataplane must be forwarding.
func (w *Watch) Run(ctx context.Context) {
	w.mu.Lock()
	for _, in := range w.instances {
		in.Start(w.now())
	}
	w.mu.Unlock()
	for tick := time.Tick(health.Period); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		for _, vrf := range w.VRFs() {
			w.publish(vrf, w.sample(vrf))
		}
	}
}

// VRFs returns the names of the instances, of which the default one's is empty.
func (w *Watch) VRFs() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Sorted(maps.Keys(w.instances))
}

func (w *Watch) sample(vrf string) (out health.Output) {
	w.mu.Lock()
	defer w.mu.Unlock()
	in := w.instances[vrf]
	if in.removed {
		delete(w.instances, vrf)
		for key := range in.raised {
			out.Alarms = append(out.Alarms, alarm.Change{Change: engine.Change[alarm.Key, alarm.Alarm]{Key: key}})
		}
		return out
	}
	w.take(in, in.Sample(w.now))
	out = in.Flush(w.now())
	for _, c := range out.Alarms {
		in.raised[c.Key] = true
		if c.State == nil {
			delete(in.raised, c.Key)
		}
	}
	return out
}

func (w *Watch) publish(vrf string, out health.Output) {
	for n, c := range out.Alarms {
		out.Alarms[n] = c.InVRF(vrf)
	}
	w.Store.SetAlarms(out.Alarms)
	for _, c := range out.Alarms {
		w.logAlarm(c)
	}
	w.Store.SetEvents(vrf, out.Events)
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
