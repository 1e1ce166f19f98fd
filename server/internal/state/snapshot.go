package state

// A snapshot is the rows as they were at one moment. Copying a million of them under the
// lock would hold up the router, so a large table is copied in steps while it goes on
// changing. A watch of the snapshot's own keeps the old value of each row that changes.

import (
	"iter"
	"runtime"
	"slices"
	"sync"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// copyStep is how many rows a reader copies before it lets go of the lock.
const copyStep = 1024

// beginSnapshot fixes the moment, and needs the lock held. Its result must be called once, without the lock.
func (s *Store) beginSnapshot(tables []anyTable, selection tree.Selection) (finish func() iter.Seq[Row]) {
	var begun []func() rows
	for _, t := range tables {
		begun = append(begun, t.snapshot(selection, &s.mu))
	}
	return func() iter.Seq[Row] {
		var parts []rows
		for _, finish := range begun {
			parts = append(parts, finish())
		}
		return concat(parts)
	}
}

func concat(parts []rows) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		for _, part := range parts {
			for row := range part {
				if !yield(row) {
					return
				}
			}
		}
	}
}

// snapshot is [Store.beginSnapshot] for one table.
func (t *rowTable[K, V]) snapshot(selection tree.Selection, lock sync.Locker) (finish func() rows) {
	picked, complete := t.named(selection)
	if complete {
		return func() rows { return t.rows(picked) }
	}
	w := &Watch{forSnapshot: true}
	t.watch(w)
	size := t.values.Len()
	return func() rows { return t.rows(t.copyInSteps(w, size, lock)) }
}

// copyInSteps returns the rows as they were when a watch began, some perhaps twice. It ends the watch.
func (t *rowTable[K, V]) copyInSteps(w *Watch, size int, lock sync.Locker) []version[K, V] {
	picked := make([]version[K, V], 0, size)
	passed := 0
	lock.Lock()
	changed := t.pending[w]
	for key, value := range t.values.All() {
		if c, has := changed[key]; has {
			value = c.old
		}
		if value != nil {
			picked = append(picked, version[K, V]{key: key, next: value})
		}
		passed++
		if passed%copyStep == 0 {
			lock.Unlock()
			runtime.Gosched() // or a waiting writer would lose the race for the lock
			lock.Lock()
		}
	}
	t.unwatch(w)
	lock.Unlock()

	for key, c := range changed { // the loop misses a row that was deleted ahead of it
		if c.old != nil {
			picked = append(picked, version[K, V]{key: key, next: c.old})
		}
	}
	return picked
}

// named looks up the rows that a selection names by their keys. It fails if the selection may reach others.
func (t *rowTable[K, V]) named(selection tree.Selection) (picked []version[K, V], complete bool) {
	var malformed K
	for _, p := range selection {
		if !(tree.Selection{p}).Reaches(t.schema) {
			continue
		}
		at := slices.IndexFunc(p, func(s tree.Step) bool { return s.Schema == t.schema })
		if t.key == nil || at < 0 || p[at].IsWild() {
			return nil, false
		}
		key := t.key(p[:at+1])
		if key == malformed {
			return nil, false
		}
		if value := t.values.Get(key); value != nil {
			picked = append(picked, version[K, V]{key: key, next: value})
		}
	}
	return picked, true
}
