package forward

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// flagsOf returns the flags of bpf/maps.h that stand for an entry.
func flagsOf(e *forwarding.Entry) (flags bpfFlag) {
	set := func(flag bpfFlag, on bool) {
		if on {
			flags |= flag
		}
	}
	set(bpfFlagMERGE, e.Second.Merge)
	set(bpfFlagACCEPT, e.Second.Accept)
	set(bpfFlagSUCCESSOR, e.Second.Successor)
	set(bpfFlagORDERED, e.Second.Ordered)
	set(bpfFlagBY_REGISTER, e.Incoming == engine.RegisterTunnel || e.Second.Interface == engine.RegisterTunnel)
	set(bpfFlagREPORT_SECOND, e.Second.Report)
	set(bpfFlagREPORT, e.Report)
	set(bpfFlagREGISTER, e.Register)
	set(bpfFlagFORWARD_AND_REPORT, e.Sources == forwarding.ForwardAndReportSources)
	set(bpfFlagFORWARD_SOURCES, e.Sources == forwarding.ForwardSources)
	set(bpfFlagRESERVED, e.Reserved)
	set(bpfFlagSTANDBY, len(e.Standby) > 0)
	return flags
}

const (
	fromNowhere = uint16(bpfIncomingFROM_NOWHERE)
	fromLocal   = uint16(bpfIncomingFROM_LOCAL)
)

func (r bpfRoute) has(flag bpfFlag) bool { return bpfFlag(r.Flags)&flag != 0 }

func keyOf(c inet.Channel) bpfChannel {
	key := bpfChannel{Group: c.Group.As16()}
	if !c.IsAnySource() {
		key.Source = c.Source.As16()
	}
	return key
}

func (key bpfChannel) channel() inet.Channel {
	c := inet.Channel{Source: netip.AddrFrom16(key.Source), Group: netip.AddrFrom16(key.Group)}
	if key.Source == [16]byte{} {
		return inet.AnySource(c.Group.Unmap())
	}
	if c.Group.Is4In6() {
		return inet.Channel{Source: c.Source.Unmap(), Group: c.Group.Unmap()}
	}
	return c
}

// setEntries adds, replaces and removes routes. Each packet sees the old route or the
// new one, and the counters run on. It returns the first error, and tries them all.
func (f *Forwarder) setEntries(changes []engine.Change[inet.Channel, forwarding.Entry]) (failure error) {
	if len(changes) == 0 {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range changes {
		if c.State == nil {
			failure = cmp.Or(failure, f.commit(), f.remove(c.Key), f.standbys.deleteObsolete())
		} else {
			failure = cmp.Or(failure, f.set(c.Key, c.State))
		}
	}
	return cmp.Or(failure, f.commit(), f.standbys.deleteObsolete())
}

// set adds a route to the batch for the next commit.
func (f *Forwarder) set(c inet.Channel, e *forwarding.Entry) error {
	old, exists := f.routes.Lookup(c)
	if !exists {
		counter, err := f.tables.counters.Take()
		if errors.Is(err, elastic.ErrFull) {
			return fmt.Errorf("the dataplane is full at %d routes", f.tables.counters.Limit())
		}
		if err != nil {
			return err
		}
		old = bpfRoute{Counter: counter, Incoming: fromNowhere, Second: fromNowhere}
	}
	next, err := f.acquire(e)
	next.Counter, next.Serial = old.Counter, old.Serial
	if err == nil {
		err = f.standbys.set(c, next, e.Standby, &f.ports)
	}
	if next.paths() != old.paths() && next.Second != fromNowhere {
		f.serial++
		next.Serial = f.serial
	}
	if err != nil {
		f.release(next)
		if !exists {
			f.tables.counters.Give(next.Counter)
		}
		return fmt.Errorf("install %v: %w", c, err)
	}
	if next.has(bpfFlagFORWARD_SOURCES) {
		f.tables.sightings.Order(f.tables.sightingsLen)
	}
	f.release(old)
	return f.replace(c, old, next)
}

// paths returns a route's two ports, whichever of them is the incoming one.
func (r bpfRoute) paths() [2]uint16 {
	return [2]uint16{min(r.Incoming, r.Second), max(r.Incoming, r.Second)}
}

// replace gives the next version of a route its gate, and adds it to the batch.
func (f *Forwarder) replace(c inet.Channel, old, next bpfRoute) error {
	routes, gated := f.routes.Len(), f.gates.users
	next = f.gates.attach(c, old, next)
	f.followMerge(old, next)
	f.routes.Set(c, next)
	if routes < manyRoutes && f.routes.Len() == manyRoutes || gated == 0 && f.gates.users > 0 {
		f.resize.ring()
	}
	if next != old {
		f.batch.keys = append(f.batch.keys, keyOf(c))
		f.batch.values = append(f.batch.values, next)
	}
	const batchSize = 1024
	if len(f.batch.keys) == batchSize {
		return f.commit()
	}
	return nil
}

// commit writes the batch, since a system call for each route would cost more than its work.
func (f *Forwarder) commit() error {
	keys, values := f.batch.keys, f.batch.values
	if len(keys) == 0 {
		return nil
	}
	f.batch.keys, f.batch.values = keys[:0], values[:0]
	failed, err := f.tables.routes.PutAll(keys, values)
	if err != nil {
		// The kernel still has the old versions of the rest, whose fanouts are about to go.
		for _, key := range failed {
			_ = f.remove(key.channel())
		}
		return fmt.Errorf("install %d routes: %w", len(failed), err)
	}
	return nil
}

func (f *Forwarder) remove(c inet.Channel) error {
	old, exists := f.routes.Lookup(c)
	if !exists {
		return nil
	}
	if err := f.tables.routes.Delete(keyOf(c)); err != nil {
		return fmt.Errorf("remove %v: %w", c, err)
	}
	f.routes.Delete(c)
	f.gates.detach(old, bpfRoute{})
	f.followMerge(old, bpfRoute{})
	f.release(old)
	f.tables.counters.Give(old.Counter)
	return f.standbys.set(c, old, nil, &f.ports)
}

// acquire takes an entry's ports and fanouts. The route must be released even after an error.
func (f *Forwarder) acquire(e *forwarding.Entry) (bpfRoute, error) {
	outgoing := fanoutOf(e)
	next := bpfRoute{Incoming: fromNowhere, Second: fromNowhere, Flags: uint16(flagsOf(e)), Copies: uint16(len(outgoing)), Accepts: uint32(len(e.Accepted))}
	var errs [4]error
	next.Fanout, errs[0] = f.fanouts.acquire(outgoing)
	if len(e.Accepted) > 0 {
		next.Accepted, errs[1] = f.fanouts.acquire(e.Accepted)
	}
	next.Second, errs[2] = f.ports.acquireIncoming(e.Second.Interface)
	if e.Local {
		next.Incoming = fromLocal
	} else {
		next.Incoming, errs[3] = f.ports.acquireIncoming(e.Incoming)
	}
	return next, errors.Join(errs[:]...)
}

func (f *Forwarder) release(r bpfRoute) {
	f.fanouts.release(r.Fanout)
	f.fanouts.release(r.Accepted)
	f.ports.release(f.ports.byNumber[r.Incoming], f.ports.byNumber[r.Second])
}
