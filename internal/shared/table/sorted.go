package table

import (
	"math/bits"

	"github.com/tidwall/btree"
)

// NewSorted returns an empty table that keeps its pages in order, for [Table.From].
func NewSorted[V any, K comparable](keys Keys[K]) Table[K, V] {
	t := New[V](keys)
	less := func(a, b K) bool { return keys.Compare(a, b) < 0 }
	t.order = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	return t
}

// From returns a function that gives the entries of a sorted table one by one, from a
// key on and in the order of [Table.Ordered]. The table may change between calls.
func (t *Table[K, V]) From(key K) func() (K, V, bool) {
	first, place := t.keys.Move(key, 0)
	ahead := ^uint64(0) << place // the places of that page which are still to come
	return func() (key K, value V, more bool) {
		for t.taken(first)&ahead == 0 {
			next, found := t.pageAfter(first)
			if !found {
				return key, value, false
			}
			first = next
			ahead = ^uint64(0)
		}
		place := Place(bits.TrailingZeros64(t.taken(first) & ahead))
		ahead = ^uint64(1) << place
		key, _ = t.keys.Move(first, place)
		value, _ = t.lookup(first, place)
		return key, value, true
	}
}

func (t *Table[K, V]) pageAfter(first K) (next K, found bool) {
	t.order.Ascend(first, func(other K) bool {
		next = other
		found = other != first
		return !found
	})
	return next, found
}
