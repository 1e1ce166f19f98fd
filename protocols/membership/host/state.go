package host

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets    []engine.Packet
	Groups     []engine.Change[engine.GroupKey, engine.Records]
	Interfaces []engine.Change[string, InterfaceState]
	Complaints []engine.Complaint
	Stops      []forwarding.Stop
}

// InterfaceState is the protocol's state on an interface.
type InterfaceState struct {
	Counters

	Addr    netip.Addr // invalid while the interface is down
	Querier netip.Addr // invalid if none has been heard lately
	// Silent is set when the querier is overdue, or has not been heard since the
	// link was last down.
	Silent  bool
	Version wire.Version
	Groups  int
}

// Counters count what happened on an interface.
type Counters struct {
	QueriesReceived [wire.V3 + 1]uint64 // by version
	ReportsSent     uint64
	Drops           inet.Drops
}

// An outbox gathers the output until the next flush.
type outbox struct {
	Output

	changedGroups []*group
	changedIfaces []*iface
}

func (o *outbox) take() Output {
	out := o.Output
	o.Output = Output{Groups: slots.Reuse(out.Groups)}
	o.changedGroups = slots.Reuse(o.changedGroups)
	o.changedIfaces = nil
	return out
}

// publish also deletes a group that is not wanted and has nothing left to report.
func (g *group) publish() {
	i := g.iface
	g.changed = false
	change := engine.Change[engine.GroupKey, engine.Records]{Key: engine.GroupKey{Interface: i.link.Name, Group: g.addr}}
	if !g.state.Empty() && i.enabled {
		change.State = new(g.state)
	}
	i.out.Groups = append(i.out.Groups, change)
	if g.state.Empty() && len(g.history) == 0 && !g.withheld {
		g.cancelResponse()
		i.groups.Delete(g.addr)
	}
}

func (i *iface) publish() {
	i.changed = false
	i.justRestarted = false
	change := engine.Change[string, InterfaceState]{Key: i.link.Name}
	if i.enabled {
		change.State = &InterfaceState{
			Counters: i.counters,
			Addr:     i.link.Addr,
			Querier:  i.querier.addr,
			Silent:   !i.querier.present.Running(),
			Version:  i.version,
			Groups:   i.wantedGroups,
		}
	}
	i.out.Interfaces = append(i.out.Interfaces, change)
}
