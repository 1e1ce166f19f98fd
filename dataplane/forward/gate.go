package forward

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// A gate keeps one channel in order: see bpf/gate.h. It is that of a redundant stream, or else
// of an ordered route for as long as that has two paths.
type gate struct {
	number, serial uint32
	kernel         *bpfGate
	channel        routeKey                    // by whose route it is forwarded
	stream         *forwarding.RedundantStream // nil for a route's

	// These are under the forwarder's lock.
	stats   ReorderStats
	rejoins uint32 // each begins an era, and is no restart
	closed  bool
	emptied bool // its route is to let go of it
	inUse   bool // by the sequencer, which may touch kernel without the lock
}

func (g *gate) reorderStats() ReorderStats {
	stats := g.stats
	stats.Unordered += atomic.LoadUint64(&g.kernel.Unordered)
	return stats
}

type gateTable struct {
	kernel   *elastic.Pages[bpfGate]
	byNumber map[uint32]*gate
	byLeg    map[routeKey]*gate
	serial   uint32
	users    int // the routes that have one
	// Each sweep moves a closed gate to the next list, and the third frees it. Its route may be
	// EMPTYING until the second, and packets may be on their way to the daemon until the third.
	closed, emptying, expiring []*gate

	memos map[memoKey]StreamMemo // of the last daemon
	stats ReorderStats           // of them all
}

func newGateTable(kernel *elastic.Pages[bpfGate], memos []StreamMemo) gateTable {
	t := gateTable{kernel: kernel, byNumber: map[uint32]*gate{}, byLeg: map[routeKey]*gate{}, memos: map[memoKey]StreamMemo{}}
	for _, m := range memos {
		t.memos[m.key()] = m
	}
	return t
}

func (t *gateTable) open(c routeKey) (*gate, error) {
	number, err := t.kernel.Take()
	if errors.Is(err, elastic.ErrFull) {
		err = fmt.Errorf("the dataplane is full at %d channels in order", t.kernel.Limit())
	}
	if err != nil {
		return nil, err
	}
	t.serial++
	g := &gate{number: number, serial: t.serial, kernel: t.kernel.At(number), channel: c}
	g.kernel.Serial = g.serial
	g.kernel.Refused = [2]bool{true, true} // a datagram's first fragment may have gone on already
	t.byNumber[number] = g
	return g, nil
}

func (t *gateTable) close(g *gate) {
	g.closed = true
	t.closed = append(t.closed, g)
}

// sweep returns the gates that their routes are now to let go of.
func (t *gateTable) sweep() (emptied []*gate) {
	for _, g := range t.expiring {
		if g.inUse {
			t.closed = append(t.closed, g)
			continue
		}
		delete(t.byNumber, g.number)
		t.kernel.Give(g.number)
	}
	t.expiring = t.emptying
	t.emptying = t.closed
	t.closed = nil
	return t.expiring
}

// releaseGates rewrites the routes that still have one of some closed gates.
func (f *Forwarder) releaseGates(emptied []*gate) (failure error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, g := range emptied {
		g.emptied = true
		r := f.routes.Get(g.channel)
		if r.has(bpfFlagEMPTYING) && r.Gate == g.number {
			failure = cmp.Or(failure, f.routes.replace(g.channel, r, r))
		}
	}
	return cmp.Or(failure, f.routes.commit())
}

const gateFlags = bpfFlagORDERED | bpfFlagEMPTYING | bpfFlagFIRST_LEG | bpfFlagSPARE_LEG

func (r bpfRoute) isLeg() bool { return r.has(bpfFlagFIRST_LEG | bpfFlagSPARE_LEG) }

// attach returns the next version of a route with its gate, if it is to have one. A leg is not
// ordered by its paths. A route for which there is no room goes on unordered.
func (t *gateTable) attach(c routeKey, old, next bpfRoute) bpfRoute {
	if len(t.byLeg) == 0 && !old.has(gateFlags) && !next.has(gateFlags) {
		return next
	}
	ordered := next.has(bpfFlagORDERED) && next.merges()
	next.Flags &^= uint16(gateFlags)
	next.Gate = 0
	use := func(g *gate, flag bpfFlag) {
		next.Gate = g.number
		next.Flags |= uint16(flag)
		t.users++
	}
	switch g := t.byLeg[c]; {
	case g != nil && g.channel == c:
		use(g, bpfFlagFIRST_LEG)
	case g != nil:
		use(g, bpfFlagSPARE_LEG)
		if !old.isLeg() {
			g.rejoin(monotonicNow())
		}
	case ordered && old.has(bpfFlagORDERED) && old.Serial == next.Serial:
		use(t.byNumber[old.Gate], bpfFlagORDERED)
	case ordered:
		if g, err := t.open(c); err == nil {
			use(g, bpfFlagORDERED)
		}
	case old.has(bpfFlagORDERED|bpfFlagEMPTYING) && next.Second == fromNowhere && !t.byNumber[old.Gate].emptied:
		g := t.byNumber[old.Gate]
		if old.has(bpfFlagORDERED) {
			g.kernel.Survivor = next.Incoming == old.paths()[1]
		}
		use(g, bpfFlagEMPTYING)
	}
	t.detach(old, next)
	return next
}

// detach follows a route's replacement by another, or by none.
func (t *gateTable) detach(old, next bpfRoute) {
	if old.has(gateFlags) {
		t.users--
	}
	if old.has(bpfFlagORDERED) && (!next.has(bpfFlagORDERED) || next.Gate != old.Gate) {
		t.close(t.byNumber[old.Gate])
	}
}

// boundRecords tells the table of records how large it may grow, and how long its records last.
func (t *gateTable) boundRecords(records *recordTable, s MergeSettings) {
	limit, longest := s.Capacity, s.Window
	for _, g := range t.byLeg {
		limit = 2 * s.Capacity
		longest = max(longest, 2*g.stream.MaxSkew)
	}
	records.edit(func(d *demand) { d.limit, d.longest = limit, longest })
}
