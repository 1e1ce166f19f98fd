package membership

import (
	"iter"
	"maps"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
)

// Groups yields the state of every group, for a driver that has lost its copy. It is nil for
// one that is about to go. The engine may take events between the steps, and a group that
// is there throughout comes once.
func (e *Engine) Groups() iter.Seq2[engine.GroupKey, *GroupState] {
	return func(yield func(engine.GroupKey, *GroupState) bool) {
		for _, name := range slices.Sorted(maps.Keys(e.ifaces)) {
			i := e.ifaces[name]
			if i == nil {
				continue
			}
			next := i.allGroups()
			for g, more := next(); more; g, more = next() {
				if !yield(engine.GroupKey{Interface: name, Group: g.addr}, e.out.groupState(g)) {
					return
				}
			}
		}
	}
}
