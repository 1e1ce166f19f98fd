// Package forward is the [dataplane.Backend] that replicates multicast in the kernel, with
// the eBPF programs in the folder bpf. Only a few packets come up to the daemon, each as
// a [Signal]: the first of a new source, those that a route asks to hear of, and those
// too big for a link.
//
// To start, call [New], [Forwarder.SetPort] for each interface, [Instance.Apply] with the
// first routes, [Forwarder.Renew] and [Forwarder.TakeOver]. Then keep [Forwarder.Run]
// running, and renew the lease before it ends. The programs outlive the process for that
// long, so that the next one can take over without losing a packet.
//
// The programs run on tc. [FastPath] moves to XDP the routes that can do without it.
//
// The forwarder itself is the default network instance. [Forwarder.SetVRFs] adds others.
//
// It needs Linux 5.17, and CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW.
package forward

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -tags linux -type signal -type kind -type stat -type incoming -type flag -type verdict -type standby_state -type patience -type segment_set -type ring -type counter -type monitor -type probe -type figures -type sequence -type jitter -type interval -type pid -type stream_kind -type drop -type port_counter -type direction -type link -type gate -type held -type question -type topic -type likeness -type redundancy -type copy -type numbered -type paths -type stream -type leg -type tally -type field -type route -type chunk -type chunk_key -type treatment -type treatment_key -type standby -type standby_key -type own_address -type translation -type translation_key bpf bpf/forward.c -- -mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/fast"
	"github.com/coppice-net/coppice/dataplane/internal/queue"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	// heartbeat is how long after a crash the kernel's own reports are still held back.
	heartbeat = 3 * gracePeriod
	// gracePeriod is longer than any packet stays in a program.
	gracePeriod = time.Second
)

// A Forwarder owns the programs and their maps. One goroutine applies updates, and one,
// which may be another, sets the ports and queues and takes over. Others may run it,
// replay packets and read its counters meanwhile.
type Forwarder struct {
	Instance // the default one

	objects struct {
		bpfMaps
		bpfVariables
		Ask *ebpf.Program `ebpf:"ask"`
	}
	loader loader
	sender *socket.Sender
	hook   Hook
	asker  asker
	tether []*os.File
	fast   *fast.Path

	records   recordTable
	sequencer sequencer

	// These belong to the goroutine that sets the ports.
	predecessors []ebpf.ProgramID
	inherits     bool // until the takeover

	queuesBusy bool // belongs to the goroutine that applies updates

	// queuesMu is apart from mu, since the kernel takes long to change a queue.
	queuesMu     sync.Mutex
	queues       queue.Queues
	capacities   map[string]Capacity
	reservations map[reservationKey]*dataplane.Reservation

	mu           sync.Mutex
	tables       tables
	merge        MergeSettings
	gates        gateTable
	ports        portTable
	fanouts      fanoutTable
	routes       routeTable
	portCounters portCounterTable
	monitors     monitorTable
	standbys     standbyTable
	boundaries   boundaryTable
	patience     map[portOf][inet.Families]bpfPatience
	lastHeard    *ebpf.Memory
	treated      map[reservationKey]*port
	slow         Stats            // of the slow path
	slowPorts    map[uint32]*port // as the map of that name has them
	instances    instanceTable
	translations translationTable
}

// A ProgramID is the kernel's number for an eBPF program.
type ProgramID uint32

// Options are what a forwarder is given. The zero value is for a first start.
type Options struct {
	Hook Hook
	// Predecessors are the programs of earlier daemons, which forward until
	// [Forwarder.TakeOver]. Those that have left their marks on the interfaces are found without this.
	Predecessors []ProgramID
	// SavePrograms, if set, gets the IDs of all programs before any is first attached.
	// They are the next daemon's Predecessors.
	SavePrograms func([]ProgramID) error
	// Streams are the last daemon's [Forwarder.StreamMemos].
	Streams []StreamMemo
}

