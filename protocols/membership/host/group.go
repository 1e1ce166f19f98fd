package host

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// A group is what an interface wants of one group. Whoever edits a socket's
// records, or the kernel's, calls review.
type group struct {
	*iface

	addr    netip.Addr
	sockets []socket
	kernel  kernelRecord
	state   engine.Records // of them all

	reported engine.Records // the state as of the last change report
	// history holds the states before the last few reports. A report covers the
	// difference from each, so a change is in as many reports as there are entries.
	history []engine.Records
	slot    slots.Slot // in repeats, while there is a history
	answer  *answer

	fresh, changed bool
}

type socket struct {
	id      Socket
	records engine.Records
}

func (g *group) Slot() *slots.Slot { return &g.slot }

// group returns the group, which is new and empty if there was none.
func (i *iface) group(addr netip.Addr) *group {
	g := i.groups[addr]
	if g == nil {
		g = &group{iface: i, addr: addr}
		i.groups[addr] = g
		g.touch()
	}
	return g
}

func (g *group) listen(id Socket, records engine.Records) {
	g.sockets = slices.DeleteFunc(g.sockets, func(s socket) bool { return s.id == id })
	if !records.Empty() {
		g.sockets = append(g.sockets, socket{id, records})
	}
}

func (g *group) merge() engine.Records {
	var programs, proxy engine.Records
	for _, s := range g.sockets {
		if s.id == Proxy {
			proxy = s.records
		} else {
			programs = programs.Merge(s.records)
		}
	}
	return g.kernel.beside(programs).Merge(proxy)
}

func (g *group) review() {
	if next := g.merge(); !next.Equal(g.state) {
		if g.state.Empty() {
			g.wanted++
		} else if next.Empty() {
			g.wanted--
		}
		g.state = next
		g.touch()
	}
	if !g.fresh && !g.state.Equal(g.reported) {
		g.fresh, g.iface.fresh = true, append(g.iface.fresh, g)
		g.iface.touch()
	}
}

// cancel forgets the reports that are pending.
func (g *group) cancel() {
	g.cancelAnswer()
	if len(g.history) > 0 {
		g.history = nil
		g.repeats.Remove(g)
	}
}

// touch notes that the group needs publishing, and perhaps removing.
func (g *group) touch() {
	if !g.changed {
		g.changed = true
		g.changedGroups = append(g.changedGroups, g)
		g.iface.touch()
	}
}
