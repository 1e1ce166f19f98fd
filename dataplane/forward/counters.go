package forward

import (
	"sync/atomic"
	"time"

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
	// MergeRoom is how many packets the merge can remember, at its table's present size.
	MergeRoom int
	Reorder   ReorderStats
	Routes    int
}

// Traffic returns what a route has accepted, which is zero if there is none.
func (i Instance) Traffic(c inet.Channel) inet.Traffic {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if r, ok := f.routes.Lookup(i.key(c)); ok {
		return f.tables.counters.At(r.Counter).traffic()
	}
	return inet.Traffic{}
}

// Stats returns the counters of the whole dataplane.
func (f *Forwarder) Stats() Stats {
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := f.slow
	stats.Routes = f.routes.Len()
	stats.MergeRoom = f.records.room()
	stats.Reorder = f.gates.stats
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
		bpfStatUNORDERED:      &stats.Reorder.Unordered,
	} {
		*total += sumOf(f.objects.Stats, stat)
	}
	return stats
}

func sumOf(stats *ebpf.Map, stat bpfStat) (total uint64) {
	var perCPU []uint64
	_ = stats.Lookup(uint32(stat), &perCPU) // an array has every entry
	for _, n := range perCPU {
		total += n
	}
	return total
}

// A counter is apart from its route, so that replacing the route loses no count.

func (c *bpfCounter) traffic() inet.Traffic {
	return inet.Traffic{Packets: atomic.LoadUint64(&c.Packets), Octets: atomic.LoadUint64(&c.Octets)}
}

const periodShift = 27

// periodsTo returns how many periods have begun since the latest packet.
func (c *bpfCounter) periodsTo(now time.Duration) int64 {
	return int64(now>>periodShift) - int64(atomic.LoadUint64(&c.Heard)>>periodShift)
}

// rate returns the packets a second in the programs' last period, or in this one if that is more.
func (c *bpfCounter) rate(now time.Duration) uint64 {
	packets := uint32(c.traffic().Packets) - atomic.LoadUint32(&c.Mark)
	switch c.periodsTo(now) {
	case 0:
		packets = max(packets, atomic.LoadUint32(&c.Previous))
	case 1:
	default:
		return 0
	}
	return uint64(packets) * uint64(time.Second) >> periodShift
}

// count is count_route of bpf/counters.h, for the slow path.
func (c *bpfCounter) count(now time.Duration, p inet.Transit) {
	if periods := c.periodsTo(now); periods > 0 {
		packets := uint32(c.traffic().Packets)
		atomic.StoreUint32(&c.Previous, 0)
		if periods == 1 {
			atomic.StoreUint32(&c.Previous, packets-atomic.LoadUint32(&c.Mark))
		}
		atomic.StoreUint32(&c.Mark, packets)
	}
	atomic.StoreUint64(&c.Heard, uint64(now))
	atomic.AddUint64(&c.Packets, 1)
	atomic.AddUint64(&c.Octets, uint64(p.Len()))
}

func (c *bpfPortCounter) count(now time.Duration, p inet.Transit) {
	atomic.StoreUint64(&c.Heard, uint64(now))
	atomic.AddUint64(&c.Packets, 1)
	atomic.AddUint64(&c.Octets, uint64(p.Len()))
}

// countDrop is the function of that name in bpf/counters.h. It needs the lock.
func (sp slowPath) countDrop(r bpfRoute, port uint16, cause bpfDrop, packets int) {
	f := sp.f
	atomic.AddUint64(&f.tables.counters.At(r.Counter).Drops[cause], uint64(packets))
	if c := f.portCounters.find(r.Counter, outgoing(port)); c != nil && port != fromNowhere {
		c.Cause = cause
		atomic.AddUint32(&c.Dropped, uint32(packets))
	}
}
