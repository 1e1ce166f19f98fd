package elastic

import (
	"errors"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/internal/linux/prompt"
)

// A Hash is a small hash table, and a large one that is there only when the small one has
// overflowed. No entry ever moves, so the programs never miss one.
type Hash[K comparable, V any] struct {
	small   *ebpf.Map
	inSmall map[K]struct{}

	slot   *Slot
	size   uint32
	spill  *ebpf.Map // nil until it is used; from then on it takes all new keys
	shrunk bool      // since the last trim

	batches [2]batch[K, V]
}

type batch[K comparable, V any] struct {
	keys   []K
	values []V
}

// NewHash returns a table with room for at least so many entries.
func NewHash[K comparable, V any](small *ebpf.Map, spill Slots, size uint32) *Hash[K, V] {
	return &Hash[K, V]{small: small, inSmall: map[K]struct{}{}, slot: spill.At(0), size: size}
}

// Expect begins to make the large table, if so many entries will need it.
func (h *Hash[K, V]) Expect(entries int) {
	if entries > int(h.small.MaxEntries()) {
		h.slot.Order(h.size)
	}
}

// home returns the map that has a key, or would have it. It is nil if there is none.
func (h *Hash[K, V]) home(key K) *ebpf.Map {
	if _, small := h.inSmall[key]; small {
		return h.small
	}
	return h.spill
}

// place is [Hash.home] for a key that is to be written.
func (h *Hash[K, V]) place(key K) (m *ebpf.Map, err error) {
	if m := h.home(key); m != nil {
		return m, nil
	}
	room := int(h.small.MaxEntries())
	if len(h.inSmall) == room {
		h.spill, err = h.slot.Map(h.size)
		return h.spill, err
	}
	if len(h.inSmall) >= room/2 {
		h.slot.Order(h.size)
	}
	h.inSmall[key] = struct{}{}
	return h.small, nil
}

// Put adds or replaces an entry.
func (h *Hash[K, V]) Put(key K, value V) error {
	m, err := h.place(key)
	if err != nil {
		return err
	}
	return prompt.Put(m, key, value)
}

// PutAll is [Hash.Put] in one or two system calls. After an error it returns the keys that it has not written.
func (h *Hash[K, V]) PutAll(keys []K, values []V) (failed []K, failure error) {
	if len(keys) == 1 { // a viewer may be waiting for it, and a batch takes longer to prepare
		if err := h.Put(keys[0], values[0]); err != nil {
			return []K{keys[0]}, err
		}
		return nil, nil
	}
	for n, key := range keys {
		m, err := h.place(key)
		if err != nil {
			failed, failure = append(failed, key), err
			continue
		}
		b := &h.batches[0]
		if m != h.small {
			b = &h.batches[1]
		}
		b.keys = append(b.keys, key)
		b.values = append(b.values, values[n])
	}
	for n, m := range []*ebpf.Map{h.small, h.spill} {
		b := &h.batches[n]
		if len(b.keys) == 0 {
			continue
		}
		if done, err := m.BatchUpdate(b.keys, b.values, nil); err != nil {
			failed, failure = append(failed, b.keys[done:]...), err
		}
		b.keys, b.values = b.keys[:0], b.values[:0]
	}
	return failed, failure
}

// Lookup returns [ebpf.ErrKeyNotExist] if there is no such entry.
func (h *Hash[K, V]) Lookup(key K) (value V, err error) {
	m := h.home(key)
	if m == nil {
		return value, ebpf.ErrKeyNotExist
	}
	err = m.Lookup(&key, &value)
	return value, err
}

// Delete does not mind if there is no such entry.
func (h *Hash[K, V]) Delete(key K) error {
	m := h.home(key)
	if m == nil {
		return nil
	}
	if err := m.Delete(&key); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	delete(h.inSmall, key)
	h.shrunk = true
	return nil
}

// Trim gives up the large table if it is empty, and the small one has plenty of room.
func (h *Hash[K, V]) Trim() {
	if !h.shrunk || len(h.inSmall) > int(h.small.MaxEntries())/4 {
		return
	}
	h.shrunk = false
	if h.spill == nil || errors.Is(h.spill.NextKey(nil, new(K)), ebpf.ErrKeyNotExist) {
		h.spill = nil
		h.slot.Clear()
	}
}

// Close leaves the entries to the programs. The small map is the caller's to close.
func (h *Hash[K, V]) Close() error { return h.slot.Close() }
