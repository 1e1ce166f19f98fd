package host

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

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

func (g *group) publish() {
	g.changed = false
	change := engine.Change[engine.GroupKey, engine.Records]{Key: engine.GroupKey{Interface: g.link.Name, Group: g.addr}}
	if !g.state.Empty() && g.enabled {
		change.State = new(g.state)
	}
	g.out.Groups = append(g.out.Groups, change)
	if g.state.Empty() && len(g.history) == 0 {
		g.cancelAnswer()
		delete(g.groups, g.addr)
	}
}

func (i *iface) publish() {
	i.changed = false
	change := engine.Change[string, InterfaceState]{Key: i.link.Name}
	if i.enabled {
		change.State = &InterfaceState{
			Counters: i.counters, Addr: i.link.Addr, Querier: i.querier.addr, Silent: !i.querier.present.Running(), Version: i.version, Groups: i.wanted,
		}
	} else if len(i.groups) == 0 {
		delete(i.ifaces, i.link.Name)
	}
	i.out.Interfaces = append(i.out.Interfaces, change)
}
