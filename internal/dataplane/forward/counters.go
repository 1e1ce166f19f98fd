package forward

import (
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/internal/inet"
)

// Stats count what became of packets that were not simply forwarded.
type Stats struct {
	NoRoute, WrongInterface, TTLExpired, SendFailed, SignalsLost uint64
	Fragmented, TooBig                                           uint64
	// Merged counts second copies dropped, and MergeFull the packets that could not be judged.
	Merged, MergeFull uint64
	Routes            int
}

// Counters live apart from routes, so that replacing a route loses no count.
type counterTable struct {
	kernel   *ebpf.Map
	numbers  numberPool
	replayed map[uint32]inet.Traffic // by the daemon
}

func (t *counterTable) acquire() (uint32, error) {
	number, reused := t.numbers.take()
	if number >= t.kernel.MaxEntries() {
		t.numbers.next--
		return 0, fmt.Errorf("the dataplane is full at %d routes", t.kernel.MaxEntries())
	}
	if reused {
		return number, t.kernel.Put(number, &bpfCounter{})
	}
	return number, nil
}

func (t *counterTable) release(number uint32) {
	delete(t.replayed, number)
	t.numbers.give(number)
}

// Traffic returns what a route has accepted, which is zero if there is none.
func (f *Forwarder) Traffic(c inet.Channel) inet.Traffic {
	f.mu.Lock()
	defer f.mu.Unlock()
	var value bpfCounter
	r, ok := f.routes.Lookup(c)
	if !ok || f.counters.kernel.Lookup(r.Counter, &value) != nil {
		return inet.Traffic{}
	}
	replayed := f.counters.replayed[r.Counter]
	return inet.Traffic{Packets: value.Packets + replayed.Packets, Octets: value.Octets + replayed.Octets}
}

// Stats returns the counters of the whole dataplane.
func (f *Forwarder) Stats() Stats {
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := f.slow
	stats.Routes = f.routes.Len()
	for stat, total := range map[bpfStat]*uint64{
		bpfStatNO_ROUTE:    &stats.NoRoute,
		bpfStatWRONG_WAY:   &stats.WrongInterface,
		bpfStatTTL_EXPIRED: &stats.TTLExpired,
		bpfStatSEND_FAILED: &stats.SendFailed,
		bpfStatMERGED:      &stats.Merged,
		bpfStatMERGE_FULL:  &stats.MergeFull,
		bpfStatSIGNAL_LOST: &stats.SignalsLost,
	} {
		var perCPU []uint64
		if f.objects.Stats.Lookup(uint32(stat), &perCPU) == nil {
			for _, n := range perCPU {
				*total += n
			}
		}
	}
	return stats
}
