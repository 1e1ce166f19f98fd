// Package router is the driver: it connects the control planes to the kernel.
//
// The loop (loop.go) owns the control planes, of which each network instance (instance.go) has
// one for each address family. It feeds them packets, kernel changes and the
// time, and carries out what they return. It works in short turns, so that a failover
// never waits long. Whatever may block, on the disk or on the kernel's lock on interfaces,
// is done on other goroutines by the link manager (links.go), which then calls the loop.
package router

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/router/liveness"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
)

// A Report is the state that one turn changed, of the machine and of one network instance.
type Report struct {
	Links      []engine.Change[string, rtnl.Link]
	Aggregates []engine.Change[string, aggregate.State]
	BFD        []engine.Change[bfd.Key, bfd.State]

	VRF      string // empty for the default instance
	Families [inet.Families]control.Output
	Streams  []engine.Change[inet.Channel, StreamStatus]
	RPFTable []engine.Change[struct{}, RPFTableState]
	Mtrace   *MtraceState // nil if it is the same
}

// Options are what a router is given.
type Options struct {
	Hook             forward.Hook
	StateDir, RunDir string
	Log              *logging.Log
	Faults           *fault.Board
}

// A Router routes multicast in the network namespace of its process.
type Router struct {
	reports, pim *socket.Receiver
	inputs       inputs
	forwarder    *forward.Forwarder
	monitor      *rtnl.Monitor
	aggregates   *aggregate.Driver
	detector     *liveness.Driver
	closers      []io.Closer

	reportPolicer, pimPolicer *policer

	checkpoint *checkpoint
	loop       *loop
	links      *linkManager

	running  chan struct{} // closed when Run has begun
	stopping chan struct{} // closed when its context has ended

	configuring   sync.Mutex // held throughout Configure, and to stop
	hasAggregates bool
}

var (
	// ErrStopped is the answer of a router that is shutting down.
	ErrStopped = errors.New("the router has stopped")
	// ErrRestart leaves the dataplane forwarding, when it is the cause that ends [Router.Run]'s context.
	ErrRestart = errors.New("the daemon is to be restarted")
)

// New opens all that the router needs from the kernel, or says what is missing. The
// caller must have the run directory to itself.
func New(o Options) (*Router, error) {
	// Instants count from the boot, so that they mean the same to the next daemon.
	epoch := time.Now().Add(-time.Duration(monotonic.FromNow(0)))
	links := newLinkManager(o.RunDir, o.Log, o.Faults)
	r := &Router{links: links, inputs: newInputs(), running: make(chan struct{}), stopping: make(chan struct{})}
	r.checkpoint = newCheckpoint(o.RunDir, o.Log, o.Faults)
	if links.owned.inherited {
		r.checkpoint.readAhead() // while the kernel verifies the programs
	}

	var err error
	open(r, &err, func() (claim, error) { return claimNamespace(o.RunDir, o.Log) })
	r.reports = open(r, &err, func() (*socket.Receiver, error) { return socket.NewReceiver(socket.Membership) })
	r.pim = open(r, &err, func() (*socket.Receiver, error) { return socket.NewReceiver(socket.PIM) })
	r.monitor = open(r, &err, rtnl.NewMonitor)
	paths := open(r, &err, rtnl.NewPaths)
	r.forwarder = open(r, &err, func() (*forward.Forwarder, error) {
		return forward.New(forward.Options{Hook: o.Hook, Predecessors: links.owned.Programs, SavePrograms: links.savePrograms, Streams: links.owned.Streams})
	})
	r.aggregates = open(r, &err, func() (*aggregate.Driver, error) {
		return aggregate.New(aggregate.Options{StateDir: o.StateDir, RunDir: o.RunDir, Epoch: epoch, Log: o.Log, Faults: o.Faults})
	})
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}

	r.detector = liveness.New(liveness.Options{Forwarder: r.forwarder, RunDir: o.RunDir, Epoch: epoch, Log: o.Log, Faults: o.Faults})
	r.closers = append(r.closers, r.checkpoint.journal)
	r.loop = newLoop(environment{
		log:         o.Log,
		faults:      o.Faults,
		epoch:       epoch,
		forwarder:   r.forwarder,
		backendOf:   func(vrf string) backend { return r.forwarder.VRF(vrf) },
		pathsOf:     func(vrf string) pathTracker { return paths.InVRF(vrf) },
		detector:    r.detector,
		checkpoint:  r.checkpoint,
		sendUnicast: r.sendUnicast,
		shareReport: r.aggregates.Share,
	})
	links.loop = r.loop
	links.forwarder = r.forwarder
	links.owned.inherited = links.owned.inherited || r.forwarder.Inherits()
	r.closers = append(r.closers, links.groups)
	r.reportPolicer = newPolicer(o.Log, logging.Membership, newNeighborTable()) // no host is favoured
	r.pimPolicer = newPolicer(o.Log, logging.PIM, r.loop.neighbors)
	links.unicast = newUnicastSockets(o.Log, r.pimPolicer, r.inputs)
	r.closers = append(r.closers, links.unicast)
	links.mtrace = newMtraceDriver(r.loop, r.forwarder.Gauges())
	r.closers = append(r.closers, links.mtrace)
	if err := links.unicast.follow([]device{{}}); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// open creates a resource that [Router.Close] will close. It does nothing once something has failed.
