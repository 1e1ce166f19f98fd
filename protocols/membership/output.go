package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets    []engine.Packet
	Interests  []engine.Interest
	Groups     []engine.Change[engine.GroupKey, GroupState]
	Interfaces []engine.Change[string, InterfaceState]
	Complaints []engine.Complaint
	Stops      []forwarding.Stop
}

// An outbox gathers the output until the next flush.
type outbox struct {
	Output

	changedGroups []*group
	changedIfaces []*iface

	// The groups of one report are mostly alike, and share one copy of their state.
	lastState *GroupState
	scratch   []netip.Addr
}

func (o *outbox) flush() Output {
	out := o.Output
	out.Groups = slices.Grow(out.Groups, len(o.changedGroups))
	for _, g := range o.changedGroups {
		g.changed = false
		key := engine.GroupKey{Interface: g.iface.link.Name, Group: g.addr}
		out.Groups = append(out.Groups, engine.Change[engine.GroupKey, GroupState]{Key: key, State: o.groupState(g)})
	}
	for _, i := range o.changedIfaces {
		i.changed = false
		if i.removed && !i.published {
			continue
		}
		i.published = !i.removed
		out.Interfaces = append(out.Interfaces, engine.Change[string, InterfaceState]{Key: i.link.Name, State: i.state()})
	}
	o.Output = Output{Interests: slots.Reuse(out.Interests), Groups: slots.Reuse(out.Groups)}
	o.changedGroups = slots.Reuse(o.changedGroups)
	o.changedIfaces = nil
	return out
}

// groupState returns a copy of a group's state, or nil if the group is gone.
func (o *outbox) groupState(g *group) *GroupState {
	if g.empty() {
		return nil
	}
	state := g.state(o.scratch[:0])
	o.scratch = state.Include
	if o.lastState == nil || !state.canShare(o.lastState) {
		o.lastState = new(state)
		o.lastState.Include = append([]netip.Addr(nil), state.Include...)
	}
	return o.lastState
}
