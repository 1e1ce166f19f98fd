// Package history keeps a router's recent events, in rings of a fixed size. Those of the router
// itself have a ring of their own, so that the events of ten thousand channels cannot push their cause out.
package history

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
)

// The sizes of the rings.
const (
	ChannelEvents = 1 << 16
	RouterEvents  = 1 << 12
)

// batch is how many events of a ring one flush gives. A million routes may change at once, and
// most of their events are then dropped unread, at next to no cost.
const batch = 2048

// A History gives its events away, and tells when each is to be forgotten. The zero value is empty.
type History struct {
	lastID           uint64
	channels, router ring
}

type ring struct {
	pending [][]Event // in batches, oldest first
	kept    []Key     // of those that have been given away, oldest first
}

// Add returns the event with its ID.
func (h *History) Add(e Event) Event {
	h.lastID++
	e.ID = h.lastID
	h.Amend(e)
	return e
}

// Amend replaces an event, unless it has been forgotten.
func (h *History) Amend(e Event) {
	if e.Channel.Group.IsValid() {
		h.channels.add(&e, ChannelEvents)
	} else {
		h.router.add(&e, RouterEvents)
	}
}

func (r *ring) add(e *Event, size int) {
	if n := len(r.pending); n == 0 || len(r.pending[n-1]) == batch {
		var next []Event
		if n > size/batch+1 { // one batch may be of amendments
			next = r.pending[0][:0]
			r.pending = slices.Delete(r.pending, 0, 1)
		} else if n > 0 { // a storm has begun
			next = make([]Event, 0, batch)
		}
		r.pending = append(r.pending, next)
	}
	last := &r.pending[len(r.pending)-1]
	*last = append(*last, *e)
}

// Flush returns some of the new and amended events, oldest first, and the keys of those to forget.
func (h *History) Flush() []engine.Change[Key, Event] {
	return append(h.router.flush(RouterEvents), h.channels.flush(ChannelEvents)...)
}

func (r *ring) flush(size int) (changes []engine.Change[Key, Event]) {
	if len(r.pending) == 0 {
		return nil
	}
	changes = make([]engine.Change[Key, Event], 0, len(r.pending[0]))
	for n := range r.pending[0] {
		e := &r.pending[0][n] // the batch is never written to again
		key := Key{e.Channel.Group, e.ID}
		isNew := len(r.kept) == 0 || e.ID > r.kept[len(r.kept)-1].ID
		if isNew && len(r.kept) == size {
			changes = append(changes, engine.Change[Key, Event]{Key: r.kept[0]})
			r.kept = r.kept[1:]
		}
		if isNew {
			r.kept = append(r.kept, key)
		}
		if isNew || r.has(e.ID) {
			changes = append(changes, engine.Change[Key, Event]{Key: key, State: e})
		}
	}
	r.pending = slices.Delete(r.pending, 0, 1)
	return changes
}

func (r *ring) has(id uint64) bool {
	_, found := slices.BinarySearchFunc(r.kept, id, func(k Key, id uint64) int { return cmp.Compare(k.ID, id) })
	return found
}
