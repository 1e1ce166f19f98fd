package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// GroupState is a group's two records. Lists are sorted.
type GroupState struct {
	Include  []netip.Addr  // A
	Exclude  *ExcludeState // nil without an EXCLUDE record
	Hosts    []HostState   // with explicit tracking
	Hints    engine.Hints
	QoS      qos.Request
	Reporter netip.Addr // invalid if no host has reported
	Since    engine.Instant
	Version  wire.Version // of the oldest host present
	Static   bool
}

// ExcludeState is an EXCLUDE record.
type ExcludeState struct {
	Requested []netip.Addr // X
	Excluded  []netip.Addr // Y
}

// HostState is what one host has asked for in a group.
type HostState struct {
	engine.Records

	Addr netip.Addr
}

// Records returns what the link wants. The state may be nil.
func (s *GroupState) Records() engine.Records {
	switch {
	case s == nil:
		return engine.Records{}
	case s.Exclude == nil:
		return engine.Records{Include: s.Include, Hints: s.Hints, QoS: s.QoS}
	}
	return engine.Records{Include: s.Include, Exclude: s.Exclude.Excluded, HasExclude: true, Hints: s.Hints, QoS: s.QoS}
}

// InterfaceState is the protocol's state on an interface.
type InterfaceState struct {
	Counters

	Addr    netip.Addr // invalid while the interface is down
	Querier netip.Addr
	// QuerierTimer is when the General Query Timer expires or, at a non-querier, the
	// Other Querier Present Timer.
	QuerierTimer    engine.Instant
	Groups, Sources int
	// QueryInterval and Robustness are those in use, which may be the other querier's.
	QueryInterval time.Duration
	Robustness    uint8
	// LocalListeners is set while programs on this machine listen on the link.
	LocalListeners bool
}

// Counters count what happened on an interface. The arrays are by version.
type Counters struct {
	QueriesSent, QueriesReceived, Reports [wire.V3 + 1]uint64
	Leaves                                uint64
	QueriesSuppressed                     uint64
	FastLeaves                            uint64
	Drops                                 inet.Drops
}

// state returns nil for an interface that has been removed.
func (i *iface) state() *InterfaceState {
	if i.removed {
		return nil
	}
	return &InterfaceState{
		Counters:       i.counters,
		Addr:           i.link.Addr,
		Querier:        i.querier.addr,
		QuerierTimer:   i.querier.timer.At(),
		QueryInterval:  i.querier.queryInterval(),
		Robustness:     i.querier.robustness(),
		Groups:         i.groupCount,
		Sources:        i.sourceCount,
		LocalListeners: i.localListeners.Running(),
	}
}

// state appends the sources of the INCLUDE record to a buffer.
func (g *group) state(buffer []netip.Addr) GroupState {
	state := GroupState{
		Include:  buffer,
		Hints:    g.hints.mergedHints(),
		QoS:      g.hints.mergedQoS(),
		Reporter: g.reporter,
		Since:    g.since,
		Version:  g.compatibility(),
		Static:   g.static,
	}
	if g.exclude != nil || g.static {
		state.Exclude = &ExcludeState{}
	}
	for _, s := range g.sources {
		state.Static = state.Static || s.static
		if s.included() || s.static {
			state.Include = append(state.Include, s.addr)
		}
		if s.requested() {
			state.Exclude.Requested = append(state.Exclude.Requested, s.addr)
		}
		if s.excluded && !g.static {
			state.Exclude.Excluded = append(state.Exclude.Excluded, s.addr)
		}
	}
	for _, h := range g.tracker.all() {
		state.Hosts = append(state.Hosts, HostState{Addr: h.addr, Records: h.records})
	}
	return state
}

// canShare reports whether two states are the same and have only an INCLUDE record.
func (s *GroupState) canShare(t *GroupState) bool {
	return s.includeOnly() && t.includeOnly() && slices.Equal(s.Include, t.Include) &&
		s.Reporter == t.Reporter && s.Since == t.Since && s.Version == t.Version && s.Static == t.Static && s.QoS == t.QoS
}

func (s *GroupState) includeOnly() bool {
	return s.Exclude == nil && len(s.Hosts) == 0 && len(s.Hints) == 0
}
