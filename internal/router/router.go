// Package router is the driver. One goroutine owns the control planes, feeds
// them packets, kernel changes and the time, and carries out what they return.
package router

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Config is all that can be configured.
type Config struct {
	Links      map[string]rtnl.LinkConfig
	Aggregates aggregate.Config
	Queues     map[string]forward.Capacity
	Families   [inet.Families]control.Config
	// HoldTime is how long the dataplane goes on with no daemon.
	HoldTime time.Duration
	// ControlRate bounds the control packets that each interface brings in a second.
	ControlRate int
}

// A Report is the state that some events changed.
type Report struct {
	Links      []engine.Change[string, rtnl.Link]
	Aggregates []engine.Change[string, aggregate.State]
	Families   [inet.Families]control.Output
}

// A Router routes multicast in the network namespace of its process.
type Router struct {
	log   *logging.Log
	epoch time.Time

	reports, pim *socket.Receiver
	unicast      *socket.Unicast
	forwarder    *forward.Forwarder
	monitor      *rtnl.Monitor
	paths        *rtnl.Paths
	aggregates   *aggregate.Driver
	closers      []io.Closer

	reportGate, pimGate *gate

	requests chan func()
	stopped  chan struct{}

	// The rest belongs to the loop.
	config   Config
	planes   [inet.Families]*control.Plane
	settings rtnl.Settings
	links    map[string]rtnl.Link
	ports    map[string]int // the attached interfaces' indexes
	names    map[int]string // and the reverse
	changed  []engine.Change[string, rtnl.Link]
	replays  []forward.Signal
	roles    [inet.Families]map[string]roles
	publish  func(Report)

	stage                            stage
	configured, inherited, withdrawn bool
	restored                         engine.Instant // zero after a start afresh
	renewal                          *time.Ticker
	programs                         []forward.ProgramID
	footprint                        *footprint
	journal                          *journal.Journal
	journalName                      string
	recorders                        [inet.Families]*control.Recorder
}

// Options are what a router is given.
type Options struct {
	Hook             forward.Hook
	StateDir, RunDir string
	Log              *logging.Log
}