func open[T io.Closer](r *Router, failure *error, create func() (T, error)) (resource T) {
	if *failure != nil {
		return resource
	}
	resource, *failure = create()
	if *failure == nil {
		r.closers = append(r.closers, resource)
	}
	return resource
}

// Close follows [Router.Run], and changes nothing in the kernel.
func (r *Router) Close() error {
	var errs []error
	for _, c := range slices.Backward(r.closers) {
		errs = append(errs, c.Close())
	}
	if r.links.stage == withdrawn {
		errs = append(errs, r.checkpoint.remove(), r.detector.Forget())
	}
	return errors.Join(errs...)
}

// Run routes until ctx ends. If that was cancelled with no other cause, it then
// withdraws from every protocol. It calls publish from its loops, so that must not block.
func (r *Router) Run(ctx context.Context, publish func(Report)) error {
	r.loop.publish = publish
	r.aggregates.SetPublisher(func(name string, s *aggregate.State) {
		publish(Report{Aggregates: []engine.Change[string, aggregate.State]{{Key: name, State: s}}})
	})
	close(r.running)

	in := r.inputs
	in.shared = r.aggregates.Shared()
	in.newcomers = r.aggregates.Newcomers()
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		r.loop.run(in)
		return nil
	})
	tasks.Go(func() error {
		return r.reports.Run(ctx, r.reportPolicer.admit, counting(r.reportPolicer, in.addReport))
	})
	tasks.Go(func() error { return r.pim.Run(ctx, r.pimPolicer.admit, counting(r.pimPolicer, in.addPIM)) })
	tasks.Go(func() error { return r.forwarder.Run(ctx, in.signals) })
	tasks.Go(func() error { return r.monitor.Run(ctx) })
	tasks.Go(func() error { return r.links.follow(ctx, r.monitor) })
	tasks.Go(func() error { return r.links.maintain(ctx) })
	tasks.Go(func() error { return r.links.keepRepaired(ctx) })
	tasks.Go(func() error { return r.links.followFallbacks(ctx) })
	tasks.Go(func() error { return r.links.followRPFTables(ctx) })
	tasks.Go(func() error { return r.checkpoint.run(ctx) })

	// The aggregates carry the other protocols' last packets, and BFD has some to send, so they stop last.
	lastCtx, stopLast := context.WithCancel(context.WithoutCancel(ctx))
	tasks.Go(func() error { return r.aggregates.Run(lastCtx) })
	tasks.Go(func() error { return r.detector.Run(lastCtx, r.loop.hearFromBFD) })
	tasks.Go(func() error {
		defer stopLast()
		<-ctx.Done()
		return r.stop(context.Cause(ctx))
	})
	return tasks.Wait()
}

// stop withdraws only if it was asked to. After a failure the streams go on, as in a restart.
func (r *Router) stop(cause error) error {
	close(r.stopping)
	r.configuring.Lock()
	defer r.configuring.Unlock()
	removeAggregates := func() error { return r.aggregates.Configure(nil, func() error { return nil }) }
	return r.links.stop(errors.Is(cause, context.Canceled), removeAggregates)
}

// Listen replaces a local program's records for a group. It reports whether the
// interface has the host's role, without which they wait.
func (r *Router) Listen(socket host.Socket, name string, group netip.Addr, records engine.Records) (hosted bool, err error) {
	err = r.loop.do(func() { hosted = r.loop.listen(socket, name, group, records) })
	return hosted, err
}

// Ping returns when the loop has taken a turn, and the link manager is free.
func (r *Router) Ping() error { return r.links.ping() }

// Dataplane returns the source of the forwarding counters.
func (r *Router) Dataplane() *forward.Forwarder { return r.forwarder }

// Epoch returns the time from which the instants in a [Report] count.
func (r *Router) Epoch() time.Time { return r.loop.epoch }

// Flooded returns how many control packets were dropped for their rate.
func (r *Router) Flooded() uint64 {
	return r.reportPolicer.dropped.Load() + r.pimPolicer.dropped.Load() + r.links.mtrace.policer.dropped.Load()
}

// Turns returns the measurements of the loop's turns.
func (r *Router) Turns() Turns { return r.loop.meter.read() }
