// Package lhr keeps the lists of last-hop router discovery, which docs/lhr-discovery.md
// describes. A last-hop router (LHR) is one that forwards a channel to local listeners.
//
// A [List] is our copy of the LHRs below one downstream neighbour, which its Joins keep up
// to date. A [Merged] list unites those of a route, adds this router, goes upstream in our
// own Joins, and accounts for each LHR's usage. Both change by differences, so one leave
// costs the same however many stay.
package lhr

import (
	"net/netip"
	"time"

	"github.com/tidwall/btree"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The bounds on the time between two requests for a whole list.
const (
	firstRetry = time.Second
	lastRetry  = time.Minute
)

// A Neighbor is a router on an interface.
type Neighbor struct {
	Interface string
	Addr      netip.Addr
}

// An Adjacency owns a [List].
type Adjacency interface {
	Clock() *timing.Clock
	Neighbor() Neighbor
	Quota() *Quota
	// RequestList asks the neighbour for its whole list.
	RequestList()
	ListChanged()
}

// A List is one neighbour's LHRs for one route. Each of the neighbour's Joins ends with a
// summary, and we ask for the whole list when that differs from our copy's.
type List struct {
	owner   Adjacency
	entries *btree.BTreeG[wire.LHR] // the ordinary ones first; may be nil
	status  status
	merged  *Merged // nil unless the list is part of one

	retry   timer.Timer
	backoff time.Duration
}

type status struct {
	summary    wire.Summary
	plain      bool // the neighbour sends no list
	incomplete bool // the neighbour says that it may be
	unverified bool // no summary has matched our copy since it last changed
}

// NewList returns the list of a neighbour that has sent none so far.
func NewList(owner Adjacency) *List { return &List{owner: owner, status: status{plain: true}} }

// Plain reports whether the neighbour's Joins carry no list.
func (l *List) Plain() bool { return l.status.plain }

// Incomplete reports whether the neighbour says that its list may lack some LHRs.
func (l *List) Incomplete() bool { return l.status.incomplete }

// Complete reports whether the list is known to hold every LHR below the neighbour.
func (l *List) Complete() bool {
	return !l.status.plain && !l.status.incomplete && !l.status.unverified
}

// Restore sets what [List.Plain] and [List.Incomplete] were before a restart.
func (l *List) Restore(plain, incomplete bool) {
	l.status.plain = plain
	l.status.incomplete = incomplete
}

// All yields the LHRs.
func (l *List) All(yield func(wire.LHR) bool) {
	if l.entries != nil {
		l.entries.Scan(yield)
	}
}

func (l *List) has(lhr wire.LHR) (found bool) {
	if l.entries != nil {
		_, found = l.entries.Get(lhr)
	}
	return found
}

func (l *List) hasAddr(addr netip.Addr) bool {
	return l.has(wire.LHR{Addr: addr}) || l.has(wire.LHR{Addr: addr, Important: true})
}

// Receive applies the LHR attributes of one Join. Its error is [inet.DropLimit].
func (l *List) Receive(attributes []wire.LHRs) (err error) {
	before := l.status
	s := &l.status
	s.plain = len(attributes) == 0
	if s.plain {
		l.Clear()
	}
	endsWithSummary := false
	for _, a := range attributes {
		endsWithSummary = a.Op == wire.Check
		if a.Op == wire.Check {
			s.incomplete = a.Incomplete
			s.unverified = a.Summary != s.summary
		} else if !l.edit(a) {
			err = inet.DropLimit
		}
	}
	if !endsWithSummary && !s.plain && (before.plain || s.summary != before.summary) {
		s.unverified = true
	}

	switch {
	case !s.unverified:
		l.stopRequests()
	case l.retry.Running():
	case endsWithSummary:
		l.request()
	default: // the rest of the Join is in the next message
		l.owner.Clock().Start(&l.retry, firstRetry, l.request)
	}
	if *s != before {
		l.owner.ListChanged()
	}
	return err
}

func (l *List) request() {
	l.owner.RequestList()
	l.backoff = min(max(firstRetry, 2*l.backoff), lastRetry)
	l.owner.Clock().Start(&l.retry, l.backoff, l.request)
}

func (l *List) stopRequests() {
	l.owner.Clock().Stop(&l.retry)
	l.backoff = 0
}

// edit reports whether all that it adds found room.
func (l *List) edit(a wire.LHRs) (fitted bool) {
	if a.Op == wire.Span {
		l.removeUnlisted(a)
	}
	fitted = true
	for _, addr := range a.Addrs {
		lhr := wire.LHR{Addr: addr, Important: a.Important}
		switch a.Op {
		case wire.Remove:
			l.remove(lhr)
		case wire.Add, wire.Span:
			l.remove(wire.LHR{Addr: addr, Important: !a.Important})
			if !l.Add(lhr) {
				fitted = false
			}
		case wire.Check, wire.Resend:
		}
	}
	return fitted
}

// removeUnlisted removes the LHRs that lie within a span and are not in it.
func (l *List) removeUnlisted(span wire.LHRs) {
	if l.entries == nil {
		return
	}
	var from netip.Addr
	if !span.First {
		from = span.Addrs[0]
	}
	var gone []wire.LHR
	l.entries.Ascend(wire.LHR{Addr: from, Important: span.Important}, func(lhr wire.LHR) bool {
		within := lhr.Important == span.Important && (span.Last || !span.Addrs[len(span.Addrs)-1].Less(lhr.Addr))
		if within && !addrset.Contains(span.Addrs, lhr.Addr) {
			gone = append(gone, lhr)
		}
		return within
	})
	for _, lhr := range gone {
		l.remove(lhr)
	}
}

// Add adds an LHR, and reports whether the quota had room for it.
func (l *List) Add(lhr wire.LHR) bool {
	if l.has(lhr) {
		return true
	}
	if !l.owner.Quota().Take() {
		return false
	}
	if l.entries == nil {
		l.entries = btree.NewBTreeGOptions(ordinaryFirst, btree.Options{NoLocks: true})
	}
	l.entries.Set(lhr)
	l.tally(lhr, 1)
	return true
}

func ordinaryFirst(a, b wire.LHR) bool {
	if a.Important != b.Important {
		return b.Important
	}
	return a.Addr.Less(b.Addr)
}

func (l *List) remove(lhr wire.LHR) {
	if l.has(lhr) {
		l.entries.Delete(lhr)
		l.owner.Quota().Release(1)
		l.tally(lhr, -1)
	}
}

func (l *List) tally(lhr wire.LHR, sign int) {
	l.status.summary.Tally(lhr, sign)
	if l.merged != nil {
		l.merged.tally(lhr, sign, l)
	}
}

// Clear makes it the list of a neighbour that sends none, and takes it out of any merged list.
func (l *List) Clear() {
	if l.merged != nil {
		l.merged.Exclude(l)
	}
	l.owner.Quota().Release(int(l.status.summary.Count))
	l.stopRequests()
	l.entries = nil
	l.status = status{plain: true}
}
