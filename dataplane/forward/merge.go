package forward

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

var _ engine.MergeMeter = Instance{}

// SetMerge changes the settings of all merges.
func (f *Forwarder) SetMerge(s MergeSettings) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.merge = s
	f.gates.boundRecords(&f.records, s)
	return f.objects.Window.Set(ticksOf(s.Window))
}

// MergeLoad implements [engine.MergeMeter].
func (i Instance) MergeLoad(c inet.Channel) engine.MergeLoad {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	r, exists := f.routes.Lookup(i.key(c))
	if !exists {
		return engine.MergeLoad{}
	}
	now := monotonicNow()
	counter := f.tables.counters.At(r.Counter)
	current := r.merges() && counter.Paths.Serial == r.Serial
	load := engine.MergeLoad{Rate: counter.rate(now), Disjoint: current && counter.Paths.Likeness == bpfLikenessDISJOINT}
	withheld := atomic.LoadUint32(&counter.Paths.WithheldAt)
	switch {
	case r.has(bpfFlagSUCCESSOR) && withheld != 0 && current:
		load.Unsettled = max(0, f.merge.Window-ageOf(withheld, now))
	case r.has(bpfFlagORDERED) && r.isClosing() && f.gates.byNumber[r.Gate].stats.Packets > 0:
		load.Unsettled = f.merge.Window / 4
	}
	return load
}

// Reordered returns the figures of a channel, if it has two paths and is kept in order.
func (i Instance) Reordered(c inet.Channel) (stats ReorderStats, ordered bool) {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if r := f.routes.Get(i.key(c)); r.has(bpfFlagORDERED) {
		return f.gates.byNumber[r.Gate].reorderStats(), true
	}
	return stats, false
}

func (r bpfRoute) merges() bool { return r.has(bpfFlagMERGE) && r.Second != fromNowhere }

// isClosing reports whether a route's second path is neither live nor about to take over.
func (r bpfRoute) isClosing() bool {
	return !r.has(bpfFlagSUCCESSOR) && (!r.has(bpfFlagACCEPT) || r.has(bpfFlagBY_REGISTER))
}

// monotonicNow reads the programs' clock.
func monotonicNow() time.Duration { return time.Since(boot()) }

// boot spares each reading a system call.
var boot = sync.OnceValue(func() time.Time {
	up := time.Duration(monotonic.FromNow(0))
	return time.Now().Add(-up)
})

// ageOf is the function of that name in bpf/maps.h.
func ageOf(ticks uint32, now time.Duration) time.Duration {
	const ahead = 100_000
	if ticks-ticksOf(now) < ahead {
		return 0
	}
	return time.Duration(ticksOf(now)-ticks) << tickShift
}
