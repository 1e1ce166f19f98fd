package forward

import (
	"errors"
	"maps"
	"runtime"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/queue"
	"github.com/coppice-net/coppice/protocols/engine"
)

// A reservation has two halves. Its guarantee is a class of the kernel's HTB. Its limit
// and its mark are a treatment, which also sends the copies to that class.

// A reservationKey is a [dataplane.ReservationKey] of one instance.
type reservationKey struct {
	channel routeKey
	link    string
}

// A Capacity is what the queues of one interface may promise, in kbit/s.
type Capacity struct {
	Bandwidth, Reservable uint32
}

func queueSettings(capacities map[string]Capacity) map[string]queue.Link {
	settings := make(map[string]queue.Link, len(capacities))
	for name, c := range capacities {
		settings[name] = queue.Link(c)
	}
	return settings
}

// CheckQueues refuses a capacity for an interface that has someone else's root qdisc.
func CheckQueues(capacities map[string]Capacity, links map[string]dataplane.Link) error {
	return queue.Check(queueSettings(capacities), links)
}

// SetQueues gives HTB queues to the interfaces that have a capacity, and takes them from
// the others. Call it again when the links change, and from time to time: it puts back
// queues that were deleted, and tries again whatever has failed.
func (f *Forwarder) SetQueues(capacities map[string]Capacity, links map[string]dataplane.Link) error {
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	errs := []error{f.queues.Follow(queueSettings(capacities), links)}
	if !maps.Equal(capacities, f.capacities) {
		f.capacities = maps.Clone(capacities)
		for key := range f.reservations {
			errs = append(errs, f.treat(key))
			f.pauseQueues()
		}
	}
	return errors.Join(errs...)
}

// pauseQueues lets [Instance.Apply] in between the steps of a pass over all reservations.
func (f *Forwarder) pauseQueues() {
	f.queuesMu.Unlock()
	runtime.Gosched()
	f.queuesMu.Lock()
}

// queueWriteTime is how long one update may spend on the kernel's queues.
const queueWriteTime = time.Millisecond

// Busy reports whether some reservations still wait for their queues. Each further
// [Instance.Apply], even of an empty update, writes some more. Until then such a channel
// is policed and marked, and shares the queue of the unreserved traffic.
func (f *Forwarder) Busy() bool { return f.queuesBusy }

// reserve makes the queues first, since a source may be put in that of its group.
func (f *Forwarder) reserve(in *instance, changes []engine.Change[dataplane.ReservationKey, dataplane.Reservation]) error {
	if len(changes) == 0 && !f.queuesBusy {
		return nil
	}
	f.queuesMu.Lock()
	defer f.queuesMu.Unlock()
	keyOf := func(k dataplane.ReservationKey) reservationKey {
		return reservationKey{routeKey{k.Channel, in}, k.Interface}
	}
	var errs []error
	for _, c := range changes {
		var stream queue.Stream
		if c.State == nil {
			delete(f.reservations, keyOf(c.Key))
		} else {
			f.reservations[keyOf(c.Key)] = c.State
			if !c.State.WithGroup {
				stream = queue.Stream{Rate: c.State.Guaranteed, DSCP: c.State.DSCP, Depth: c.State.QueueDepth}
			}
		}
		errs = append(errs, f.queues.Set(c.Key.Interface, c.Key.Channel, stream))
	}
	errs = append(errs, f.queues.WriteSome(queueWriteTime))
	f.queuesBusy = f.queues.Busy()
	for _, c := range changes {
		errs = append(errs, f.treat(keyOf(c.Key)))
	}
	return errors.Join(errs...)
}

// treat brings a treatment into line with its reservation.
func (f *Forwarder) treat(key reservationKey) error {
	r := f.reservations[key]
	if r == nil {
		return f.removeTreatment(key)
	}
	owner := key.channel
	if r.WithGroup {
		owner = owner.anySource()
	}
	t := bpfTreatment{Limit: r.Limit, Dscp: r.DSCP, Class: f.queues.Class(key.link, owner.Channel)}
	if t == (bpfTreatment{}) {
		return f.removeTreatment(key)
	}
	return f.setTreatment(key, t)
}
