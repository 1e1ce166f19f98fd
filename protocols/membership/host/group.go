package host

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// A group is the interface state of §3.2 for one group. Whoever edits a socket's
// records, or the kernel's, calls review.
type group struct {
	iface *iface

	addr    netip.Addr
	sockets []socket
	kernel  kernelRecord
	state   engine.Records // of them all

	reported engine.Records // the state as of the last change report
	// history holds the states before the last few reports. A report covers the
	// difference from each, so a change is in as many reports as there are entries.
	history  []engine.Records
	slot     slots.Slot // in the interface's retransmitting, while there is a history
	epoch    uint32     // the interface's, when the group last caught up
	response *response

	withheld   bool // the boundary keeps something that is wanted out of the state
	unreported bool // it is in the interface's list of that name
	changed    bool // it is in the outbox
}

type socket struct {
	id      Socket
	records engine.Records
}

func (g *group) Slot() *slots.Slot { return &g.slot }

// findGroup returns a group that has caught up with its interface, or nil.
func (i *iface) findGroup(addr netip.Addr) *group {
	g := i.groups.Get(addr)
	if g != nil {
		g.catchUp()
	}
	return g
}

func (i *iface) findOrAddGroup(addr netip.Addr) *group {
	g := i.findGroup(addr)
	if g == nil {
		g = &group{iface: i, addr: addr, epoch: i.epochs.current}
		i.groups.Set(addr, g)
		g.markChanged()
	}
	return g
}

func (g *group) listen(id Socket, records engine.Records) {
	g.sockets = slices.DeleteFunc(g.sockets, func(s socket) bool { return s.id == id })
	if !records.Empty() {
		g.sockets = append(g.sockets, socket{id, records})
	}
}

// mergeState works the state out from the sockets and the kernel.
func (g *group) mergeState() {
	var programs, proxy engine.Records
	for _, s := range g.sockets {
		if s.id == Proxy {
			proxy = s.records
		} else {
			programs = programs.Merge(s.records)
		}
	}
	next := g.screen(g.kernel.mergeWith(programs).Merge(proxy))
	if next.Equal(g.state) {
		return
	}
	if g.state.Empty() {
		g.iface.wantedGroups++
	} else if next.Empty() {
		g.iface.wantedGroups--
	}
	g.state = next
	g.markChanged()
}

// review follows an edit, and has the next flush report the change.
func (g *group) review() {
	g.mergeState()
	if !g.unreported && !g.state.Equal(g.reported) {
		g.unreported = true
		g.iface.unreported = append(g.iface.unreported, g)
		g.iface.markChanged()
	}
}

// cancelReports forgets the response and the retransmissions that are pending.
func (g *group) cancelReports() {
	g.cancelResponse()
	if len(g.history) > 0 {
		g.history = nil
		g.iface.retransmitting.Remove(g)
	}
}

// queueRecords leaves records for the next flush, with the group's QoS request in each.
func (g *group) queueRecords(records []wire.Record) {
	if len(records) == 0 {
		return
	}
	i := g.iface
	if aux := wire.QoSAux(g.state.QoS); aux != nil && i.config.Format != Standard {
		for n := range records {
			records[n].Aux = aux
		}
	}
	i.queuedRecords = append(i.queuedRecords, records)
	i.markChanged()
}

func (g *group) queueHints() {
	i := g.iface
	if i.config.Format != Standard {
		i.queuedHints = append(i.queuedHints, wire.HintRecords(g.addr, g.state.Hints, i.link.MTU))
		i.markChanged()
	}
}

// markChanged notes that the group needs publishing, and perhaps deleting.
func (g *group) markChanged() {
	if !g.changed {
		g.changed = true
		g.iface.out.changedGroups = append(g.iface.out.changedGroups, g)
		g.iface.markChanged()
	}
}
