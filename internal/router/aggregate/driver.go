// Package aggregate drives LACP and DRCP, apart from the multicast protocols, so
// that no storm of joins can make a partner time out.
//
// The loop (loop.go) runs each aggregate's engine and writes its tables. It never blocks.
// The reconciler (reconciler.go) does whatever may: it changes interfaces, writes the
// memo file and publishes telemetry. Every second it checks that its work is still in
// place, and tries again what has failed. The loop reaches it through a mailbox (mailbox.go).
// A third goroutine polls the members for carrier (carrier.go), and a fourth tells the
// switches when an active-backup aggregate has moved to another member (announcer.go).
package aggregate

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"time"

	"github.com/safchain/ethtool"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/logging"
	drcpwire "github.com/coppice-net/coppice/protocols/drcp/wire"
	lacpwire "github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/relay"
)

// Config holds the aggregates by name. A zero system address or key has one chosen.
type Config map[string]relay.Config

// State is an aggregate, for telemetry.
type State struct {
	relay.State

	Speed uint32 // of this system's members that distribute, in Mbit/s
	Drops func() bundle.Drops

	tablesErr error // why its tables are not in the kernel
}

// A Report is an IGMP or MLD packet that some gateway of a portal heard.
type Report struct {
	Aggregate string
	VID       uint16
	Packet    []byte
}

// Options are what a driver is given.
type Options struct {
	// StateDir tells daemons on one machine apart. RunDir gets what outlives a crash.
	StateDir, RunDir string
	Epoch            time.Time
	Log              *logging.Log
	Faults           *fault.Board
}

// A Driver runs the aggregates of its network namespace.
type Driver struct {
	loop       *loop
	reconciler *reconciler
	poller     *carrierPoller
	monitor    *rtnl.Monitor
	cards      *ethtool.Ethtool
}

// New opens the sockets. The dataplane is loaded when it is first needed.
func New(o Options) (*Driver, error) {
	d := &Driver{loop: newLoop(o.Epoch)}
	if err := d.open(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.poller = newCarrierPoller(d.cards)
	d.reconciler = &reconciler{
		log:      o.Log,
		faults:   o.Faults,
		stateDir: o.StateDir,
		loop:     d.loop,
		poller:   d.poller,
		cards:    d.cards,
		ports:    map[string]*bundle.Port{},
		indexes:  map[string]int{},
		failures: failures{},
		states:   map[string]*State{},
		memory:   memory{file: journal.File[memoryForm]{Name: filepath.Join(o.RunDir, "aggregates.json")}},
	}
	return d, nil
}

func (d *Driver) open() (err error) {
	for _, etherType := range []uint16{lacpwire.EtherType, drcpwire.EtherType} {
		frames, err := socket.NewFrames(etherType)
		if err != nil {
			return err
		}
		d.loop.sockets[etherType] = frames
	}
	d.loop.announcer.socket, err = socket.NewInjector()
	if err != nil {
		return err
	}
	d.monitor, err = rtnl.NewLinkMonitor()
	if err != nil {
		return err
	}
	d.cards, err = ethtool.NewEthtool()
	return err
}

// Close closes the sockets. Only an empty configuration removes the aggregates.
func (d *Driver) Close() error {
	var errs []error
	for _, s := range d.loop.sockets {
		errs = append(errs, s.Close())
	}
	if s := d.loop.announcer.socket; s != nil {
		errs = append(errs, s.Close())
	}
	if d.monitor != nil {
		errs = append(errs, d.monitor.Close())
	}
	if d.cards != nil {
		d.cards.Close()
	}
	if d.reconciler != nil && d.reconciler.dataplane != nil {
		errs = append(errs, d.reconciler.dataplane.Close())
	}
	return errors.Join(errs...)
}

// SetPublisher comes before [Driver.Run]. A nil state means that an aggregate is gone.
func (d *Driver) SetPublisher(publish func(name string, state *State)) {
	d.reconciler.publish = publish
}

// Run runs until ctx ends.
func (d *Driver) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, s := range d.loop.sockets {
		tasks.Go(func() error { return s.Run(ctx, d.loop.frames) })
	}
	tasks.Go(func() error { return d.monitor.Run(ctx) })
	var loops sync.WaitGroup
	loops.Go(func() { d.loop.run(ctx) })
	loops.Go(func() { d.reconciler.run(ctx, d.monitor) })
	loops.Go(func() { d.poller.run(ctx, d.loop.carrierLosses) })
	loops.Go(func() { d.loop.announcer.run(ctx, d.loop.mail) })
	err := tasks.Wait()
	loops.Wait()
	d.reconciler.handleMail() // to store the memos of the loop's last PDUs
	return err
}

// Configure moves to a new configuration, wholly or not at all. It calls rest once
// the new interfaces exist, and gives up if that fails.
func (d *Driver) Configure(config Config, rest func() error) error {
	return d.reconciler.configure(config, rest)
}

// SetHoldTime says how long an aggregate outside a portal goes on with no daemon.
func (d *Driver) SetHoldTime(holdTime time.Duration) { d.loop.holdTime.Store(int64(holdTime)) }

// Share sends a report to the other systems of a portal, unless too many are waiting.
func (d *Driver) Share(r Report) { offer(d.loop.outbound, r) }

// Shared delivers the reports that other systems have heard.
func (d *Driver) Shared() <-chan Report { return d.loop.inbound }

// Newcomers delivers the name of an aggregate when a system joins its portal.
func (d *Driver) Newcomers() <-chan string { return d.loop.newcomers }

// offer sends without waiting, and drops the item if the queue is full.
func offer[T any](queue chan<- T, item T) {
	select {
	case queue <- item:
	default:
	}
}
