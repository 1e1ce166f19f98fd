package forward

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A routeTable writes the routes, and holds what each needs of the other tables.
type routeTable struct {
	table.Table[routeKey, bpfRoute]

	instances *instanceTable
	tables    *tables
	ports     *portTable
	fanouts   *fanoutTable
	counters  *portCounterTable
	monitors  *monitorTable
	standbys  *standbyTable
	gates     *gateTable
	records   *recordTable
	merge     *MergeSettings
	resize    bell // the rings

	serial uint32 // of the latest pair of paths
	batch  struct {
		keys   []bpfChannel
		values []bpfRoute
	}
}

// setEntries adds, replaces and removes routes. Each packet sees the old route or the
// new one, and the counters run on. It returns the first error, and tries them all.
func (f *Forwarder) setEntries(in *instance, changes []engine.Change[inet.Channel, forwarding.Entry]) (failure error) {
	if len(changes) == 0 {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range changes {
		if c.State == nil {
			failure = cmp.Or(failure, f.routes.commit(), f.routes.remove(routeKey{c.Key, in}), f.standbys.deleteObsolete())
		} else {
			failure = cmp.Or(failure, f.routes.set(routeKey{c.Key, in}, c.State))
		}
	}
	return cmp.Or(failure, f.routes.commit(), f.standbys.deleteObsolete())
}

// set adds a route to the batch for the next commit.
func (t *routeTable) set(c routeKey, e *forwarding.Entry) error {
	old, exists := t.Lookup(c)
	if !exists {
		counter, err := t.tables.counters.Take()
		if errors.Is(err, elastic.ErrFull) {
			return fmt.Errorf("the dataplane is full at %d routes", t.tables.counters.Limit())
		}
		if err != nil {
			return err
		}
		old = bpfRoute{Counter: counter, Incoming: fromNowhere, Second: fromNowhere}
	}
	next, err := t.acquire(e)
	next.Counter, next.Serial, next.Monitor = old.Counter, old.Serial, old.Monitor
	if err == nil {
		err = t.counters.setFanout(next.Counter, t.fanouts.byID[old.Fanout], t.fanouts.byID[next.Fanout])
	}
	if err == nil {
		err = t.counters.setPaths(next)
	}
	if err == nil {
		err = t.standbys.set(c, next, e.Standby, t.ports)
	}
	if next.paths() != old.paths() && next.Second != fromNowhere {
		t.serial++
		next.Serial = t.serial
	}
	if err != nil {
		t.release(next)
		if !exists {
			t.giveCounter(next.Counter)
		}
		return fmt.Errorf("install %v: %w", c, err)
	}
	if next.has(bpfFlagFORWARD_SOURCES) {
		t.tables.sightings.Order(t.tables.sightingsLen)
	}
	t.release(old)
	return t.replace(c, old, next)
}

func (t *routeTable) giveCounter(number uint32) {
	t.counters.remove(number)
	t.tables.counters.Give(number)
}

// paths returns a route's two ports, whichever of them is the incoming one.
func (r bpfRoute) paths() [2]uint16 {
	return [2]uint16{min(r.Incoming, r.Second), max(r.Incoming, r.Second)}
}

// replace gives the next version of a route its gate and its monitor, and adds it to the batch.
func (t *routeTable) replace(c routeKey, old, next bpfRoute) error {
	routes, gated := t.Len(), t.gates.users
	next = t.monitors.attach(c, t.gates.attach(c, old, next))
	t.monitors.detach(old, next)
	t.followMerge(old, next)
	t.Set(c, next)
	if routes < manyRoutes && t.Len() == manyRoutes || gated == 0 && t.gates.users > 0 {
		t.resize.ring()
	}
	if next != old {
		t.batch.keys = append(t.batch.keys, keyOf(c))
		t.batch.values = append(t.batch.values, next)
	}
	const batchSize = 1024
	if len(t.batch.keys) == batchSize {
		return t.commit()
	}
	return nil
}

// commit writes the batch, since a system call for each route would cost more than its work.
func (t *routeTable) commit() error {
	keys, values := t.batch.keys, t.batch.values
	if len(keys) == 0 {
		return nil
	}
	t.batch.keys, t.batch.values = keys[:0], values[:0]
	failed, err := t.tables.routes.PutAll(keys, values)
	if err != nil {
		// The kernel still has the old versions of the rest, whose fanouts are about to go.
		for _, key := range failed {
			_ = t.remove(routeKey{key.channel(), t.instances.byNumber[key.Instance]})
		}
		return fmt.Errorf("install %d routes: %w", len(failed), err)
	}
	return nil
}

func (t *routeTable) remove(c routeKey) error {
	old, exists := t.Lookup(c)
	if !exists {
		return nil
	}
	if err := t.tables.routes.Delete(keyOf(c)); err != nil {
		return fmt.Errorf("remove %v: %w", c, err)
	}
	t.Delete(c)
	t.gates.detach(old, bpfRoute{})
	t.monitors.detach(old, bpfRoute{})
	t.followMerge(old, bpfRoute{})
	t.release(old)
	t.giveCounter(old.Counter)
	return t.standbys.set(c, old, nil, t.ports)
}

// acquire takes an entry's ports and fanouts. The route must be released even after an error.
func (t *routeTable) acquire(e *forwarding.Entry) (bpfRoute, error) {
	outgoing := fanoutOf(e)
	next := bpfRoute{Incoming: fromNowhere, Second: fromNowhere, Flags: uint16(flagsOf(e)), Copies: uint16(len(outgoing)), Accepts: uint32(len(e.Accepted))}
	var errs [4]error
	next.Fanout, errs[0] = t.fanouts.acquire(outgoing)
	if len(e.Accepted) > 0 {
		next.Accepted, errs[1] = t.fanouts.acquire(e.Accepted)
	}
	next.Second, errs[2] = t.ports.acquireIncoming(e.Second.Interface)
	if e.Local {
		next.Incoming = fromLocal
	} else {
		next.Incoming, errs[3] = t.ports.acquireIncoming(e.Incoming)
	}
	return next, errors.Join(errs[:]...)
}

func (t *routeTable) release(r bpfRoute) {
	t.fanouts.release(r.Fanout)
	t.fanouts.release(r.Accepted)
	t.ports.release(t.ports.byNumber[r.Incoming], t.ports.byNumber[r.Second])
}

// followMerge tells the table of records of a route that begins or ceases to make them.
func (t *routeTable) followMerge(old, next bpfRoute) {
	makes := func(r bpfRoute) bool { return r.merges() || r.isLeg() }
	switch {
	case makes(next) && !makes(old):
		rate := t.tables.counters.At(next.Counter).rate(monotonicNow())
		t.records.edit(func(d *demand) {
			d.merges++
			d.expected += float64(rate) * t.merge.Window.Seconds()
		})
	case makes(old) && !makes(next):
		t.records.edit(func(d *demand) { d.merges-- })
	}
}
