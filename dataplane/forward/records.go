package forward

import (
	"context"
	"errors"
	"math/bits"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
)

// MergeSettings are what all merges share.
type MergeSettings struct {
	// Window is how long a packet of a route with two paths is remembered.
	Window time.Duration
	// Capacity is how many such packets the table may grow to hold. Redundant streams get as many again.
	Capacity   int
	Reordering Reordering
}

const (
	ways       = 8
	minRecords = 1 << 15
	// unevenness is kept free beside half of a table, since a small one fills less evenly.
	unevenness = 8192

	// lookPeriod is short enough for the smallest table to last two of them at 400,000 packets a second.
	lookPeriod = 20 * time.Millisecond
	// tableLinger is how long a table must have been far too large before it shrinks.
	tableLinger = 10 * time.Second
)

// roomIn returns how many packets a table of so many records can remember.
func roomIn(records int) int { return records/2 - unevenness }

// recordsFor returns the size of the smallest table with room for some packets.
func recordsFor(packets int) int {
	return max(minRecords, 1<<bits.Len(uint(2*(packets+unevenness)-1)))
}

// ticks are the programs' unit of time.
const tickShift = 10

func ticksOf(d time.Duration) uint32 { return uint32(d >> tickShift) }

// A recordTable sizes the merge's memory, which bpf/records.h describes. While there is too little, the
// programs forward by one path alone, so being late costs no packet.
type recordTable struct {
	slots       elastic.Slots
	masks, slot *ebpf.Variable
	recorded    func() uint64 // the sum of the windows of all records so far, in ticks
	wake        bell

	mu     sync.Mutex
	demand demand
	size   int // in records
	need   int // in packets, at the last look

	// These belong to the goroutine that runs it.
	tables     [2]*ebpf.Map
	newer      uint32
	olderUntil time.Time // when the older table is out of date
	peak       int       // of the need, since peakSince
	peakSince  time.Time
}

// demand is what the routes tell of the need.
type demand struct {
	merges   int           // routes that make records
	expected float64       // the records of those that have just begun to
	limit    int           // in packets
	longest  time.Duration // of the windows
}

func (t *recordTable) edit(change func(*demand)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.demand)
	if t.demand.expected > float64(roomIn(t.size)) || t.demand.merges == 1 {
		t.wake.ring()
	}
}

// room returns how many packets the table can remember now.
func (t *recordTable) room() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return roomIn(t.size)
}

// load returns how many packets the table has to remember, and how many it may.
func (t *recordTable) load() (need, limit int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.demand.merges == 0 {
		return 0, t.demand.limit
	}
	return t.need, t.demand.limit
}

// run measures the need for as long as there is any, until ctx ends.
func (t *recordTable) run(ctx context.Context) error {
	looked, recorded := time.Now(), t.recorded()
	for busy := true; ; {
		var tick <-chan time.Time
		if busy {
			tick = time.After(lookPeriod)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-tick:
		case <-t.wake:
		}
		measured := 0
		if now := time.Now(); now.Sub(looked) >= lookPeriod {
			total := t.recorded()
			measured = int((total - recorded) / uint64(now.Sub(looked)>>tickShift))
			looked, recorded = now, total
		}
		busy = t.fit(time.Now(), measured)
	}
}

// fit follows the packets that the table has to remember, and reports whether to look again.
func (t *recordTable) fit(now time.Time, measured int) (busy bool) {
	t.mu.Lock()
	d, size := t.demand, t.size
	need := measured + int(d.expected)
	t.demand.expected, t.need = 0, need
	t.mu.Unlock()

	t.peak = max(t.peak, need)
	older := 1 - t.newer
	if t.tables[older] != nil && now.After(t.olderUntil) && t.slots.Outer.Delete(older) == nil {
		_ = t.tables[older].Close()
		t.tables[older] = nil
	}
	wanted := recordsFor(min(t.peak*3/2, d.limit)) // with room for the need to grow
	lingered := now.Sub(t.peakSince) > tableLinger
	grows := t.peak > roomIn(size) && wanted > size
	shrinks := lingered && (wanted <= size/4 || wanted == minRecords && size > wanted)
	if t.tables[older] == nil && (grows || shrinks) && t.replace(wanted) == nil { // a failure is tried again
		t.olderUntil = now.Add(d.longest + gracePeriod/4) // which allows for the time that it took
		lingered = true
	}
	if lingered {
		t.peak, t.peakSince = need, now
	}
	return d.merges > 0 || t.room() > roomIn(minRecords) || t.tables[1-t.newer] != nil
}

// replace puts a table in the free slot. New records go there only once every CPU searches it.
func (t *recordTable) replace(records int) error {
	next := 1 - t.newer
	table, err := t.slots.Make(uint32(records / ways))
	if err != nil {
		return err
	}
	var masks [2]uint32
	err = t.masks.Get(&masks)
	masks[next] = table.MaxEntries() - 1
	if err := errors.Join(err, t.masks.Set(masks), t.slots.Outer.Put(next, table)); err != nil {
		return errors.Join(err, table.Close())
	}
	t.tables[next], t.newer = table, next
	t.mu.Lock()
	defer t.mu.Unlock()
	t.size = records
	return t.slot.Set(next)
}

func (t *recordTable) close() error { return errors.Join(t.tables[0].Close(), t.tables[1].Close()) }

// inUse reports whether some route makes records.
func (t *recordTable) inUse() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.demand.merges > 0
}
