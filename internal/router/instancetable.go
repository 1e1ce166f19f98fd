package router

import (
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
)

// vrfsPerTurn keeps a turn short when many VRFs have work at once.
const vrfsPerTurn = 4

// An instanceTable holds the network instances, and says which of them a turn is to serve. The
// default instance is served in every turn. A VRF waits in line once it has had an event or is
// due, so idle ones cost a turn next to nothing.
type instanceTable struct {
	all    []*instance // the default instance comes first
	byName map[string]*instance
	queue  []*instance
}

func (t *instanceTable) add(in *instance) {
	if t.byName == nil {
		t.byName = map[string]*instance{}
	}
	t.all = append(t.all, in)
	t.byName[in.vrf] = in
}

// wake must go with every event of an instance's. It returns the instance, and ignores nil.
func (t *instanceTable) wake(in *instance) *instance {
	if in != nil && in.vrf != "" && !in.queued {
		in.queued = true
		t.queue = append(t.queue, in)
	}
	return in
}

// named wakes an instance, and returns nil if there is none of that name.
func (t *instanceTable) named(vrf string) *instance { return t.wake(t.byName[vrf]) }

// wakeDue wakes those whose timers are due.
func (t *instanceTable) wakeDue(now engine.Instant) {
	for _, in := range t.all {
		if in.due <= now {
			t.wake(in)
		}
	}
}

// waiting returns the instances of one turn. Each must then be given to [instanceTable.served].
func (t *instanceTable) waiting() []*instance {
	if len(t.queue) == 0 {
		return t.all[:1]
	}
	count := min(len(t.queue), vrfsPerTurn)
	turn := slices.Concat(t.all[:1], t.queue[:count])
	t.queue = t.queue[count:]
	for _, in := range turn {
		in.queued = false
	}
	return turn
}

// served follows an instance's slice. One that is leaving goes when it has withdrawn from everything.
func (t *instanceTable) served(in *instance) {
	in.due = in.deadline()
	switch {
	case in.busy():
		t.wake(in)
	case in.leaving && !in.queued && t.byName[in.vrf] == in:
		t.all = slices.DeleteFunc(t.all, func(other *instance) bool { return other == in })
		delete(t.byName, in.vrf)
	}
}

// busy reports whether some large work has slices left, or some VRF waits for its turn.
func (t *instanceTable) busy() bool { return len(t.queue) > 0 || t.all[0].busy() }

// deadline returns when the next turn is due, if no event comes.
func (t *instanceTable) deadline() engine.Instant {
	if t.busy() {
		return 0
	}
	earliest := t.all[0].deadline()
	for _, in := range t.all[1:] {
		earliest = min(earliest, in.due)
	}
	return earliest
}
