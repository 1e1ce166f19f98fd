// Package health judges a router's streams and equipment, and raises its alarms.
//
// A [Watcher] is a state machine with no goroutine, lock or clock. It is told what the router
// publishes, and each [Period] it reads the dataplane's counters. It returns the status of each
// stream, the alarms (package alarm) and the events (package history). The dataplane does the
// measuring, and package meter does the same for a program that receives a stream.
package health

import (
	"iter"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Period is the time between two samples. An alarm comes at most two of them after its threshold is passed.
const Period = 200 * time.Millisecond

// Dataplane has the counters.
type Dataplane interface {
	RouteCounters(inet.Channel) forwarding.RouteCounters
	Arrived(c inet.Channel, link string) forwarding.PortCounters
	Health(inet.Channel) (health forwarding.Health, monitored bool)
	TakeGap(inet.Channel) time.Duration
	Stream(first inet.Channel) forward.StreamState
	Occupancy() []forwarding.Occupancy
}

// A Watcher follows one network instance.
type Watcher struct {
	dataplane Dataplane
	config    Config
	window    time.Duration // the merge's

	routes    table.Table[inet.Channel, *route]
	latest    *route
	redundant map[inet.Channel]*forwarding.RedundantStream
	// streams holds the channels that are monitored or protected.
	streams map[inet.Channel]*stream
	// sources counts the monitored (S,G) of each group.
	sources map[netip.Addr]int

	equipment equipment
	tables    tables

	board    alarm.Board
	history  history.History
	statuses []engine.Change[inet.Channel, Status]
}

// New returns a watcher that monitors nothing yet.
func New(dataplane Dataplane) *Watcher {
	return &Watcher{
		dataplane: dataplane,
		routes:    table.New[*route](table.ChannelKeys()),
		redundant: map[inet.Channel]*forwarding.RedundantStream{},
		streams:   map[inet.Channel]*stream{},
		sources:   map[netip.Addr]int{},
		equipment: newEquipment(),
		tables:    newTables(),
	}
}

// Steps are large work. Other methods may be called between two of them.
type Steps = iter.Seq[struct{}]

// Configure moves to new settings. Its steps apply the rules to the routes that there are.
func (w *Watcher) Configure(now engine.Instant, config Config, routing router.Instance) Steps {
	w.config = config
	w.window = routing.Families[inet.IPv4].PIM.MergeWindow
	w.equipment.configure(now, routing)
	w.tables.configure(routing)
	return func(yield func(struct{}) bool) {
		for c, r := range w.routes.All() {
			w.follow(now, c, r)
			if !yield(struct{}{}) {
				return
			}
		}
	}
}

// Start notes that the dataplane has begun to count. Silence before that means nothing.
func (w *Watcher) Start(now engine.Instant) {
	w.history.Add(history.Event{At: now, Kind: history.Started, Subject: "the daemon has started"})
	for _, s := range w.streams {
		s.wantedSince, s.paths.since = now, now
	}
}

// Observe takes in the router's changes.
func (w *Watcher) Observe(now engine.Instant, report *router.Report) {
	w.equipment.observe(now, report, &w.board, &w.history)
	for f := range inet.Families {
		out := &report.Families[f]
		w.tables.observe(f, out.Listening)
		for _, c := range out.Streams {
			w.redundant[c.Key] = c.State
			if c.State == nil {
				delete(w.redundant, c.Key)
			}
			w.follow(now, c.Key, w.routes.Get(c.Key))
		}
		observeRoutes(w, now, out.Routes, pimRoute)
		observeRoutes(w, now, out.ProxyRoutes, proxyRoute)
	}
}

// Sample reads the counters of one stream in each step. It needs the time afresh for each.
func (w *Watcher) Sample(clock func() engine.Instant) Steps {
	return func(yield func(struct{}) bool) {
		for _, s := range w.streams {
			w.sample(clock(), s)
			if !yield(struct{}{}) {
				return
			}
		}
	}
}

// Output is what has changed.
type Output struct {
	Alarms []alarm.Change
	Events []engine.Change[history.Key, history.Event]
}

// TakeStatuses returns the statuses that have changed.
func (w *Watcher) TakeStatuses() []engine.Change[inet.Channel, Status] {
	statuses := w.statuses
	w.statuses = nil
	return statuses
}

// Flush follows each [Watcher.Sample].
func (w *Watcher) Flush(now engine.Instant) Output {
	w.equipment.assert(now, w.config.NeighborMemory, &w.board)
	w.tables.assert(w.dataplane.Occupancy(), w.config.TableThreshold, &w.board)
	alarms := w.board.Flush(now, w.config.ClearAfter)
	for _, a := range alarms {
		switch {
		case a.Channel.Group.IsValid(), a.Folded: // a stream has its events, however its alarm is shown
		case a.New:
			w.history.Add(history.Event{At: now, Kind: history.Raised, Subject: a.State.Text})
		case a.State == nil:
			w.history.Add(history.Event{At: now, Kind: history.Cleared, Subject: a.Key.Type.String() + " on " + a.Key.Resource})
		}
	}
	return Output{Alarms: alarms, Events: w.history.Flush()}
}
