package router

import (
	"slices"
	"sync"

	"github.com/coppice-net/coppice/dataplane"
)

// An updateQueue makes the dataplane's updates on another goroutine, in their order, while the
// engines work out the next. That is only for a start. Until the takeover our programs
// forward nothing and no packet goes out, so nothing depends on when an update is made.
type updateQueue struct {
	updates chan waitingUpdate
}

type waitingUpdate struct {
	installer *installer
	update    dataplane.Update
}

// maxWaitingUpdates is enough updates for the engines to go on while the kernel makes a large map.
const maxWaitingUpdates = 256

// withUpdateQueue gives the instances' installers one while work runs. It returns when every update has been made.
func withUpdateQueue(instances []*instance, work func()) {
	q := &updateQueue{updates: make(chan waitingUpdate, maxWaitingUpdates)}
	var writer sync.WaitGroup
	writer.Go(q.write)
	for _, in := range instances {
		in.installer.queue = q
	}
	work()
	close(q.updates)
	writer.Wait()
	for _, in := range instances {
		in.installer.queue = nil
	}
}

// add copies the update's lists, since the engines reuse theirs.
func (q *updateQueue) add(i *installer, u dataplane.Update) {
	u.Interfaces = slices.Clone(u.Interfaces)
	u.Boundaries = slices.Clone(u.Boundaries)
	u.Patience = slices.Clone(u.Patience)
	u.Reservations = slices.Clone(u.Reservations)
	u.Streams = slices.Clone(u.Streams)
	u.Entries = slices.Clone(u.Entries)
	q.updates <- waitingUpdate{i, u}
}

func (q *updateQueue) write() {
	for waiting := range q.updates {
		_ = waiting.installer.write(waiting.update) // it reports a failure, and tries again
	}
}
