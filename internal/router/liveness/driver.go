// Package liveness drives the BFD engine. It has a loop of its own, which waits for nothing
// that the rest of the router does, so that no amount of work there fails a session.
package liveness

import (
	"context"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Options are what a driver is given.
type Options struct {
	Forwarder *forward.Forwarder
	RunDir    string
	Epoch     time.Time
	Log       *logging.Log
	Faults    *fault.Board
}

// News is what has happened to the sessions.
type News struct {
	Verdicts []Verdict
	Sessions []engine.Change[bfd.Key, bfd.State]
}

// A Verdict is a change of a neighbour's liveness.
type Verdict struct {
	bfd.Key

	Liveness engine.Liveness
}

// A Driver runs the sessions that it is asked for.
type Driver struct {
	log    *logging.Log
	faults *fault.Board
	loop   *loop
	memory memory

	mu     sync.Mutex
	orders orders
}

// orders wait for the loop.
type orders struct {
	links map[familyLink]linkOrder
	memos []bfd.Memo
	done  []chan struct{}
}

type familyLink struct {
	name   string
	family inet.Family
}

type linkOrder struct {
	ifindex int
	link    *bfd.Link
}

// New returns a driver with no sessions.
func New(o Options) *Driver {
	d := &Driver{log: o.Log, faults: o.Faults, loop: newLoop(o.Epoch, o.Forwarder.BFD(), o.Forwarder.Send)}
	d.memory.file.Name = filepath.Join(o.RunDir, "bfd.json")
	return d
}

// Forget removes what the next daemon would go on from. It follows [Driver.Run].
func (d *Driver) Forget() error { return d.memory.file.Remove() }

// SetLinks says which sessions are wanted on some interfaces. It does not wait, and takes
// effect at the next [Driver.Wake] or [Driver.Sync].
func (d *Driver) SetLinks(f inet.Family, changes []engine.Change[string, bfd.Link], indexes map[string]int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range changes {
		if d.orders.links == nil {
			d.orders.links = map[familyLink]linkOrder{}
		}
		d.orders.links[familyLink{c.Key, f}] = linkOrder{indexes[c.Key], c.State}
	}
}

// Restore has the sessions of the next [Driver.Sync] go on from the earlier daemon's.
func (d *Driver) Restore() {
	memos, err := d.memory.load()
	d.logFailure(err)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.orders.memos = memos
}

// Wake has the loop take its orders.
func (d *Driver) Wake() { d.loop.kernel.Interrupt() }

// Sync is [Driver.Wake], but returns only when the packets are sent and the dataplane knows.
func (d *Driver) Sync() {
	done := make(chan struct{})
	d.mu.Lock()
	d.orders.done = append(d.orders.done, done)
	d.mu.Unlock()
	d.Wake()
	select {
	case <-done:
	case <-d.loop.stopped:
	}
}

func (d *Driver) takeOrders() orders {
	d.mu.Lock()
	defer d.mu.Unlock()
	taken := d.orders
	d.orders = orders{}
	return taken
}

// Run serves until ctx ends. It calls tell on a goroutine that may wait.
func (d *Driver) Run(ctx context.Context, tell func(News)) error {
	tasks, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, d.Wake)()
	tasks.Go(func() error { return d.loop.run(ctx, d.takeOrders) })
	tasks.Go(func() error {
		check := time.Tick(checkPeriod)
		for running := true; running; {
			select {
			case <-d.loop.stopped:
				running = false
			case <-d.loop.mail.ready:
			case <-check:
				d.save()
				continue
			}
			news, failure := d.loop.mail.take()
			tell(news)
			d.logFailure(failure)
			changed := d.memory.note(news.Sessions)
			if changed || !running {
				d.save()
			}
		}
		return nil
	})
	return tasks.Wait()
}

// checkPeriod is how often the file is written again, if it was lost or could not be written.
const checkPeriod = time.Second

func (d *Driver) save() { d.faults.Report(fault.RestartFile, d.memory.file.Name, d.memory.save()) }

func (d *Driver) logFailure(err error) {
	if err != nil {
		d.log.Write(logging.PIM, slog.LevelWarn, "a fault in BFD", logging.Because(err))
	}
}

func sortedKeys[V any](m map[bfd.Key]V) []bfd.Key {
	return slices.SortedFunc(maps.Keys(m), bfd.Key.Compare)
}
