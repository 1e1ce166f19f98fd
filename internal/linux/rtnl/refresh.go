package rtnl

// A change of the routing table may concern very many tracked addresses, and each costs a
// request to the kernel. So a change only queues a scan of the addresses that it may have
// moved, and [Paths.Refresh] does a slice of the scans at a time.

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

const (
	// sliceSteps bounds the addresses that one Refresh passes over.
	sliceSteps = 1024
	// lookupSteps is how many of those a request to the kernel counts for.
	lookupSteps = 32
)

// AwaitRouteChanges returns when the changes that the kernel has announced are done. It
// announces a deletion early, and a request for a link waits for the lock that that holds.
func AwaitRouteChanges() { _, _ = netlink.LinkByIndex(1) }

// InvalidateAll tells of a change that may have moved any path. Like the two below, it
// must follow [AwaitRouteChanges] or [Links].
func (p *Paths) InvalidateAll() { p.invalidate(scope{}) }

// InvalidatePrefixes tells of routes that have come, gone or changed.
func (p *Paths) InvalidatePrefixes(prefixes []netip.Prefix) {
	for _, prefix := range prefixes {
		p.invalidate(scope{prefix: prefix.Masked()})
	}
}

// InvalidateLink tells of a changed link, so that the paths over it are among the first to be
// looked up again. Any other may have moved too: see [Changes].
func (p *Paths) InvalidateLink(index int) { p.invalidate(scope{link: index}) }

func (p *Paths) invalidate(s scope) {
	next := p.cursor(s)
	_, _, tracked := next()
	if !tracked {
		return
	}
	if len(p.scans.waiting) >= maxPrefixes {
		s = scope{}
	}
	p.scans.add(s)
}

// Busy reports whether [Paths.Refresh] has work to do.
func (p *Paths) Busy() bool { return len(p.scans.waiting) > 0 }

// Refresh looks again at some of the paths that were invalidated, and returns those that have moved.
func (p *Paths) Refresh() (moved []PathChange) {
	for steps := 0; steps < sliceSteps && p.Busy(); steps++ {
		s := p.scans.rotate()
		if s.next == nil {
			s.next = p.cursor(s.scope)
			s.passSerial = s.serial
		}
		addr, old, more := s.next()
		if !more {
			p.scans.endPass()
			continue
		}
		if old.serial >= s.passSerial || !s.concerns(old) {
			continue
		}
		steps += lookupSteps
		fresh := p.lookup(addr)
		if !fresh.Equal(old.Path) {
			moved = append(moved, PathChange{Addr: addr, Path: fresh.Path})
		}
		*old = *fresh
	}
	return moved
}

// A scope is the paths that one change may have moved. The zero scope is all of them.
type scope struct {
	prefix netip.Prefix // if valid, only those to its addresses
	link   int          // if set, only those over that link, and those that have none
}

func (s scope) concerns(t *trackedPath) bool {
	return s.link == 0 || len(t.links) == 0 || slices.Contains(t.links, s.link)
}

type cursor func() (netip.Addr, *trackedPath, bool)

// cursor gives the tracked addresses within a scope's prefix, in order.
func (p *Paths) cursor(s scope) cursor {
	if !s.prefix.IsValid() {
		return p.tracked.From(netip.IPv4Unspecified())
	}
	next := p.tracked.From(s.prefix.Addr())
	return func() (netip.Addr, *trackedPath, bool) {
		addr, t, more := next()
		return addr, t, more && s.prefix.Contains(addr)
	}
}

// A scan passes over a scope. If the change repeats meanwhile, it makes one more pass.
type scan struct {
	scope

	serial     uint64 // of the last change
	passSerial uint64 // of the last change before this pass began
	next       cursor // nil between passes
}

// A scanQueue lets its scans take turns, so that a small one never waits for a large one.
type scanQueue struct {
	waiting []*scan
	byScope map[scope]*scan
	serial  uint64
}

func (q *scanQueue) add(concerned scope) {
	s := q.byScope[concerned]
	if s == nil {
		if q.byScope == nil {
			q.byScope = map[scope]*scan{}
		}
		s = &scan{scope: concerned}
		q.byScope[concerned] = s
		q.waiting = append(q.waiting, s)
	}
	q.serial++
	s.serial = q.serial
}

// rotate moves the first scan to the end, and returns it.
func (q *scanQueue) rotate() *scan {
	s := q.waiting[0]
	q.waiting = append(q.waiting[1:], s)
	return s
}

// endPass is for the scan that rotate last returned.
func (q *scanQueue) endPass() {
	last := len(q.waiting) - 1
	s := q.waiting[last]
	s.next = nil
	if s.passSerial == s.serial {
		q.waiting = q.waiting[:last]
		delete(q.byScope, s.scope)
	}
}
