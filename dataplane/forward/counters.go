package forward

import (
	"encoding/binary"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/protocols/inet"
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
	kernel   *ebpf.Memory // a handover reads each twice, which is too many system calls
	numbers  numberPool
	replayed map[uint32]inet.Traffic // by the daemon
}

// counter is struct counter: packets, and then octets.
type counter [unsafe.Sizeof(bpfCounter{})]byte

func offsetOf(number uint32) int64 { return int64(number) * int64(len(counter{})) }

func (t *counterTable) acquire() (uint32, error) {
	number, reused := t.numbers.take()
	if offsetOf(number) >= int64(t.kernel.Size()) {
		t.numbers.next--
		return 0, fmt.Errorf("the dataplane is full at %d routes", number)
	}
	if reused {
		_, err := t.kernel.WriteAt(new(counter)[:], offsetOf(number))
		return number, err
	}
	return number, nil
}

func (t *counterTable) release(number uint32) {
	delete(t.replayed, number)
	t.numbers.give(number)
}

func (t *counterTable) read(number uint32) inet.Traffic {
	var c counter
	_, _ = t.kernel.ReadAt(c[:], offsetOf(number)) // acquire has checked the bounds
	replayed := t.replayed[number]
	return inet.Traffic{Packets: binary.NativeEndian.Uint64(c[:]) + replayed.Packets, Octets: binary.NativeEndian.Uint64(c[8:]) + replayed.Octets}
}

// Traffic returns what a route has accepted, which is zero if there is none.
func (f *Forwarder) Traffic(c inet.Channel) inet.Traffic {
	f.mu.Lock()
	defer f.mu.Unlock()
	if r, ok := f.routes.Lookup(c); ok {
		return f.counters.read(r.Counter)
	}
	return inet.Traffic{}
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