// New loads the programs. It attaches them to no interface.
func New(o Options) (*Forwarder, error) {
	sender, err := socket.NewSender()
	if err != nil {
		return nil, err
	}
	f := &Forwarder{
		loader:       loader{save: o.SavePrograms},
		sender:       sender,
		hook:         o.Hook,
		reservations: map[reservationKey]*dataplane.Reservation{},
		treated:      map[reservationKey]*port{},
		slowPorts:    map[uint32]*port{},
		patience:     map[portOf][inet.Families]bpfPatience{},
	}
	f.Instance = f.VRF("")
	f.instances = instanceTable{byName: map[string]*instance{}, byNumber: map[uint32]*instance{}}
	_ = f.instances.add("") // there is room for the first
	f.queues.Pause = f.pauseQueues
	f.predecessors, f.inherits, err = findPredecessors(o.Predecessors)
	if err != nil {
		return nil, errors.Join(err, sender.Close())
	}
	if err := f.load(); err != nil {
		return nil, errors.Join(err, sender.Close())
	}
	if err := errors.Join(f.openTables(o.Streams), f.chooseHook(), beat(&f.objects.bpfVariables)); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func (f *Forwarder) openTables(streams []StreamMemo) error {
	m, v := &f.objects.bpfMaps, &f.objects.bpfVariables
	f.asker = asker{f.objects.Ask}
	f.tether = tie(m, v)
	f.fast = fast.New(f.loader.shared)
	f.records = recordTable{
		slots: f.loader.slots(m.MergeTables), masks: v.MergeMasks, slot: v.NewerTable, wake: newBell(),
		recorded: func() uint64 { return sumOf(m.Stats, bpfStatRECORD_TICKS) },
	}
	var opening errgroup.Group // each waits for the kernel
	opening.Go(func() error { return f.records.replace(minRecords) })
	opening.Go(func() error { return f.tables.open(m, f.loader.slots) })
	failure := opening.Wait()

	f.ports = newPortTable(m, func(p *port) { describeToFastPath(f.fast, p, &f.boundaries) })
	f.fanouts = newFanoutTable(f.tables.fanouts, &f.ports, f.fast)
	f.standbys = standbyTable{kernel: f.tables.standbys, byChannel: map[routeKey][]standby{}, obsolete: map[bpfStandbyKey]bool{}}
	f.boundaries = boundaryTable{
		kernel: f.tables.boundaries, counters: f.tables.boundaryCounters, prefixes: m.BoundaryPrefixes, any: v.HasBoundaries,
		byPort: map[boundaryKey]*boundary{},
	}
	f.gates = newGateTable(f.tables.gates, streams)
	f.portCounters = portCounterTable{tables: &f.tables, outgrown: map[uint32][]portRun{}}
	f.translations = translationTable{slots: f.loader.slots(m.Translations)}
	f.monitors = monitorTable{pages: f.tables.monitors}
	f.routes = routeTable{
		Table: table.New[bpfRoute](routeKeys()), resize: newBell(), instances: &f.instances, counters: &f.portCounters, monitors: &f.monitors,
		tables: &f.tables, ports: &f.ports, fanouts: &f.fanouts, standbys: &f.standbys, gates: &f.gates, records: &f.records, merge: &f.merge,
	}
	f.sequencer = sequencer{f: f, ring: f.tables.rings[bpfRingHELD], lanes: map[uint32]*lane{}}
	lastHeard, err := m.LastHeard.Memory()
	f.lastHeard = lastHeard
	return errors.Join(failure, err)
}

// Send sends a whole IP packet on an interface, without blocking. The programs know it
// for the daemon's own, so they neither forward it nor hold it back.
func (f *Forwarder) Send(ifindex int, to netip.Addr, packet []byte) error {
	return f.sender.Send(ifindex, to, packet)
}

// Run delivers signals, reclaims unused tables and serves the slow path until ctx ends.
func (f *Forwarder) Run(ctx context.Context, signals chan<- Signal) error {
	tasks, ctx := errgroup.WithContext(ctx)
	f.mu.Lock()
	f.translations.signals = signals
	f.mu.Unlock()
	deliver := func(s Signal) {
		if s.Kind == oversize || s.Kind == partlyMerged {
			f.Replay(s)
			return
		}
		if s.Kind == LocalReport || s.Kind == HeldReport {
			f.fast.GroupsChanged()
		}
		select {
		case signals <- s:
		case <-ctx.Done():
		}
	}
	tasks.Go(func() error { return f.readRing(ctx, f.tables.rings[bpfRingSIGNALS], deliver) })
	tasks.Go(func() error { return f.readRing(ctx, f.tables.rings[bpfRingSTREAMS], deliver) })
	tasks.Go(func() error { return f.sequencer.run(ctx) })
	tasks.Go(func() error { return f.records.run(ctx) })
	tasks.Go(func() error { return f.maintain(ctx) })
	return tasks.Wait()
}

// maintain beats, sweeps and sizes the rings, until ctx ends.
func (f *Forwarder) maintain(ctx context.Context) error {
	for tick := time.Tick(gracePeriod); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-f.routes.resize:
		case <-tick:
			if err := errors.Join(beat(&f.objects.bpfVariables), f.sweep()); err != nil {
				return err
			}
		}
		f.mu.Lock()
		routes, holding := f.routes.Len(), f.gates.users > 0
		f.mu.Unlock()
		f.tables.sizeRings(routes, holding)
	}
}

func beat(v *bpfVariables) error { return v.Heartbeat.Set(monotonic.FromNow(heartbeat)) }

func (f *Forwarder) sweep() error {
	f.mu.Lock()
	emptied := f.gates.sweep()
	f.portCounters.sweep(f.yielder())
	if f.monitors.sweep() {
		f.routes.reviewMonitors(f.yielder())
	}
	f.tables.trim()
	err := f.fanouts.sweep()
	f.mu.Unlock()

	const slice = 256 // so that a turn never waits long for the lock
	for some := range slices.Chunk(emptied, slice) {
		err = errors.Join(err, f.releaseGates(some))
	}
	return err
}

// yielder returns a function for long work that holds the lock. Every so many calls it lets others have that.
func (f *Forwarder) yielder() (pause func()) {
	const slice = 128
	calls := 0
	return func() {
		calls++
		if calls%slice == 0 {
			f.mu.Unlock()
			runtime.Gosched()
			f.mu.Lock()
		}
	}
}
