package inet

import (
	"iter"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
)

// A Table is a map in which neighbouring groups share a page. Operators number their
// channels in blocks, so an entry mostly costs no more than its value. A plain map of
// a million channels is ten times as large, and misses the CPU's cache at every step.
type Table[K comparable, V any] struct {
	keys  Keys[K]
	pages map[K]*page[V] // by the key of place zero
	len   int
}

const pageSize = 64

type page[V any] struct {
	taken  uint64 // a bit for each place
	values []V    // of those
}

// Keys is what a [Table] knows of its keys.
type Keys[K comparable] struct {
	Compare func(a, b K) int
	// Move is [MoveGroup] for the key's group. Without it each key has a page to itself.
	Move func(K, Place) (K, Place)
}

// A Place is where a group is in its page.
type Place uint8

// MoveGroup returns the group at another place of the same page, and the place that it left.
func MoveGroup(group netip.Addr, to Place) (netip.Addr, Place) {
	if !group.IsValid() || group.Zone() != "" {
		return group, 0
	}
	b := group.As16()
	from := b[15] % pageSize
	if b[15] += byte(to) - from; group.Is4() {
		return netip.AddrFrom4([4]byte(b[12:])), Place(from)
	}
	return netip.AddrFrom16(b), Place(from)
}

// GroupKeys are for a table of groups.
func GroupKeys() Keys[netip.Addr] { return Keys[netip.Addr]{netip.Addr.Compare, MoveGroup} }

// ChannelKeys are for a table of channels.
func ChannelKeys() Keys[Channel] {
	return Keys[Channel]{Channel.Compare, func(c Channel, to Place) (_ Channel, from Place) {
		c.Group, from = MoveGroup(c.Group, to)
		return c, from
	}}
}

// NewTable returns an empty table. The zero Table is empty too, but cannot be added to.
func NewTable[V any, K comparable](keys Keys[K]) Table[K, V] {
	if keys.Move == nil {
		keys.Move = func(key K, _ Place) (K, Place) { return key, 0 }
	}
	return Table[K, V]{keys: keys, pages: map[K]*page[V]{}}
}

func (p *page[V]) search(place Place) (at int, found bool) {
	if p == nil {
		return 0, false
	}
	return bits.OnesCount64(p.taken & (1<<place - 1)), p.taken>>place&1 != 0
}

// Len returns the number of entries.
func (t *Table[K, V]) Len() int { return t.len }

// Lookup returns a key's value, and whether it has one.
func (t *Table[K, V]) Lookup(key K) (value V, found bool) {
	if t.len == 0 {
		return value, false
	}
	first, place := t.keys.Move(key, 0)
	p := t.pages[first]
	at, found := p.search(place)
	if found {
		value = p.values[at]
	}
	return value, found
}

// Get returns a key's value, or else zero.
func (t *Table[K, V]) Get(key K) V {
	value, _ := t.Lookup(key)
	return value
}

// Set adds or replaces an entry.
func (t *Table[K, V]) Set(key K, value V) {
	first, place := t.keys.Move(key, 0)
	p := t.pages[first]
	if p == nil {
		p = &page[V]{}
		t.pages[first] = p
	}
	if at, found := p.search(place); found {
		p.values[at] = value
	} else {
		p.taken, p.values = p.taken|1<<place, slices.Insert(p.values, at, value)
		t.len++
	}
}

// Delete removes an entry, if it is there.
func (t *Table[K, V]) Delete(key K) {
	if t.len == 0 {
		return
	}
	first, place := t.keys.Move(key, 0)
	p := t.pages[first]
	at, found := p.search(place)
	if !found {
		return
	}
	t.len--
	switch p.taken, p.values = p.taken&^(1<<place), slices.Delete(p.values, at, at+1); {
	case p.taken == 0:
		delete(t.pages, first)
	case len(p.values) < cap(p.values)/4: // or one listener could hold on to a whole page
		p.values = slices.Clone(p.values)
	}
}

// All yields the entries in no set order. The loop may set and delete any: it does not
// get those that are gone, and may or may not get those that are new.
func (t *Table[K, V]) All() iter.Seq2[K, V] { return t.walk(maps.Keys(t.pages)) }

// Ordered is [Table.All] in the order of the pages, which for groups is their own.
func (t *Table[K, V]) Ordered() iter.Seq2[K, V] {
	return t.walk(slices.Values(slices.SortedFunc(maps.Keys(t.pages), t.keys.Compare)))
}

func (t *Table[K, V]) walk(firsts iter.Seq[K]) iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for first := range firsts {
			p := t.pages[first]
			for next := 0; p != nil && p.taken>>next != 0; next++ {
				next += bits.TrailingZeros64(p.taken >> next)
				key, _ := t.keys.Move(first, Place(next))
				if at, _ := p.search(Place(next)); !yield(key, p.values[at]) {
					return
				}
			}
		}
	}
}
