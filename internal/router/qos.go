package router

import (
	"errors"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/dataplane/queue"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// reserve makes the queues first, since a source may be put in that of its group.
func (r *Router) reserve(changes []engine.Change[dataplane.ReservationKey, dataplane.Reservation]) error {
	var errs []error
	for _, c := range changes {
		var stream queue.Stream
		r.reservations[c.Key] = c.State
		if c.State == nil {
			delete(r.reservations, c.Key)
		} else if !c.State.WithGroup {
			stream = queue.Stream{Rate: c.State.Guaranteed, DSCP: c.State.DSCP}
		}
		errs = append(errs, r.queues.Set(c.Key.Interface, c.Key.Channel, stream))
	}
	for _, c := range changes {
		errs = append(errs, r.treat(c.Key))
	}
	return errors.Join(errs...)
}

func (r *Router) treat(key dataplane.ReservationKey) error {
	var t forward.Treatment
	if s := r.reservations[key]; s != nil {
		owner := key.Channel
		if s.WithGroup {
			owner = inet.AnySource(key.Channel.Group)
		}
		t = forward.Treatment{Limit: s.Limit, DSCP: s.DSCP, Class: r.queues.Class(key.Interface, owner)}
	}
	return r.forwarder.SetTreatment(key.Channel, key.Interface, t)
}

// treatAll follows a change of the interfaces that have queues.
func (r *Router) treatAll() {
	for key := range r.reservations {
		r.report(r.treat(key))
	}
}
