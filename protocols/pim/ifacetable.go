package pim

import (
	"maps"
	"slices"

	"github.com/coppice-net/coppice/protocols/pim/internal/outbox"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// interfaceTable holds an engine's interfaces.
type interfaceTable struct {
	byName      map[string]*iface
	closing     []*iface // removed, and still sending Prunes
	changed     []*iface
	subnets     []wire.Subnet // of the watched links, for the Status option
	withSources []*iface      // those that have connected sources in their settings, sorted
	reporting   []*iface      // those that send reports, sorted
	added       int
	buffers     outbox.Buffers
}

func (t *interfaceTable) sorted() []*iface {
	return slices.SortedFunc(maps.Values(t.byName), (*iface).compare)
}

func (t *interfaceTable) add(i *iface) {
	// An earlier one of that name must say goodbye before this one says Hello.
	t.close(func(old *iface) bool { return old.link.Name == i.link.Name })
	t.added++
	i.serial = t.added
	t.byName[i.link.Name] = i
}

// remove takes an interface out of every route. It is closed once they all know.
func (t *interfaceTable) remove(i *iface) {
	delete(t.byName, i.link.Name)
	t.closing = append(t.closing, i)
	addChange(&i.tib.out.Interfaces, i.link.Name, nil)
	if i.settings.Dense {
		i.tib.countDenseLink(false)
	}
	if i.settings.SendReports {
		i.feed.sweep()
	}
	i.followTopology()
	i.tib.sweeps.downstream(i)
	i.tib.sweeps.upstream(i)
	i.removed = true
	i.reviewWatch()
}

func (t *interfaceTable) closeRemoved() {
	t.close(func(i *iface) bool { return !i.tib.sweeps.concern(i) })
}

func (t *interfaceTable) close(due func(*iface) bool) {
	t.closing = slices.DeleteFunc(t.closing, func(i *iface) bool {
		if !due(i) {
			return false
		}
		i.outbox.Flush(joinSender{i})
		i.hello.Close()
		return true
	})
}

// flush sends the waiting requests, and publishes the interfaces that have changed. One that has
// only counted Joins and Prunes is left to the next flush, so that no stream waits for its counters.
func (t *interfaceTable) flush() {
	var left []*iface
	for _, i := range t.changed {
		i.sendStatus()
		i.outbox.Flush(joinSender{i})
		if i.change == countersChanged && !i.removed {
			i.change = stateChanged
			left = append(left, i)
			continue
		}
		i.change = unchanged
		if !i.removed {
			addChange(&i.tib.out.Interfaces, i.link.Name, i.describe())
		}
	}
	t.changed = left
}
