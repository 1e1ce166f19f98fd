package failure

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Faults is those that one route has on this router. Its zero value is none.
type Faults struct {
	interfaces map[wire.Fault]string
	notices    map[Notice]bool
}

// Add adds a fault on an interface, and the addresses that are to be told of it.
func (fs *Faults) Add(f wire.Fault, name string, audience []netip.Addr) {
	if fs.interfaces == nil {
		fs.interfaces = map[wire.Fault]string{}
	}
	fs.interfaces[f] = name
	for _, to := range audience {
		fs.Tell(f, Recipient{To: to})
	}
}

// Tell adds some who are to be told of a fault, which may be another router's.
func (fs *Faults) Tell(f wire.Fault, recipients ...Recipient) {
	for _, r := range recipients {
		if fs.notices == nil {
			fs.notices = map[Notice]bool{}
		}
		fs.notices[Notice{f, r}] = true
	}
}

func (fs *Faults) empty() bool { return len(fs.interfaces)+len(fs.notices) == 0 }

// A Route owns a [Report].
type Route interface {
	// UpdateSoon asks for a call of [Agent.Report].
	UpdateSoon()
}

// A Report is what has been said of one route's faults. Its zero value is nothing.
type Report struct {
	faults Faults
	repeat timer.Timer
}

// Report publishes the changes to a route's faults, and queues the notices that are due.
func (a *Agent) Report(route Route, r *Report, present Faults) {
	old := r.faults
	if old.empty() && present.empty() {
		return
	}
	r.faults = present
	for _, f := range slices.SortedFunc(maps.Keys(old.interfaces), Compare) {
		if _, stays := present.interfaces[f]; !stays {
			a.owner.PublishFault(f, nil)
		}
	}
	for _, f := range slices.SortedFunc(maps.Keys(present.interfaces), Compare) {
		if _, known := old.interfaces[f]; !known {
			a.owner.PublishFault(f, &State{Interface: present.interfaces[f], Since: a.clock.Now()})
		}
	}

	repeatDue := !r.repeat.Running()
	for _, n := range slices.SortedFunc(maps.Keys(old.notices), Notice.compare) {
		if !present.notices[n] {
			a.enqueue(n, false)
		}
	}
	for _, n := range slices.SortedFunc(maps.Keys(present.notices), Notice.compare) {
		if repeatDue || !old.notices[n] {
			a.enqueue(n, true)
		}
	}
	if len(present.notices) == 0 {
		a.clock.Stop(&r.repeat)
	} else if repeatDue {
		a.clock.Start(&r.repeat, Period, route.UpdateSoon)
	}
}
