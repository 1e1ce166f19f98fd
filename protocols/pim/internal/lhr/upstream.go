package lhr

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// upstreamList is the part of a merged list that the policy passes on.
type upstreamList struct {
	summary        wire.Summary
	added, removed []wire.LHR // since the last Joins were sent
}

func (m *Merged) passOn(r Route, e *member, state *State) {
	var next wire.LHR
	if state != nil {
		next = wire.LHR{Addr: e.addr, Important: state.Important}
	}
	if state != nil && !m.policy.passes(r.Group(), next) {
		next = wire.LHR{}
	}
	if next == e.passedOn {
		return
	}
	u := &m.upstream
	if e.passedOn.Addr.IsValid() {
		u.summary.Tally(e.passedOn, -1)
		u.removed = append(u.removed, e.passedOn)
	}
	e.passedOn = next
	if next.Addr.IsValid() {
		u.summary.Tally(next, 1)
		u.added = append(u.added, next)
	}
}

// Filtered reports whether the policy keeps some LHRs from going upstream.
func (m *Merged) Filtered() bool { return int(m.upstream.summary.Count) < len(m.members) }

// HasUnsentChanges reports whether the upstream neighbours' copies are out of date.
func (m *Merged) HasUnsentChanges() bool { return len(m.upstream.added)+len(m.upstream.removed) > 0 }

// ChangesSent tells that the Joins to all upstream neighbours are made.
func (m *Merged) ChangesSent() {
	m.upstream.added = nil
	m.upstream.removed = nil
}

// An Encoding says how a list goes into one Join.
type Encoding struct {
	Family     inet.Family
	Type       uint8 // of the attribute
	Whole      bool  // or else only the changes
	Incomplete bool
}

// Attributes returns the list as join attributes, which end with its summary.
func (m *Merged) Attributes(e Encoding) []wire.Attribute {
	check := wire.LHRs{Op: wire.Check, Summary: m.upstream.summary, Incomplete: e.Incomplete}.Attributes(e.Type, e.Family)
	if !e.Whole {
		return slices.Concat(e.encode(wire.LHRs{Op: wire.Remove}, m.upstream.removed), e.encode(wire.LHRs{Op: wire.Add}, m.upstream.added), check)
	}
	var whole []wire.LHR
	for _, member := range m.members {
		if member.passedOn.Addr.IsValid() {
			whole = append(whole, member.passedOn)
		}
	}
	return append(e.encode(wire.LHRs{Op: wire.Span, First: true, Last: true}, whole), check...)
}

// encode applies an operation to the ordinary LHRs, and then to the important ones.
func (e Encoding) encode(operation wire.LHRs, lhrs []wire.LHR) (attributes []wire.Attribute) {
	for _, important := range []bool{false, true} {
		operation.Important = important
		operation.Addrs = nil
		for _, lhr := range lhrs {
			if lhr.Important == important {
				operation.Addrs = append(operation.Addrs, lhr.Addr)
			}
		}
		slices.SortFunc(operation.Addrs, netip.Addr.Compare)
		attributes = append(attributes, operation.Attributes(e.Type, e.Family)...)
	}
	return attributes
}
