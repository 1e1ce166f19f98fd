package membership

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A Memo is the part of the published state that an engine needs to go on after a
// restart. Its parts are stored, so their JSON must stay readable.
type Memo struct {
	Interfaces map[string]InterfaceMemo
	Groups     iter.Seq2[engine.GroupKey, *GroupMemo] // may be nil; it is read twice
}

// InterfaceMemo is what is stored of an interface.
type InterfaceMemo struct {
	OtherQuerier   netip.Addr `json:"other-querier,omitzero"`
	LocalListeners bool       `json:"local-listeners,omitzero"`
}

// Memo returns the part to store, which leaves out the counters.
func (s *InterfaceState) Memo() InterfaceMemo {
	m := InterfaceMemo{LocalListeners: s.LocalListeners}
	if s.Querier != s.Addr {
		m.OtherQuerier = s.Querier
	}
	return m
}

// GroupMemo is what is stored of a group.
type GroupMemo struct {
	Since      engine.Instant `json:"since"`
	Version    wire.Version   `json:"version"`
	Reporter   netip.Addr     `json:"reporter,omitzero"`
	Include    []netip.Addr   `json:"include,omitempty"`
	HasExclude bool           `json:"has-exclude,omitzero"`
	Requested  []netip.Addr   `json:"requested,omitempty"`
	Excluded   []netip.Addr   `json:"excluded,omitempty"`
	Hints      engine.Hints   `json:"hints,omitempty"`
	QoS        qos.Request    `json:"needs,omitzero"`
}

// Memo returns the part to store. That leaves out the tracked hosts, which report again.
func (s *GroupState) Memo() GroupMemo {
	m := GroupMemo{Since: s.Since, Version: s.Version, Reporter: s.Reporter, Include: s.Include, Hints: s.Hints, QoS: s.QoS}
	if x := s.Exclude; x != nil {
		m.HasExclude = true
		m.Requested, m.Excluded = x.Requested, x.Excluded
	}
	return m
}

// Restore loads a memo, all in one call, after the first settings. A querier then sends its
// startup queries in quick succession, and removes the groups that no host confirms.
func (e *Engine) Restore(now engine.Instant, m Memo) {
	e.clock.Tick(now)
	for e.sweeps.Pending() { // the next flush must have the static channels too
		e.sweeps.Step()
	}
	for _, name := range slices.Sorted(maps.Keys(m.Interfaces)) {
		if i := e.ifaces[name]; i != nil && i.link.Up() {
			i.restore(m.Interfaces[name])
		}
	}
	if m.Groups != nil {
		e.out.makeRoom(m.Groups)
		for key, g := range m.Groups {
			if i := e.ifaces[key.Interface]; i != nil && i.link.Up() {
				i.restoreGroup(key.Group, *g)
			}
		}
	}
	for _, i := range e.ifaces {
		i.relearnInterval = 0
	}
}

// makeRoom sizes the lists for a restart's output. Growing to a million would leave four times their size as garbage.
func (o *outbox) makeRoom(memos iter.Seq2[engine.GroupKey, *GroupMemo]) {
	groups, interests := 0, 0
	for _, m := range memos {
		groups++
		interests += len(m.Include) + len(m.Excluded)
		if m.HasExclude {
			interests++
		}
	}
	o.changedGroups = slices.Grow(o.changedGroups, groups)
	o.Interests = slices.Grow(o.Interests, interests)
}

// Postpone tells that the queries of [Engine.Restore] go out late by d. Installing a
// million groups can take longer than their hosts have to answer.
func (e *Engine) Postpone(d time.Duration) { e.clock.Postpone(d) }

func (i *iface) restore(m InterfaceMemo) {
	if m.OtherQuerier.IsValid() && m.OtherQuerier.Less(i.link.Addr) {
		i.querier.addr = m.OtherQuerier
		i.querier.becomeNonQuerier()
	} else {
		i.querier.relearn()
		i.relearnInterval = time.Duration(i.config.Robustness)*i.config.ResponseInterval + i.lastMemberTime()
	}
	if m.LocalListeners {
		i.clock.Start(&i.localListeners, i.membershipInterval(), i.markChanged)
	}
}

func (i *iface) restoreGroup(addr netip.Addr, m GroupMemo) {
	if i.admit(i.config.Version, wire.Record{Type: wire.IsInclude, Group: addr}) != nil {
		return
	}
	if m.Version == wire.V1 { // such a host takes 10 s, whatever the query says
		defer func(d time.Duration) { i.relearnInterval = d }(i.relearnInterval)
		i.relearnInterval = 0
	}
	g := i.findOrAddGroup(addr)
	g.since = m.Since
	if m.Version >= wire.V1 && m.Version < i.config.Version {
		g.noteOlderHost(m.Version)
	}
	apply := func(kind wire.RecordType, sources []netip.Addr) {
		g.apply(m.Reporter, wire.Record{Type: kind, Sources: addrset.Filter(sources, i.config.Sources.Admits)})
	}
	apply(wire.IsInclude, m.Include)
	if m.HasExclude && !i.ssm.Ranges.Contains(addr) {
		apply(wire.IsExclude, m.Excluded)
		apply(wire.AllowExclude, m.Requested)
		g.iface.clock.Stop(&g.exclude.hintWait)
	}
	if !i.config.AcceptHints {
		m.Hints = nil
	}
	if !i.config.AcceptQoS {
		m.QoS = qos.Request{}
	}
	if len(m.Hints) > 0 || m.QoS != (qos.Request{}) {
		g.startHints().set(netip.Addr{}, m.Hints, m.QoS)
	}
	if i.config.ExplicitTracking {
		g.restartTracking()
	}
	g.settle()
}