// New opens all that the router needs from the kernel, or says what is missing. The
// caller must have the run directory to itself.
func New(o Options) (*Router, error) {
	r := &Router{
		// Instants count from the boot, so that they mean the same to the next daemon.
		log: o.Log, epoch: time.Now().Add(-time.Duration(monotonic.FromNow(0))),
		journalName: filepath.Join(o.RunDir, "journal"), renewal: time.NewTicker(renewal),
		reportGate: newGate(o.Log, logging.Membership), pimGate: newGate(o.Log, logging.PIM), roles: [...]map[string]roles{{}, {}},
		requests: make(chan func()), stopped: make(chan struct{}),
		ports: map[string]int{}, names: map[int]string{},
	}
	r.inherit(o.RunDir)
	var err error
	r.reports = open(r, &err, func() (*socket.Receiver, error) { return socket.NewReceiver(socket.Membership) })
	r.pim = open(r, &err, func() (*socket.Receiver, error) { return socket.NewReceiver(socket.PIM) })
	r.unicast = open(r, &err, socket.NewUnicast)
	r.monitor = open(r, &err, rtnl.NewMonitor)
	r.paths = open(r, &err, rtnl.NewPaths)
	r.forwarder = open(r, &err, func() (*forward.Forwarder, error) {
		return forward.New(forward.Options{Hook: o.Hook, Predecessors: r.footprint.Programs, SavePrograms: r.notePrograms})
	})
	r.aggregates = open(r, &err, func() (*aggregate.Driver, error) {
		return aggregate.New(aggregate.Options{StateDir: o.StateDir, RunDir: o.RunDir, Epoch: r.epoch, Log: o.Log})
	})
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	r.journal = journal.New(r.journalName)
	r.closers = append(r.closers, r.journal)
	budget := qos.Budget{}
	for f := range inet.Families {
		r.planes[f] = control.New(f, kernel{r.paths, r.forwarder}, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
		r.planes[f].ShareBudget(budget)
	}
	return r, nil
}

// open does nothing once something has failed.
func open[T io.Closer](r *Router, failure *error, create func() (T, error)) (resource T) {
	if *failure == nil {
		resource, *failure = create()
		if *failure == nil {
			r.closers = append(r.closers, resource)
		}
	}
	return resource
}

// Close follows [Router.Run], and changes nothing in the kernel.
func (r *Router) Close() error {
	var errs []error
	for _, c := range slices.Backward(r.closers) {
		errs = append(errs, c.Close())
	}
	if r.withdrawn {
		errs = append(errs, journal.Remove(r.journalName))
	}
	return errors.Join(errs...)
}

// kernel is what the engines may ask.
type kernel struct {
	*rtnl.Paths

	forwarder *forward.Forwarder
}

func (k kernel) Traffic(c inet.Channel) inet.Traffic { return k.forwarder.Traffic(c) }

// Dataplane returns the source of the forwarding counters.
func (r *Router) Dataplane() *forward.Forwarder { return r.forwarder }

// Epoch returns the time from which the instants in a [Report] count.
func (r *Router) Epoch() time.Time { return r.epoch }

func (r *Router) now() engine.Instant { return engine.Instant(time.Since(r.epoch)) }

// Run routes until ctx ends. If that was cancelled with no other cause, it then
// withdraws from every protocol. It calls publish from its loops, so that must not block.
func (r *Router) Run(ctx context.Context, publish func(Report)) error {
	defer close(r.stopped)
	r.publish = publish
	const waiting = 1024
	in := inputs{
		reports: make(chan socket.Packet, waiting),
		pim:     make(chan socket.Packet, waiting),
		unicast: make(chan inet.Datagram, waiting),
		signals: make(chan forward.Signal, waiting),
	}
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return r.reports.Run(ctx, r.reportGate.admit, in.reports) })
	tasks.Go(func() error { return r.pim.Run(ctx, r.pimGate.admit, in.pim) })
	tasks.Go(func() error { return r.unicast.Run(ctx, r.pimGate.admit, in.unicast) })
	tasks.Go(func() error { return r.forwarder.Run(ctx, in.signals) })
	tasks.Go(func() error { return r.monitor.Run(ctx) })
	tasks.Go(func() error {
		r.noteFailure(r.journal.Run(ctx))
		return nil
	})
	// The aggregates carry the other protocols' goodbyes, so they stop last.
	last, stop := context.WithCancel(context.WithoutCancel(ctx))
	r.aggregates.SetPublisher(func(name string, s *aggregate.State) {
		publish(Report{Aggregates: []engine.Change[string, aggregate.State]{{Key: name, State: s}}})
	})
	tasks.Go(func() error { return r.aggregates.Run(last) })
	tasks.Go(func() error {
		defer stop()
		return r.loop(ctx, in)
	})
	return tasks.Wait()
}

// ErrStopped is the answer of a router that is shutting down.
var ErrStopped = errors.New("the router has stopped")

// Configure moves to a new configuration, wholly or not at all. It calls commit
// when only the steps that cannot be undone are left, and gives up if that fails.
// When it returns, the effects have been published.
func (r *Router) Configure(config Config, commit func() error) error {
	return r.do(func() error {
		before := len(r.config.Aggregates)
		err := r.aggregates.Configure(config.Aggregates, func() error { return r.configure(config, commit) })
		if len(config.Aggregates)+before > 0 { // some may have come or gone
			r.report(r.refreshLinks())
		}
		return err
	})
}

// Listen replaces a local program's records for a group. It reports whether the
// interface has the host's role, without which they wait.
func (r *Router) Listen(socket host.Socket, name string, group netip.Addr, records engine.Records) (hosted bool, err error) {
	err = r.do(func() error {
		hosted = r.planes[inet.FamilyOf(group)].Listen(r.now(), socket, name, group, records)
		return nil
	})
	return hosted, err
}

// Ping returns when the loop has taken a turn.
func (r *Router) Ping() error { return r.do(func() error { return nil }) }

// do runs a job in the loop, and waits until its effects are published.
func (r *Router) do(job func() error) error {
	result := make(chan error, 1)
	request := func() {
		err := job()
		r.flush()
		result <- err
	}
	select {
	case r.requests <- request:
		return <-result
	case <-r.stopped:
		return ErrStopped
	}
}
