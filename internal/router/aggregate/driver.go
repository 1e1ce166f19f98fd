// Package aggregate drives LACP and DRCP, apart from the multicast protocols, so
// that no storm of joins can make a partner time out.
//
// The loop (loop.go) owns the control planes and their tables, and waits for
// nothing. Whatever may wait, for the kernel's lock on interfaces, for a disk or
// for telemetry, is the keeper's (keeper.go) or the carrier watch's (carrier.go).
package aggregate

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/safchain/ethtool"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/logging"
	drcpwire "github.com/coppice-net/coppice/protocols/drcp/wire"
	lacpwire "github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

// Config holds the aggregates by name. A zero system address or key has one chosen.
type Config map[string]relay.Config

// State is an aggregate, for telemetry.
type State struct {
	relay.State

	Speed uint32 // of this system's members that distribute, in Mbit/s
	Drops func() bundle.Drops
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
}

// A Driver runs the aggregates of its network namespace.
type Driver struct {
	*keeper

	closers []func() error
}

// New opens the sockets. The dataplane is loaded when it is first needed.
func New(o Options) (*Driver, error) {
	k := &keeper{Options: o, ports: map[string]*bundle.Port{}, states: map[string]*State{}, memory: memory{file: journal.File[memoryForm]{Name: filepath.Join(o.RunDir, "aggregates.json")}}}
	d := &Driver{keeper: k}
	k.loop = newLoop(o.Epoch)
	for _, etherType := range []uint16{lacpwire.EtherType, drcpwire.EtherType} {
		frames, err := socket.NewFrames(etherType)
		if err != nil {
			return nil, errors.Join(err, d.Close())
		}
		k.loop.sockets[etherType], d.closers = frames, append(d.closers, frames.Close)
	}
	var err error
	k.monitor, err = rtnl.NewLinkMonitor()
	if err == nil {
		d.closers = append(d.closers, k.monitor.Close)
		k.cards, err = ethtool.NewEthtool()
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	k.watch = newWatch(k.cards)
	return d, nil
}

// Close closes the sockets. Only an empty configuration removes the aggregates.
func (d *Driver) Close() error {
	if d.cards != nil {
		d.cards.Close()
	}
	var errs []error
	for _, closer := range d.closers {
		errs = append(errs, closer())
	}
	if d.dataplane != nil {
		errs = append(errs, d.dataplane.Close())
	}
	return errors.Join(errs...)
}

// SetPublisher comes before [Driver.Run]. A nil state means that an aggregate is gone.
func (d *Driver) SetPublisher(publish func(name string, state *State)) { d.publish = publish }

// Run runs until ctx ends.
func (d *Driver) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, s := range d.loop.sockets {
		tasks.Go(func() error { return s.Run(ctx, d.loop.frames) })
	}
	tasks.Go(func() error { return d.monitor.Run(ctx) })
	for _, task := range []func(context.Context){d.loop.run, d.keep, func(ctx context.Context) { d.watch.run(ctx, d.loop.lost) }} {
		tasks.Go(func() error {
			task(ctx)
			return nil
		})
	}
	err := tasks.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.passOn()
	return err
}

// SetHoldTime says how long an aggregate outside a portal goes on with no daemon.
func (d *Driver) SetHoldTime(holdTime time.Duration) { d.loop.holdTime.Store(int64(holdTime)) }

// Share sends a report to the other systems of a portal, unless too many are waiting.
func (d *Driver) Share(r Report) { offer(d.loop.outbound, r) }

// Shared delivers the reports that other systems have heard.
func (d *Driver) Shared() <-chan Report { return d.loop.inbound }

// Newcomers delivers the name of an aggregate when a system joins its portal.
func (d *Driver) Newcomers() <-chan string { return d.loop.newcomers }

// offer drops what does not fit.
func offer[T any](queue chan<- T, item T) {
	select {
	case queue <- item:
	default:
	}
}

// address returns one that is the aggregate's own, and the same at every start.
func (o Options) address(name string) lag.MAC {
	machine, _ := os.ReadFile("/etc/machine-id")
	if len(machine) == 0 {
		host, _ := os.Hostname()
		machine = []byte(host)
	}
	dir, _ := filepath.Abs(o.StateDir)
	sum := sha256.Sum256(append(machine, "\x00"+dir+"\x00"+name...))
	const group, local = 1, 2
	sum[0] = sum[0]&^group | local
	return lag.MAC(sum[:])
}

// complete chooses what the settings leave open.
func (o Options) complete(config Config) Config {
	whole := Config{}
	for name, c := range config {
		if c.LACP.System.MAC == (lag.MAC{}) {
			c.LACP.System.MAC = o.address(name)
		}
		sum := sha256.Sum256([]byte(name))
		if c.LACP.Key == 0 {
			c.LACP.Key = max(1, binary.BigEndian.Uint16(sum[:])>>2) // the top bits would pass for a portal's
		}
		whole[name] = c
	}
	return whole
}
