package autorp

import (
	"maps"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Bounds on what the network can make the caches store. The router's own entries are always kept.
const (
	maxAnnouncements = 1024
	maxMappings      = 2048
)

// A cache holds entries until their hold times run out.
type cache struct {
	clock   *timer.Clock
	limit   int
	entries map[Key]*cached
	touched map[Key]bool // since the last flush
	changed bool         // in more than a hold time
}

type cached struct {
	Entry

	expiry timer.Timer
}

func newCache(clock *timer.Clock, limit int) cache {
	return cache{clock: clock, limit: limit, entries: map[Key]*cached{}, touched: map[Key]bool{}}
}

// store adds or refreshes an entry. Its error is an [inet.Drop].
func (c *cache) store(e Entry) error {
	key := e.key()
	held := c.entries[key]
	if held == nil {
		if len(c.entries) >= c.limit && e.Interface != "" {
			return inet.DropLimit
		}
		held = &cached{}
		c.entries[key] = held
	}
	if held.mapping() != e.mapping() {
		c.changed = true
	}
	held.Entry = e
	c.touched[key] = true
	if e.HoldTime == 0 {
		c.clock.Stop(&held.expiry)
	} else {
		c.clock.Start(&held.expiry, e.HoldTime, func() { c.remove(key) })
	}
	return nil
}

func (c *cache) remove(key Key) {
	held := c.entries[key]
	c.clock.Stop(&held.expiry)
	delete(c.entries, key)
	c.changed = true
	c.touched[key] = true
}

func (c *cache) removeIf(unwanted func(Entry) bool) {
	for key, held := range c.entries {
		if unwanted(held.Entry) {
			c.remove(key)
		}
	}
}

func (c *cache) clear() { c.removeIf(func(Entry) bool { return true }) }

// takeChanged reports whether the entries' mappings have changed since it was last called.
func (c *cache) takeChanged() bool {
	changed := c.changed
	c.changed = false
	return changed
}

// flush appends the entries that were stored or removed since the last flush.
func (c *cache) flush(changes []engine.Change[Key, EntryState]) []engine.Change[Key, EntryState] {
	if len(c.touched) == 0 {
		return changes
	}
	for _, key := range slices.SortedFunc(maps.Keys(c.touched), Key.Compare) {
		change := engine.Change[Key, EntryState]{Key: key}
		if held := c.entries[key]; held != nil {
			change.State = &EntryState{Entry: held.Entry, Expires: held.expiry.At()}
		}
		changes = append(changes, change)
	}
	clear(c.touched)
	return changes
}
