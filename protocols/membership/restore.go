package membership

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A Memo is what the next daemon needs of the published state, to go on from where
// this one was. Its parts are stored, so their JSON must stay readable.
type Memo struct {
	Interfaces map[string]InterfaceMemo
	Groups     table.Table[engine.GroupKey, *GroupMemo]
}

// InterfaceMemo is who does what on a link.
type InterfaceMemo struct {
	OtherQuerier   netip.Addr `json:"other-querier,omitzero"`
	LocalListeners bool       `json:"local-listeners,omitzero"`
}

// Memo leaves out the counters.
func (s *InterfaceState) Memo() InterfaceMemo {
	m := InterfaceMemo{LocalListeners: s.LocalListeners}
	if s.Querier != s.Addr {
		m.OtherQuerier = s.Querier
	}
	return m
}

// GroupMemo is a group's two records.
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

// Memo leaves out the hosts, which tell of themselves again.
func (s *GroupState) Memo() GroupMemo {
	m := GroupMemo{Since: s.Since, Version: s.Version, Reporter: s.Reporter, Include: s.Include, Hints: s.Hints, QoS: s.QoS}
	if x := s.Exclude; x != nil {
		m.HasExclude, m.Requested, m.Excluded = true, x.Requested, x.Excluded
	}
	return m
}

// Restore follows the first settings. A querier asks again at once, and keeps what
// nobody confirms only until its start-up queries have all had their answers.
func (e *Engine) Restore(now engine.Instant, m Memo) {
	e.clock.Tick(now)
	for _, name := range slices.Sorted(maps.Keys(m.Interfaces)) {
		if i := e.ifaces[name]; i != nil && i.link.Up() {
			i.restore(m.Interfaces[name])
		}
	}
	for key, g := range m.Groups.Ordered() {
		if i := e.ifaces[key.Interface]; i != nil && i.link.Up() {
			i.restoreGroup(key.Group, *g)
		}
	}
	for _, i := range e.ifaces {
		i.relearning = 0
	}
}

// Postpone tells that the queries of [Engine.Restore] go out late by d. Installing a
// million groups can take longer than their hosts have to answer.
func (e *Engine) Postpone(d time.Duration) { e.clock.Postpone(d) }

func (i *iface) restore(m InterfaceMemo) {
	if m.OtherQuerier.IsValid() && m.OtherQuerier.Less(i.link.Addr) {
		i.querier.addr, i.querier.startup = m.OtherQuerier, 0
		i.clock.Start(&i.querier.timer, i.otherQuerierInterval(), i.takeOver)
	} else {
		response := i.config.ResponseInterval
		i.querier.startup, i.querier.hasty = i.config.Robustness-1, true
		if i.querier.startup > 0 {
			i.clock.Lower(&i.querier.timer, response)
		}
		i.relearning = time.Duration(i.config.Robustness)*response + i.lastMemberTime()
	}
	if m.LocalListeners {
		i.clock.Start(&i.localListeners, i.membershipInterval(), i.touch)
	}
}

func (i *iface) restoreGroup(addr netip.Addr, m GroupMemo) {
	if i.admit(i.config.Version, wire.Record{Type: wire.IsInclude, Group: addr}) != nil {
		return
	}
	if m.Version == wire.V1 { // such a host takes 10 s, whatever the query says
		defer func(d time.Duration) { i.relearning = d }(i.relearning)
		i.relearning = 0
	}
	g := i.group(addr)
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
		g.clock.Stop(&g.exclude.hintWait)
	}
	if !i.config.AcceptHints {
		m.Hints = nil
	}
	if !i.config.AcceptQoS {
		m.QoS = qos.Request{}
	}
	if len(m.Hints) > 0 || m.QoS != (qos.Request{}) {
		g.setHints(netip.Addr{}, m.Hints, m.QoS)
	}
	if i.config.ExplicitTracking {
		g.tracking = &tracking{}
		g.goBlind()
	}
	g.settle()
}
