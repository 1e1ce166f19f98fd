package forward

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// The limits of the tables that spill over.
const (
	maxRoutes     = 1 << 20
	maxChunks     = 1 << 18
	maxTreatments = 1 << 18
	maxBoundaries = 1 << 14 // by interface and family
	maxAddresses  = 1 << 16
)

// ringSizes are those of an idle router, and of a busy one.
var ringSizes = [bpfRingRINGS]struct{ idle, busy uint32 }{
	bpfRingSIGNALS:     {1 << 20, 8 << 20},
	bpfRingSTREAMS:     {1 << 20, 4 << 20},
	bpfRingBFD_PACKETS: {512 << 10, 1 << 20},
	bpfRingHELD:        {512 << 10, 16 << 20},
}

const (
	// manyRoutes may need the daemon all at once, so the rings grow ahead of that.
	manyRoutes = 128
	// ringLinger is how long a ring stays large after there has been a reason.
	ringLinger = 30 * time.Second
)

// tables are the maps whose memory follows need.
type tables struct {
	routes        *elastic.Hash[bpfChannel, bpfRoute]
	fanouts       *elastic.Hash[bpfChunkKey, bpfChunk]
	standbys      *elastic.Hash[bpfStandbyKey, bpfStandby]
	treatments    *elastic.Hash[bpfTreatmentKey, bpfTreatment]
	addresses     *elastic.Hash[bpfOwnAddress, uint8]
	linkInstances *elastic.Hash[uint32, uint32]
	counters      *elastic.Pages[bpfCounter]
	ports         *elastic.Pages[bpfPortCounter]
	monitors      *elastic.Pages[bpfMonitor]
	gates         *elastic.Pages[bpfGate]

	boundaries       *elastic.Hash[bpfHostKey, bpfBoundary]
	boundaryCounters *elastic.Hash[bpfHostKey, bpfBoundaryCounter]

	sightings    *elastic.Slot
	sightingsLen uint32

	rings [bpfRingRINGS]*elastic.Ring
	// These belong to the goroutine that sizes the rings.
	busyUntil [bpfRingRINGS]time.Time
}

// open waits for the kernel to take the rings.
func (t *tables) open(m *bpfMaps, slots func(*ebpf.Map) elastic.Slots) error {
	t.routes = elastic.NewHash[bpfChannel, bpfRoute](m.Routes, slots(m.RoutesSpill), maxRoutes)
	t.fanouts = elastic.NewHash[bpfChunkKey, bpfChunk](m.Fanouts, slots(m.FanoutsSpill), maxChunks)
	t.standbys = elastic.NewHash[bpfStandbyKey, bpfStandby](m.Standbys, slots(m.StandbysSpill), maxRoutes)
	t.treatments = elastic.NewHash[bpfTreatmentKey, bpfTreatment](m.Treatments, slots(m.TreatmentsSpill), maxTreatments)
	t.addresses = elastic.NewHash[bpfOwnAddress, uint8](m.OwnAddresses, slots(m.OwnAddressesSpill), maxAddresses)
	t.linkInstances = elastic.NewHash[uint32, uint32](m.LinkInstances, slots(m.LinkInstancesSpill), m.Ports.MaxEntries())
	t.boundaries = elastic.NewHash[bpfHostKey, bpfBoundary](m.Boundaries, slots(m.BoundariesSpill), maxBoundaries)
	t.boundaryCounters = elastic.NewHash[bpfHostKey, bpfBoundaryCounter](m.BoundaryCounters, slots(m.BoundaryCountersSpill), maxBoundaries)
	t.counters = elastic.NewPages[bpfCounter](slots(m.Counters))
	t.gates = elastic.NewPages[bpfGate](slots(m.Gates))
	t.ports = elastic.NewPages[bpfPortCounter](slots(m.PortCounters))
	t.monitors = elastic.NewPages[bpfMonitor](slots(m.Monitors))
	t.counters.Prepare()
	t.ports.Prepare()
	t.gates.Prepare()
	t.sightings = slots(m.Sightings).At(0)
	t.sightingsLen = slots(m.Sightings).Inner.MaxEntries

	var opening errgroup.Group
	for ring, size := range ringSizes {
		opening.Go(func() (err error) {
			t.rings[ring], err = elastic.NewRing(slots(m.Rings), uint32(ring), size.idle)
			return err
		})
	}
	return opening.Wait()
}

func (t *tables) trim() {
	t.routes.Trim()
	t.fanouts.Trim()
	t.standbys.Trim()
	t.treatments.Trim()
	t.addresses.Trim()
	t.linkInstances.Trim()
	t.boundaries.Trim()
	t.boundaryCounters.Trim()
	t.counters.Trim()
	t.ports.Trim()
	t.monitors.Trim()
	t.gates.Trim()
}

// sizeRings waits for the kernel. A ring that cannot grow goes on as it is.
func (t *tables) sizeRings(routes int, holding bool) {
	now := time.Now()
	for n, ring := range t.rings {
		expected := routes >= manyRoutes && bpfRing(n) != bpfRingBFD_PACKETS
		if bpfRing(n) == bpfRingHELD {
			expected = holding
		}
		if ring.Crowded() || expected {
			t.busyUntil[n] = now.Add(ringLinger)
		}
		size := ringSizes[n].idle
		if now.Before(t.busyUntil[n]) {
			size = ringSizes[n].busy
		}
		_ = ring.Resize(size)
	}
}

func (t *tables) close() error {
	errs := []error{
		t.routes.Close(), t.fanouts.Close(), t.standbys.Close(), t.treatments.Close(), t.addresses.Close(), t.linkInstances.Close(),
		t.boundaries.Close(), t.boundaryCounters.Close(),
		t.counters.Close(), t.ports.Close(), t.monitors.Close(), t.gates.Close(), t.sightings.Close(),
	}
	for _, ring := range t.rings {
		if ring != nil {
			errs = append(errs, ring.Close())
		}
	}
	return errors.Join(errs...)
}

// A bell wakes a goroutine. Ringing it never blocks.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Occupancy returns how full the tables are.
func (g Gauges) Occupancy() []forwarding.Occupancy {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	remembered, capacity := f.records.load()
	return []forwarding.Occupancy{
		{Table: "routes in the dataplane", Used: f.routes.Len(), Limit: int(f.tables.counters.Limit())},
		{Table: "interfaces in the dataplane", Used: len(f.ports.byName), Limit: int(f.objects.Ports.MaxEntries())},
		{Table: "monitored channels", Used: f.monitors.used, Limit: int(f.tables.monitors.Limit())},
		{Table: "packets in the merge", Used: remembered, Limit: capacity},
		{Table: "octets that wait for their order", Used: f.gates.stats.Octets, Limit: f.merge.Reordering.Buffer},
	}
}
