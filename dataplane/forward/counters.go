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
	BadHeader, MartianSource, Looped                             uint64
	Fragmented, TooBig                                           uint64
	// Merged counts second copies dropped, and MergeFull the packets that the merge had no room for.
	Merged, MergeFull uint64
	Routes            int
}

// A counterTable keeps the counters apart from the routes, so that replacing a route loses no count.
type counterTable struct {
	kernel   *ebpf.Memory // mapped, since a system call for each of a million routes is too slow
	numbers  numberPool
	replayed map[uint32]inet.Traffic // by the slow path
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

func (t *counterTable) addReplayed(number uint32, packets []inet.Transit) {
	total := t.replayed[number]
	for _, packet := range packets {
		total.Packets++
		total.Octets += uint64(packet.Len())
	}
	t.replayed[number] = total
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
		bpfStatNO_ROUTE:       &stats.NoRoute,
		bpfStatRPF_FAILED:     &stats.WrongInterface,
		bpfStatTTL_EXPIRED:    &stats.TTLExpired,
		bpfStatSEND_FAILED:    &stats.SendFailed,
		bpfStatMERGED:         &stats.Merged,
		bpfStatMERGE_FULL:     &stats.MergeFull,
		bpfStatSIGNAL_LOST:    &stats.SignalsLost,
		bpfStatBAD_HEADER:     &stats.BadHeader,
		bpfStatMARTIAN_SOURCE: &stats.MartianSource,
		bpfStatLOOPED:         &stats.Looped,
	} {
		var perCPU []uint64
		if err := f.objects.Stats.Lookup(uint32(stat), &perCPU); err == nil {
			for _, n := range perCPU {
				*total += n
			}
		}
	}
	return stats
}
