package router

import (
	"maps"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/prompt"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A loop owns the control planes of all network instances, and works in turns. A turn handles a few waiting events,
// lets the engines do one slice of any large work, and carries out what they return.
//
// Other goroutines use it only through [loop.do].
type loop struct {
	environment

	requests chan request
	// lesserRequests come from the network, and so do not go before other events.
	lesserRequests chan request
	stopped        chan struct{}
	phase          phase
	publish        func(Report)

	config    Config
	vrfOf     map[string]string // by the configured interfaces
	instances instanceTable
	budget    qos.Budget
	room      forwarding.Room

	links       map[string]rtnl.Link // all of the kernel's
	ports       ports                // of all instances
	owners      map[int]*instance    // of the interfaces, by index
	routeTables rtnl.RouteTables
	rpfTables   map[string]rpfCopy // by VRF
	// sockets holds where each local program listens, since its interface may move to another instance.
	sockets map[host.Socket]*instance
	// applying is closed when the work that a new configuration caused has ended. It is nil after that.
	applying chan struct{}

	linkChanges []engine.Change[string, rtnl.Link] // these wait for the end of the turn

	neighbors *neighborTable
	meter     turnMeter
}

type phase uint8

const (
	starting phase = iota // until the first configuration
	serving
	ended
)

// environment is the world outside a loop.
type environment struct {
	log         *logging.Log
	faults      *fault.Board
	epoch       time.Time
	forwarder   forwarder
	backendOf   func(vrf string) backend
	pathsOf     func(vrf string) pathTracker
	detector    detector
	checkpoint  *checkpoint
	sendUnicast func(vrf string, d inet.Datagram) error
	shareReport func(aggregate.Report)
}

// forwarder is the loop's part of a [forward.Forwarder].
type forwarder interface {
	Send(ifindex int, to netip.Addr, packet []byte) error
	Replay(forward.Signal)
	Renew(holdTime time.Duration) error
	Busy() bool
}

func newLoop(env environment) *loop {
	l := &loop{
		environment:    env,
		rpfTables:      map[string]rpfCopy{},
		requests:       make(chan request),
		lesserRequests: make(chan request),
		stopped:        make(chan struct{}),
		budget:         qos.Budget{},
		sockets:        map[host.Socket]*instance{},
		neighbors:      newNeighborTable(),
	}
	l.instances.add(l.newInstance(""))
	return l
}

func (l *loop) now() engine.Instant { return engine.Instant(time.Since(l.epoch)) }

type request struct {
	job  func()
	done chan struct{}
}

// do runs a job in the loop, and returns at the end of that turn. Its caller waits
// meanwhile, so the job may use the caller's state too.
func (l *loop) do(job func()) error { return l.submit(l.requests, job) }

func (l *loop) submit(queue chan<- request, job func()) error {
	r := request{job, make(chan struct{})}
	select {
	case queue <- r:
		<-r.done
		return nil
	case <-l.stopped:
		return ErrStopped
	}
}

// run takes turns until a job calls [loop.stop].
func (l *loop) run(in inputs) {
	defer close(l.stopped)
	// Packets wait in their queues until there is a configuration to judge them by.
	for l.phase == starting {
		r := <-l.requests
		r.job()
		l.publish(Report{Links: l.takeLinkChanges()})
		close(r.done)
	}
	deadline := time.NewTimer(0)
	renewal := time.NewTicker(renewalPeriod)
	for l.phase == serving {
		r := l.nextEvent(in, deadline.C, renewal.C)
		l.turn(r.job, in)
		if r.done != nil {
			close(r.done)
		}
		deadline.Reset(l.deadline().Sub(l.now()))
		if l.busy() || l.checkpoint.rewriting() {
			prompt.WakeMonitor() // which polls the sockets while the loop keeps the thread busy
			// Go would otherwise preempt the loop in the middle of a turn.
			runtime.Gosched()
		}
	}
}

// nextEvent waits for one. Requests go first, since a change of route is one of them.
func (l *loop) nextEvent(in inputs, deadline, renewal <-chan time.Time) request {
	select {
	case r := <-l.requests:
		return r
	default:
	}
	select {
	case r := <-l.requests:
		return r
	case r := <-l.lesserRequests:
		return r
	case <-in.pim.Ready():
	case <-in.reports.Ready():
	case <-in.unicast.Ready():
	case <-deadline:
	case report := <-in.shared:
		return request{job: func() { l.receiveShared(report) }}
	case portal := <-in.newcomers:
		return request{job: func() { l.queryPortal(portal) }}
	case s := <-in.signals:
		return request{job: func() { l.receiveSignal(s) }}
	case <-renewal:
		return request{job: l.eachSecond}
	}
	return request{job: func() {}} // every turn takes waiting packets, and runs the timers
}

func (l *loop) eachSecond() {
	l.renewLease()
	for _, in := range l.instances.all {
		in.installer.retry()
		if in.watchStreams() {
			l.instances.wake(in)
		}
	}
}

func (l *loop) turn(handleEvent func(), in inputs) {
	began := time.Now()
	handleEvent()
	if l.phase == ended {
		return
	}
	l.receiveWaiting(in)
	l.flush()
	if l.applying != nil && !l.busy() {
		close(l.applying)
		l.applying = nil
	}
	l.meter.record(time.Since(began))
}

// busy reports whether some large work has slices left.
func (l *loop) busy() bool { return l.instances.busy() || l.forwarder.Busy() }

// deadline returns when the next turn is due, if no event comes.
func (l *loop) deadline() engine.Instant {
	if l.busy() || l.checkpoint.rewriting() {
		return 0
	}
	return l.instances.deadline()
}

// configure moves to new settings and interfaces. It returns a channel that is closed when
// the work that this causes has ended, or nil if the settings are the same.
func (l *loop) configure(config Config, links map[string]rtnl.Link, attached map[string]port) (applied <-chan struct{}) {
	same := reflect.DeepEqual(config, l.config)
	l.config = config
	l.vrfOf = config.ports()
	for _, vrf := range slices.Sorted(maps.Keys(config.VRFs)) {
		if l.instances.byName[vrf] == nil {
			l.instances.add(l.instances.wake(l.newInstance(vrf)))
		}
	}
	l.setLinks(links, attached)
	if same {
		return nil
	}
	for _, in := range l.instances.all {
		next, wanted := config.Of(in.vrf)
		in.leaving = !wanted
		if !wanted || !reflect.DeepEqual(next, in.config) {
			l.instances.wake(in).configure(l.now(), next)
		}
	}
	if l.phase == starting { // start does all the work
		return nil
	}
	l.renewLease() // the hold time may be new
	if l.applying == nil {
		l.applying = make(chan struct{})
	}
	return l.applying
}
