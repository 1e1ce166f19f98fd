package pim

import (
	"net/netip"
	"time"

	"github.com/tidwall/btree"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Our copy of the list of last-hop routers that one neighbour has below it. Each of
// its Joins ends with a summary, and we ask for the whole list when that differs.

// The bounds on the time between two such requests.
const (
	firstRetry = time.Second
	lastRetry  = time.Minute
)

type lhrList struct {
	entries *btree.BTreeG[wire.LHR] // the ordinary ones first; may be nil
	summary wire.Summary

	plain      bool // the neighbour sends no list
	incomplete bool // it says so
	doubted    bool // our copy has not been checked since it changed, or failed
	counted    bool // it is part of the route's census

	retry   timer.Timer
	backoff time.Duration
}

func lhrBefore(a, b wire.LHR) bool {
	if a.Important != b.Important {
		return b.Important
	}
	return a.Addr.Less(b.Addr)
}

func (l *lhrList) all(yield func(wire.LHR) bool) {
	if l.entries != nil {
		l.entries.Scan(yield)
	}
}

func (l *lhrList) has(lhr wire.LHR) (found bool) {
	if l.entries != nil {
		_, found = l.entries.Get(lhr)
	}
	return found
}

func (a *adjacency) hearLists(lists []wire.LHRs) (err error) {
	before := a.lhrList
	a.plain = len(lists) == 0
	if a.plain {
		a.clearList()
	}
	checked := false
	for _, l := range lists {
		checked = l.Op == wire.Check
		if checked {
			a.incomplete, a.doubted = l.Incomplete, l.Summary != a.summary
		} else if !a.edit(l) {
			err = inet.DropLimit
		}
	}
	a.doubted = a.doubted || !checked && !a.plain && (before.plain || a.summary != before.summary)
	switch clock := &a.neighbor.iface.clock; {
	case !a.doubted:
		clock.Stop(&a.retry)
		a.backoff = 0
	case a.retry.Running():
	case checked:
		a.askForList()
	default: // the rest of the Join is in the next message
		clock.Start(&a.retry, firstRetry, a.askForList)
	}
	if a.summary != before.summary || a.plain != before.plain || a.incomplete != before.incomplete || a.doubted != before.doubted {
		a.route.touch()
	}
	return err
}

// edit reports whether all of it found room.
func (a *adjacency) edit(l wire.LHRs) (fitted bool) {
	if l.Op == wire.Span {
		a.removeUnlisted(l)
	}
	fitted = true
	for _, addr := range l.Addrs {
		switch lhr := (wire.LHR{Addr: addr, Important: l.Important}); l.Op {
		case wire.Remove:
			a.remove(lhr)
		case wire.Add, wire.Span:
			a.remove(wire.LHR{Addr: addr, Important: !l.Important})
			fitted = a.add(lhr) && fitted
		default:
		}
	}
	return fitted
}

func (a *adjacency) removeUnlisted(span wire.LHRs) {
	if a.entries == nil {
		return
	}
	var from netip.Addr
	if !span.First {
		from = span.Addrs[0]
	}
	var gone []wire.LHR
	a.entries.Ascend(wire.LHR{Addr: from, Important: span.Important}, func(lhr wire.LHR) bool {
		within := lhr.Important == span.Important && (span.Last || !span.Addrs[len(span.Addrs)-1].Less(lhr.Addr))
		if within && !addrset.Contains(span.Addrs, lhr.Addr) {
			gone = append(gone, lhr)
		}
		return within
	})
	for _, lhr := range gone {
		a.remove(lhr)
	}
}

func (a *adjacency) add(lhr wire.LHR) bool {
	if a.has(lhr) {
		return true
	}
	if !a.neighbor.store(1) {
		return false
	}
	if a.entries == nil {
		a.entries = btree.NewBTreeGOptions(lhrBefore, btree.Options{NoLocks: true})
	}
	a.entries.Set(lhr)
	a.count(lhr, 1)
	return true
}

func (a *adjacency) remove(lhr wire.LHR) {
	if a.has(lhr) {
		a.entries.Delete(lhr)
		a.neighbor.store(-1)
		a.count(lhr, -1)
	}
}

func (a *adjacency) count(lhr wire.LHR, sign int) {
	a.summary.Tally(lhr, sign)
	if a.counted {
		a.route.extension.count(lhr, sign, a)
	}
}

func (a *adjacency) setCounted(counted bool) {
	if counted == a.counted {
		return
	}
	sign := -1
	a.counted = counted
	if counted {
		sign = 1
	}
	for lhr := range a.all {
		a.route.extension.count(lhr, sign, a)
	}
}

func (a *adjacency) clearList() {
	a.setCounted(false)
	a.neighbor.store(-int(a.summary.Count))
	a.neighbor.iface.clock.Stop(&a.retry)
	a.lhrList = lhrList{plain: true}
}

// askForList sends a Prune downstream, which means nothing to a router that has no
// Join of ours to end.
func (a *adjacency) askForList() {
	r, i := a.route, a.neighbor.iface
	if kind := a.neighbor.common().LHR; kind != 0 && i.attributes {
		entry := r.request(true).source()
		entry.Attributes = wire.LHRs{Op: wire.Resend}.Attributes(kind, i.family)
		set := wire.GroupSet{Group: netip.PrefixFrom(r.group, r.group.BitLen()), Prunes: []wire.Source{entry}}
		i.send(wire.JoinPrune{Upstream: a.neighbor.addr, HoldTime: i.settings.joinHoldTime(), Groups: []wire.GroupSet{set}})
	}
	a.backoff = min(max(firstRetry, 2*a.backoff), lastRetry)
	i.clock.Start(&a.retry, a.backoff, a.askForList)
}

// asksForList reports whether an entry among a neighbour's Prunes is such a request.
func (n *neighbor) asksForList(s wire.Source) bool {
	if kind := n.common().LHR; kind == 0 || len(s.Attributes) != 1 || s.Attributes[0].Type != kind {
		return false
	}
	l, valid := s.Attributes[0].LHRs(n.iface.family)
	return valid && l.Op == wire.Resend
}
