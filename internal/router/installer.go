package router

import (
	"cmp"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An installer is a back end that keeps the entries, boundaries, streams and reservations of an update that
// failed, as when the kernel had no memory, and writes them again. The engines tell of each
// change only once.
type installer struct {
	dataplane.Backend
	faults *fault.Board
	vrf    string
	// queue is nil except during a start.
	queue *updateQueue

	entries      [inet.Families]unwritten[inet.Channel, forwarding.Entry]
	boundaries   [inet.Families]unwritten[string, forwarding.Boundary]
	streams      [inet.Families]unwritten[inet.Channel, forwarding.RedundantStream]
	reservations [inet.Families]unwritten[dataplane.ReservationKey, dataplane.Reservation]
}

// unwritten holds the latest change of each key that may not have reached the kernel.
type unwritten[K comparable, S any] map[K]*S

// Apply implements [dataplane.Backend]. With a queue it returns before the update is made.
func (i *installer) Apply(u dataplane.Update) error {
	if i.queue != nil {
		i.queue.add(i, u)
		return nil
	}
	return i.write(u)
}

func (i *installer) write(u dataplane.Update) error {
	err := i.Backend.Apply(u)
	i.entries[u.Family].note(u.Entries, err)
	i.boundaries[u.Family].note(u.Boundaries, err)
	i.streams[u.Family].note(u.Streams, err)
	i.reservations[u.Family].note(u.Reservations, err)
	if err != nil {
		i.faults.Report(fault.InstallRoutes, i.vrf, err)
	}
	return err
}

// retry writes as many again as a turn has room for.
func (i *installer) retry() {
	var failure error
	left := 0
	for f := range inet.Families {
		u := dataplane.Update{Family: f, Entries: i.entries[f].some(), Streams: i.streams[f].some(), Reservations: i.reservations[f].some()}
		u.Boundaries = i.boundaries[f].some()
		if len(u.Entries)+len(u.Boundaries)+len(u.Streams)+len(u.Reservations) > 0 {
			failure = cmp.Or(failure, i.Apply(u))
		}
		left += len(i.entries[f]) + len(i.boundaries[f]) + len(i.streams[f]) + len(i.reservations[f])
	}
	if failure == nil && left == 0 {
		i.faults.Report(fault.InstallRoutes, i.vrf, nil)
	}
}

func (w *unwritten[K, S]) note(changes []engine.Change[K, S], failure error) {
	if failure == nil && len(*w) == 0 {
		return
	}
	if *w == nil {
		*w = unwritten[K, S]{}
	}
	for _, c := range changes {
		if failure == nil {
			delete(*w, c.Key)
		} else {
			(*w)[c.Key] = c.State
		}
	}
}

// some returns a different choice each time, so that one that always fails holds up no other.
func (w *unwritten[K, S]) some() (changes []engine.Change[K, S]) {
	for key, state := range *w {
		if len(changes) == 8*timer.Burst {
			break
		}
		changes = append(changes, engine.Change[K, S]{Key: key, State: state})
	}
	return changes
}
