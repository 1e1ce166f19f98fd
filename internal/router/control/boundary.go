package control

import (
	"maps"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// withBoundaries puts each boundary into the settings of the engines on its interface.
func (c Config) withBoundaries() Config {
	c.PIM.Boundaries = c.Boundaries
	c.Membership, c.Hosts, c.Upstreams = maps.Clone(c.Membership), maps.Clone(c.Hosts), maps.Clone(c.Upstreams)
	for name, boundary := range c.Boundaries {
		if settings, listened := c.Membership[name]; listened {
			settings.Boundary = boundary
			c.Membership[name] = settings
		}
		if settings, hosted := c.Hosts[name]; hosted {
			settings.Boundary = boundary
			c.Hosts[name] = settings
		}
		if settings, upstream := c.Upstreams[name]; upstream {
			settings.Boundary = boundary
			c.Upstreams[name] = settings
		}
	}
	return c
}

// A boundaryTable tells the dataplane of the boundaries, and adds up what the engines stop at them.
type boundaryTable struct {
	current map[string]forwarding.Boundary
	stops   map[string]forwarding.Stops
	// These hold the interfaces that have changed since the last flush.
	edited, counted map[string]bool
}

func newBoundaryTable() boundaryTable {
	return boundaryTable{stops: map[string]forwarding.Stops{}, edited: map[string]bool{}, counted: map[string]bool{}}
}

// configure keeps the counters of a boundary that is only edited.
func (t *boundaryTable) configure(boundaries map[string]forwarding.Boundary) {
	for name := range t.current {
		if _, kept := boundaries[name]; !kept {
			delete(t.stops, name)
			t.edited[name] = true
			t.counted[name] = true
		}
	}
	for name, boundary := range boundaries {
		old, existed := t.current[name]
		if !existed {
			t.stops[name] = forwarding.Stops{}
			t.counted[name] = true
		}
		if !existed || !old.Equal(boundary) {
			t.edited[name] = true
		}
	}
	t.current = boundaries
}

// count takes what an engine has stopped.
func (t *boundaryTable) count(stopped []forwarding.Stop) {
	for _, stop := range stopped {
		if stops, exists := t.stops[stop.Interface]; exists {
			stops.Count(stop)
			t.stops[stop.Interface] = stops
			t.counted[stop.Interface] = true
		}
	}
}

func (t *boundaryTable) flush(out *Output) {
	out.Boundaries = takeChanges(t.edited, t.current)
	out.Stops = takeChanges(t.counted, t.stops)
}

// takeChanges returns the states of the changed names, and forgets that they have changed.
func takeChanges[S any](changed map[string]bool, states map[string]S) (changes []engine.Change[string, S]) {
	if len(changed) == 0 {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(changed)) {
		change := engine.Change[string, S]{Key: name}
		if state, exists := states[name]; exists {
			change.State = &state
		}
		changes = append(changes, change)
	}
	clear(changed)
	return changes
}
