// Package elastic has eBPF maps whose memory follows need.
//
// The kernel allocates a map's array, or its hash buckets, when the map is made. So the
// programs reach the large ones through a [Slot], which stays empty until there is a use for it.
// A change to a slot waits some tens of milliseconds for every running program to end. It is
// therefore begun early, and made in the background.
//
// No type here is safe for concurrent use, unless it says so.
package elastic

import (
	"fmt"

	"github.com/cilium/ebpf"
)

// Slots are an array of maps, and the kind of map that it takes.
type Slots struct {
	Outer *ebpf.Map
	Inner *ebpf.MapSpec
}

// At returns one of the slots, which must be empty.
func (s Slots) At(index uint32) *Slot { return &Slot{slots: s, index: index} }

// Make returns a map of some size that fits the slots.
func (s Slots) Make(size uint32) (*ebpf.Map, error) {
	spec := s.Inner.Copy()
	spec.MaxEntries = size
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, fmt.Errorf("make a table of %d entries: %w", size, err)
	}
	return m, nil
}

// A Slot is a place for one map.
type Slot struct {
	slots   Slots
	index   uint32
	ordered bool
	latest  *change // nil before the first
}

// A change is made in the background, after the one before it.
type change struct {
	done chan struct{}
	m    *ebpf.Map // nil for an empty slot
	err  error
}

func (c *change) wait() (*ebpf.Map, error) {
	if c == nil {
		return nil, nil //nolint:nilnil // an empty slot is no error
	}
	<-c.done
	return c.m, c.err
}

func (s *Slot) begin(apply func(old *ebpf.Map) (*ebpf.Map, error)) {
	previous, next := s.latest, &change{done: make(chan struct{})}
	s.latest = next
	go func() {
		defer close(next.done)
		old, _ := previous.wait()
		next.m, next.err = apply(old)
	}()
}

// Ordered reports whether the slot has a map, or is about to.
func (s *Slot) Ordered() bool { return s.ordered }

// Order begins to fill the slot, unless that has been done.
func (s *Slot) Order(size uint32) {
	if s.ordered {
		return
	}
	s.ordered = true
	s.begin(func(*ebpf.Map) (*ebpf.Map, error) {
		m, err := s.slots.Make(size)
		if err != nil {
			return nil, err
		}
		if err := s.slots.Outer.Put(s.index, m); err != nil {
			_ = m.Close()
			return nil, fmt.Errorf("install a table: %w", err)
		}
		return m, nil
	})
}

// Map orders the map, and waits until the programs can see it. After a failure it may be called again.
func (s *Slot) Map(size uint32) (*ebpf.Map, error) {
	s.Order(size)
	m, err := s.latest.wait()
	s.ordered = err == nil
	return m, err
}

// Clear begins to empty the slot.
func (s *Slot) Clear() {
	if !s.ordered {
		return
	}
	s.ordered = false
	s.begin(func(old *ebpf.Map) (*ebpf.Map, error) {
		_ = s.slots.Outer.Delete(s.index) // at worst the map stays until the next one replaces it
		return nil, old.Close()
	})
}

// Close leaves the map to the programs.
func (s *Slot) Close() error {
	m, _ := s.latest.wait()
	return m.Close()
}
