// Package forward is the [dataplane.Backend] that replicates multicast in the kernel, with
// the eBPF programs in the folder bpf. Only a few packets come up to the daemon, each as
// a [Signal]: the first of a new source, those that a route asks to hear of, and those
// too big for a link.
//
// To start, call [New], [Forwarder.SetPort] for each interface, [Forwarder.Apply] with the
// first routes, [Forwarder.Renew] and [Forwarder.TakeOver]. Then keep [Forwarder.Run]
// running, and renew the lease before it ends. The programs outlive the process for that
// long, so that the next one can take over without losing a packet.
//
// It needs Linux 5.17, and CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW.
package forward

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -tags linux -type signal -type kind -type stat -type incoming -type flag -type verdict -type standby_state -type patience -type segment_set bpf bpf/forward.c -- -mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/queue"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/forwarding"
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
	objects struct {
		bpfMaps
		bpfVariables
		Ask *ebpf.Program `ebpf:"ask"`
	}
	loader loader
	sender *socket.Sender
	hook   Hook

	// These belong to the goroutine that sets the ports.
	predecessors []ebpf.ProgramID
	inherits     bool // until the takeover
	window       time.Duration

	queuesBusy bool // belongs to the goroutine that applies updates

	// queuesMu is apart from mu, since the kernel takes long to change a queue.
	queuesMu     sync.Mutex
	queues       queue.Queues
	capacities   map[string]Capacity
	reservations map[dataplane.ReservationKey]*dataplane.Reservation

	mu        sync.Mutex
	ports     portTable
	fanouts   fanoutTable
	routes    table.Table[inet.Channel, bpfRoute]
	counters  counterTable
	standbys  standbyTable
	patience  map[string][inet.Families]bpfPatience
	lastHeard *ebpf.Memory
	treated   map[dataplane.ReservationKey]*port
	slow      Stats  // of the slow path
	serial    uint32 // of the latest switchover
	discovery [inet.Families]uint8
	batch     struct {
		keys   []bpfChannel
		values []bpfRoute
	}
	ownAddresses map[[4]byte]bool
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
		reservations: map[dataplane.ReservationKey]*dataplane.Reservation{},
		routes:       table.New[bpfRoute](table.ChannelKeys()),
		treated:      map[dataplane.ReservationKey]*port{},
		patience:     map[string][inet.Families]bpfPatience{},
	}
	f.queues.Pause = f.pauseQueues
	f.predecessors, f.inherits, err = findPredecessors(o.Predecessors)
	if err != nil {
		return nil, errors.Join(err, sender.Close())
	}
	if err := f.load(); err != nil {
		return nil, errors.Join(err, sender.Close())
	}
	f.ports = newPortTable(f.objects.Ports)
	f.fanouts = newFanoutTable(f.objects.Fanouts, &f.ports)
	counters, err := f.objects.Counters.Memory()
	f.counters = counterTable{kernel: counters, replayed: map[uint32]inet.Traffic{}}
	f.standbys = standbyTable{kernel: f.objects.Standbys, byChannel: map[inet.Channel][]standby{}, obsolete: map[bpfStandbyKey]bool{}}
	lastHeard, heardErr := f.objects.LastHeard.Memory()
	f.lastHeard = lastHeard
	if err := errors.Join(err, heardErr, f.chooseHook(), f.beat()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Send sends a whole IP packet on an interface, without blocking. The programs know it
// for the daemon's own, so they neither forward it nor hold it back.
func (f *Forwarder) Send(ifindex int, to netip.Addr, packet []byte) error {
	return f.sender.Send(ifindex, to, packet)
}

// Run delivers signals, reclaims unused tables and serves the slow path until ctx ends.
func (f *Forwarder) Run(ctx context.Context, signals chan<- Signal) error {
	tasks, ctx := errgroup.WithContext(ctx)
	deliver := func(s Signal) {
		if s.Kind == oversize || s.Kind == partlyMerged {
			f.Replay(s)
			return
		}
		select {
		case signals <- s:
		case <-ctx.Done():
		}
	}
	tasks.Go(func() error { return f.readRing(ctx, f.objects.Signals, deliver) })
	tasks.Go(func() error { return f.readRing(ctx, f.objects.Streams, deliver) })
	tasks.Go(func() error {
		tick := time.Tick(gracePeriod)
		for {
			select {
			case <-ctx.Done():
				return nil
			case <-tick:
			}
			if err := errors.Join(f.beat(), f.sweep()); err != nil {
				return err
			}
		}
	})
	return tasks.Wait()
}

func (f *Forwarder) beat() error { return f.objects.Heartbeat.Set(monotonic.FromNow(heartbeat)) }

// SetWindow sets how long a merge remembers a packet.
func (f *Forwarder) SetWindow(d time.Duration) error {
	const tickShift = 10
	f.window = d
	return f.objects.Window.Set(uint32(d.Nanoseconds() >> tickShift))
}

var discoveries = [...]bpfDiscovery{
	forwarding.NoSources:  bpfDiscoveryNO_SOURCES,
	forwarding.OutsideSSM: bpfDiscoveryOUTSIDE_SSM,
	forwarding.AllSources: bpfDiscoveryALL_SOURCES,
}

// setDiscovery says which new sources get a [NewFlow] signal in a group with no route.
func (f *Forwarder) setDiscovery(family inet.Family, d forwarding.Discovery) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.discovery[family] = uint8(discoveries[d])
	return f.objects.Discoveries.Set(f.discovery)
}

func (f *Forwarder) sweep() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.fanouts.sweep()
}
