package lhr

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A Policy says which LHRs go upstream, and whether they are accounted for. It is never
// edited, so a new pointer means new settings.
type Policy struct {
	// ImportantOnly passes on only the LHRs that say they are, or that match one of the lists.
	ImportantOnly bool
	Groups, LHRs  []netip.Prefix
	// Checkpoint is how often the usage of present LHRs is told. Zero turns accounting off.
	Checkpoint time.Duration
}

func (p *Policy) passes(group netip.Addr, lhr wire.LHR) bool {
	within := func(list inet.AllowList, a netip.Addr) bool { return len(list) > 0 && list.Admits(a) }
	return !p.ImportantOnly || lhr.Important || within(p.Groups, group) || within(p.LHRs, lhr.Addr)
}

// State is what is known of one LHR of a route.
type State struct {
	Via       Neighbor // zero for this router
	Since     engine.Instant
	Important bool
}

// A Route owns a [Merged] list.
type Route interface {
	Clock() *timing.Clock
	Group() netip.Addr
	// Octets returns what the channel has carried.
	Octets() uint64
	// PublishLHR is given nil for an LHR that is gone.
	PublishLHR(addr netip.Addr, s *State)
	Account(Usage)
	// UpdateSoon asks for a call of [Merged.Update].
	UpdateSoon()
}

// Merged is all the LHRs of a route. Its zero value is empty.
type Merged struct {
	lists   []*List // sorted by neighbour
	own     wire.LHR
	members map[netip.Addr]*member
	edited  []*member // since the last Update
	policy  *Policy
	// restored says since when each LHR has been listed, until the first Update after a restart.
	restored map[netip.Addr]engine.Instant

	upstream   upstreamList
	checkpoint timer.Timer
}

// A member is one LHR, which several lists may hold.
type member struct {
	addr      netip.Addr
	holders   int
	important int   // how many of them say that it is
	via       *List // nil for this router
	edited    bool

	published *State
	usage     *Usage   // while it is accounted for, with the channel's octets at the start
	passedOn  wire.LHR // zero unless it goes upstream
}

// Len returns the number of LHRs, as of the last [Merged.Update].
func (m *Merged) Len() int { return len(m.members) }

// Published yields the LHRs as they were last published. The list may change meanwhile.
func (m *Merged) Published(yield func(netip.Addr, *State) bool) {
	for addr, e := range m.members {
		if e.published != nil && !yield(addr, e.published) {
			return
		}
	}
}

// Include adds a neighbour's list, and follows its changes from then on.
func (m *Merged) Include(l *List) {
	if l.merged == m {
		return
	}
	at, _ := slices.BinarySearchFunc(m.lists, l, compareLists)
	m.lists = slices.Insert(m.lists, at, l)
	l.merged = m
	for lhr := range l.All {
		m.tally(lhr, 1, l)
	}
}

// Exclude takes a neighbour's list out.
func (m *Merged) Exclude(l *List) {
	if l.merged != m {
		return
	}
	at := slices.Index(m.lists, l)
	m.lists = slices.Delete(m.lists, at, at+1)
	l.merged = nil
	for lhr := range l.All {
		m.tally(lhr, -1, l)
	}
}

func compareLists(a, b *List) int {
	x, y := a.owner.Neighbor(), b.owner.Neighbor()
	return cmp.Or(x.Addr.Compare(y.Addr), strings.Compare(x.Interface, y.Interface))
}

// SetOwn sets this router's entry, which has no address unless the router is an LHR.
func (m *Merged) SetOwn(own wire.LHR) {
	if own == m.own {
		return
	}
	if m.own.Addr.IsValid() {
		m.tally(m.own, -1, nil)
	}
	m.own = own
	if own.Addr.IsValid() {
		m.tally(own, 1, nil)
	}
}

// Restore tells since when an LHR had been listed before a restart.
func (m *Merged) Restore(addr netip.Addr, since engine.Instant) {
	if m.restored == nil {
		m.restored = map[netip.Addr]engine.Instant{}
	}
	m.restored[addr] = since
}

// tally adds one holder's entry, with a sign of 1, or takes it out, with -1.
func (m *Merged) tally(lhr wire.LHR, sign int, holder *List) {
	if m.members == nil {
		m.members = map[netip.Addr]*member{}
	}
	e := m.members[lhr.Addr]
	if e == nil {
		e = &member{addr: lhr.Addr, via: holder}
		m.members[lhr.Addr] = e
	}
	e.holders += sign
	if lhr.Important {
		e.important += sign
	}
	m.markEdited(e)
}

func (m *Merged) markEdited(e *member) {
	if !e.edited {
		e.edited = true
		m.edited = append(m.edited, e)
	}
}

// Update publishes the LHRs that have changed, and notes what must go upstream.
func (m *Merged) Update(r Route, policy *Policy) {
	if policy != m.policy {
		m.policy = policy
		r.Clock().Stop(&m.checkpoint)
		for _, addr := range addrset.Keys(m.members) {
			m.markEdited(m.members[addr])
		}
	}
	meter := meter{route: r}
	for _, e := range m.edited {
		e.edited = false
		state := m.describe(r, e)
		m.passOn(r, e, state)
		meter.follow(e, state, policy.Checkpoint > 0)
		m.publish(r, e, state)
	}
	m.edited = nil
	m.restored = nil
	m.scheduleCheckpoint(r)
}

// describe returns nil if the LHR is gone.
func (m *Merged) describe(r Route, e *member) *State {
	if e.holders == 0 {
		return nil
	}
	since := cmp.Or(m.restored[e.addr], r.Clock().Now())
	if e.published != nil {
		since = e.published.Since
	}
	return &State{Via: m.via(e), Since: since, Important: e.important > 0}
}

// via keeps to the same neighbour while that still lists the LHR.
func (m *Merged) via(e *member) Neighbor {
	if e.addr == m.own.Addr {
		e.via = nil
		return Neighbor{}
	}
	holds := func(l *List) bool { return l != nil && l.merged == m && l.hasAddr(e.addr) }
	if !holds(e.via) {
		e.via = m.lists[slices.IndexFunc(m.lists, holds)]
	}
	return e.via.owner.Neighbor()
}

func (m *Merged) publish(r Route, e *member, state *State) {
	if state == nil {
		delete(m.members, e.addr)
	}
	if state == e.published || state != nil && e.published != nil && *state == *e.published {
		return
	}
	e.published = state
	r.PublishLHR(e.addr, state)
}
