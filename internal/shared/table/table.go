// Package table holds maps for very many groups or channels.
package table

import (
	"encoding/binary"
	"iter"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/tidwall/btree"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Table is a map in which neighbouring groups share a page. Operators number their
// channels in blocks, so an entry mostly costs no more than its value. A plain map of
// a million channels is ten times as large, and misses the CPU's cache at every step.
//
// A lookup writes to the table too, so not even readers may use it concurrently.
type Table[K comparable, V any] struct {
	keys    Keys[K]
	pages   map[K]*page[V] // by the key of place zero
	singles map[K]single[V]
	order   *btree.BTreeG[K] // of those keys, in a sorted table
	len     int

	// The last page to be found, or nil. The next key is mostly in it too.
	recent      *page[V]
	recentFirst K
}

const pageSize = 64

type page[V any] struct {
	taken  uint64 // a bit for each place
	values []V    // of the places that are taken, in order
}

// A single is an entry that has had no neighbour yet, and so is spared the cost of a page.
type single[V any] struct {
	place Place
	value V
}

// Keys is what a [Table] knows of its keys.
type Keys[K comparable] struct {
	Compare func(a, b K) int
	// Move is [MoveGroup] for the key's group. Without it no key has neighbours.
	Move func(K, Place) (K, Place)
}

// A Place is where a group is in its page.
type Place uint8

// MoveGroup returns the group at another place of the same page, and the place that it left.
func MoveGroup(group netip.Addr, to Place) (netip.Addr, Place) {
	if !group.IsValid() || group.Zone() != "" {
		return group, 0
	}
	// These work on whole words, since the CPU stalls on reading one of which an octet was just written.
	if group.Is4() {
		b := group.As4()
		n := binary.BigEndian.Uint32(b[:])
		binary.BigEndian.PutUint32(b[:], n-n%pageSize+uint32(to))
		return netip.AddrFrom4(b), Place(n % pageSize)
	}
	b := group.As16()
	n := binary.BigEndian.Uint64(b[8:])
	binary.BigEndian.PutUint64(b[8:], n-n%pageSize+uint64(to))
	return netip.AddrFrom16(b), Place(n % pageSize)
}

// GroupKeys are for a table of groups.
func GroupKeys() Keys[netip.Addr] { return Keys[netip.Addr]{netip.Addr.Compare, MoveGroup} }

// ChannelKeys are for a table of channels.
func ChannelKeys() Keys[inet.Channel] {
	return Keys[inet.Channel]{inet.Channel.Compare, func(c inet.Channel, to Place) (_ inet.Channel, from Place) {
		c.Group, from = MoveGroup(c.Group, to)
		return c, from
	}}
}

// New returns an empty table. The zero Table is empty too, but cannot be added to.
func New[V any, K comparable](keys Keys[K]) Table[K, V] {
	if keys.Move == nil {
		keys.Move = func(key K, _ Place) (K, Place) { return key, 0 }
	}
	return Table[K, V]{keys: keys, pages: map[K]*page[V]{}, singles: map[K]single[V]{}}
}

func (p *page[V]) search(place Place) (at int, found bool) {
	return bits.OnesCount64(p.taken & (1<<place - 1)), p.taken>>place&1 != 0
}

// pageOf takes the key of place zero. It returns nil if there is no such page.
func (t *Table[K, V]) pageOf(first K) *page[V] {
	if t.recent == nil || t.recentFirst != first {
		t.recent = t.pages[first]
		t.recentFirst = first
	}
	return t.recent
}

// Len returns the number of entries.
func (t *Table[K, V]) Len() int { return t.len }

// Lookup returns a key's value, and whether it has one.
func (t *Table[K, V]) Lookup(key K) (value V, found bool) {
	if t.len == 0 {
		return value, false
	}
	return t.lookup(t.keys.Move(key, 0))
}

func (t *Table[K, V]) lookup(first K, place Place) (none V, found bool) {
	if p := t.pageOf(first); p != nil {
		if at, found := p.search(place); found {
			return p.values[at], true
		}
	} else if l, found := t.singles[first]; found && l.place == place {
		return l.value, true
	}
	return none, false
}

// Get returns a key's value, or else zero.
func (t *Table[K, V]) Get(key K) V {
	value, _ := t.Lookup(key)
	return value
}

// Set adds or replaces an entry.
func (t *Table[K, V]) Set(key K, value V) {
	first, place := t.keys.Move(key, 0)
	p := t.pageOf(first)
	if p == nil {
		l, found := t.singles[first]
		if !found {
			t.len++
		}
		if !found && t.order != nil {
			t.order.Set(first)
		}
		if !found || l.place == place {
			t.singles[first] = single[V]{place, value}
			return
		}
		p = &page[V]{1 << l.place, []V{l.value}}
		t.pages[first] = p
		delete(t.singles, first)
	}
	if at, found := p.search(place); found {
		p.values[at] = value
	} else {
		p.taken |= 1 << place
		p.values = slices.Insert(p.values, at, value)
		t.len++
	}
}

// Delete removes an entry, if it is there.
func (t *Table[K, V]) Delete(key K) {
	if t.len == 0 {
		return
	}
	first, place := t.keys.Move(key, 0)
	p := t.pageOf(first)
	if p == nil {
		if l, found := t.singles[first]; found && l.place == place {
			t.deleteLast(first)
		}
		return
	}
	at, found := p.search(place)
	if !found {
		return
	}
	if len(p.values) == 1 {
		t.deleteLast(first)
		return
	}
	t.len--
	p.taken &^= 1 << place
	p.values = slices.Delete(p.values, at, at+1)
	if len(p.values) < cap(p.values)/4 { // so that a few entries do not keep the memory of a full page
		p.values = slices.Clone(p.values)
	}
}

// deleteLast removes the only entry of a page.
func (t *Table[K, V]) deleteLast(first K) {
	t.len--
	delete(t.singles, first)
	delete(t.pages, first)
	t.recent = nil
	if t.order != nil {
		t.order.Delete(first)
	}
}

// taken returns a bit for each entry of a page.
func (t *Table[K, V]) taken(first K) uint64 {
	if p := t.pageOf(first); p != nil {
		return p.taken
	}
	if l, found := t.singles[first]; found {
		return 1 << l.place
	}
	return 0
}

// All yields the entries in no set order. If the table changes meanwhile, an entry that is
// there throughout comes at least once, and none that is gone does.
func (t *Table[K, V]) All() iter.Seq2[K, V] { return t.walk(t.firsts) }

// Ordered yields the entries in the order of their pages, which for groups is their own. The
// loop may set and delete any. It gets none that is gone, and may miss those that are new.
func (t *Table[K, V]) Ordered() iter.Seq2[K, V] {
	return t.walk(slices.Values(slices.SortedFunc(t.firsts, t.keys.Compare)))
}

// firsts yields the key of each page. Single entries come first, since one may move into a
// page meanwhile, and none moves back.
func (t *Table[K, V]) firsts(yield func(K) bool) {
	for first := range t.singles {
		if !yield(first) {
			return
		}
	}
	for first := range t.pages {
		if !yield(first) {
			return
		}
	}
}

func (t *Table[K, V]) walk(firsts iter.Seq[K]) iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for first := range firsts {
			for taken := t.taken(first); taken != 0; taken &= taken - 1 {
				place := Place(bits.TrailingZeros64(taken))
				key, _ := t.keys.Move(first, place)
				if value, found := t.lookup(first, place); found && !yield(key, value) {
					return
				}
			}
		}
	}
}

// InterfaceGroupKeys are for a table of groups on interfaces.
func InterfaceGroupKeys() Keys[engine.GroupKey] {
	return Keys[engine.GroupKey]{Compare: engine.GroupKey.Compare, Move: func(k engine.GroupKey, to Place) (_ engine.GroupKey, from Place) {
		k.Group, from = MoveGroup(k.Group, to)
		return k, from
	}}
}
