package forward

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A Route says where a channel comes from and goes to. Unless it is [Open] or
// [TwoWay], a (*,G) route forwards nothing: it asks for a [NewFlow] signal for each new source.
type Route struct {
	Incoming string // may be empty
	Local    bool   // accept what this machine sends, on any interface
	Outgoing []string
	Accepted []string // further ways in, with no merge

	Standby string // a second way in; may be empty
	Flags   Flags
}

// Flags say what else a route does.
type Flags uint16

// The flags.
const (
	// Merge drops a packet whose copy has come by the other way in.
	Merge = Flags(bpfFlagMERGE)
	// Accept takes packets from the standby interface. Without it, a merge only records.
	Accept = Flags(bpfFlagACCEPT)
	// Successor makes the standby interface the only way in at its first packet,
	// if there is no merge or no room for it.
	Successor = Flags(bpfFlagSUCCESSOR)
	// Announce sends an [Arrival] for the standby interface, and Silent for either.
	Announce = Flags(bpfFlagANNOUNCE)
	Silent   = Flags(bpfFlagSILENT)
	// Register sends each packet up as [ToRegister], besides forwarding it.
	Register = Flags(bpfFlagREGISTER)
	// Open makes a (*,G) route forward a new source itself, with an [Arrival].
	Open = Flags(bpfFlagOPEN)
	// TwoWay makes a (*,G) route forward all its sources, with no signal.
	TwoWay = Flags(bpfFlagTWO_WAY)
	// Treated looks for a [Treatment] on each outgoing interface.
	Treated = Flags(bpfFlagTREATED)
)

const (
	fromNowhere = uint16(bpfIncomingFROM_NOWHERE)
	fromLocal   = uint16(bpfIncomingFROM_LOCAL)
)

func (r bpfRoute) has(flag Flags) bool { return Flags(r.Flags)&flag != 0 }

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

// SetRoute adds or replaces a route, by the next [Forwarder.Commit]. Each packet sees
// the old one or the new one, and the counters run on.
func (f *Forwarder) SetRoute(c inet.Channel, r Route) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	old, exists := f.routes.Lookup(c)
	if !exists {
		counter, err := f.counters.acquire()
		if err != nil {
			return err
		}
		old = bpfRoute{Counter: counter, Incoming: fromNowhere, Standby: fromNowhere}
	}
	next, err := f.acquire(r)
	next.Counter, next.Serial = old.Counter, old.Serial
	if next.Standby != old.Standby || next.has(Successor) && !old.has(Successor) { // an earlier flip does not count
		f.serial++
		next.Serial = f.serial
	}
	if err != nil {
		f.release(next)
		if !exists {
			f.counters.release(next.Counter)
		}
		return fmt.Errorf("install %v: %w", c, err)
	}
	f.routes.Set(c, next)
	f.release(old)
	if next != old {
		f.batch.keys, f.batch.values = append(f.batch.keys, keyOf(c)), append(f.batch.values, next)
	}
	const most = 1024
	if len(f.batch.keys) == most {
		return f.commit()
	}
	return nil
}

// Commit writes the routes that have been set. The system call costs more than its work.
func (f *Forwarder) Commit() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.commit()
}

func (f *Forwarder) commit() error {
	keys, values := f.batch.keys, f.batch.values
	if len(keys) == 0 {
		return nil
	}
	f.batch.keys, f.batch.values = keys[:0], values[:0]
	if done, err := f.objects.Routes.BatchUpdate(keys, values, nil); err != nil {
		for _, key := range keys[done:] { // what the kernel has of them may name a list that is about to go
			_ = f.remove(key.channel())
		}
		return fmt.Errorf("install %d routes: %w", len(keys)-done, err)
	}
	return nil
}

// RemoveRoute removes a route, if it is there.
func (f *Forwarder) RemoveRoute(c inet.Channel) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return errors.Join(f.commit(), f.remove(c))
}

func (f *Forwarder) remove(c inet.Channel) error {
	old, exists := f.routes.Lookup(c)
	if !exists {
		return nil
	}
	if err := f.objects.Routes.Delete(new(keyOf(c))); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return fmt.Errorf("remove %v: %w", c, err)
	}
	f.routes.Delete(c)
	f.release(old)
	f.counters.release(old.Counter)
	return nil
}

// acquire returns what must be released, even with an error.
func (f *Forwarder) acquire(r Route) (bpfRoute, error) {
	next := bpfRoute{Incoming: fromNowhere, Standby: fromNowhere, Flags: uint16(r.Flags), Copies: uint16(len(r.Outgoing)), Accepts: uint32(len(r.Accepted))}
	var errs [4]error
	next.Fanout, errs[0] = f.fanouts.acquire(r.Outgoing)
	if len(r.Accepted) > 0 {
		next.Accepted, errs[1] = f.fanouts.acquire(r.Accepted)
	}
	next.Standby, errs[2] = f.ports.acquireWayIn(r.Standby)
	if r.Local {
		next.Incoming = fromLocal
	} else {
		next.Incoming, errs[3] = f.ports.acquireWayIn(r.Incoming)
	}
	return next, errors.Join(errs[:]...)
}

func (f *Forwarder) release(r bpfRoute) {
	f.fanouts.release(r.Fanout)
	f.fanouts.release(r.Accepted)
	f.ports.release(f.ports.byNumber[r.Incoming], f.ports.byNumber[r.Standby])
}
