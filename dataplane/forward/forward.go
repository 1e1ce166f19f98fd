// Package forward replicates multicast packets in the kernel, with the eBPF
// programs in the folder bpf. Only the first packets of a new source, and those
// too big for a link, come up to the daemon.
package forward

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -tags linux -type signal -type kind -type stat -type incoming -type flag -type verdict bpf bpf/forward.c -- -mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/tc"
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

// A Forwarder owns the programs and their maps. It is safe for concurrent use.
type Forwarder struct {
	objects struct {
		bpfMaps
		bpfVariables
		Ask *ebpf.Program `ebpf:"ask"`
	}
	loader
	sender *socket.Sender
	hook   Hook

	// These two are for the goroutine that sets the ports.
	predecessors []ebpf.ProgramID
	window       time.Duration

	mu        sync.Mutex
	ports     portTable
	fanouts   fanoutTable
	routes    table.Table[inet.Channel, bpfRoute]
	counters  counterTable
	treated   map[treated]*port
	slow      Stats // what the daemon itself did
	serial    uint32
	discovery [inet.Families]uint8
	batch     struct {
		keys   []bpfChannel
		values []bpfRoute
	}
}

// New loads the programs. The sender carries what they hand back. Before any program
// is first attached, note gets the IDs of all, by which the next daemon can find them.
func New(hook Hook, sender *socket.Sender, note func([]ebpf.ProgramID) error) (*Forwarder, error) {
	if err := features.HaveProgramHelper(ebpf.SchedCLS, asm.FnLoop); errors.Is(err, ebpf.ErrNotSupported) {
		return nil, errors.New("the kernel lacks eBPF for tc, or its bpf_loop helper: " +
			"Linux 5.17 or later with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF is needed")
	}
	f := &Forwarder{sender: sender, hook: hook, loader: loader{note: note}, routes: table.New[bpfRoute](table.ChannelKeys()), treated: map[treated]*port{}}
	if err := f.load(); err != nil {
		return nil, fmt.Errorf("load the eBPF dataplane: %w", err)
	}
	f.ports = newPortTable(f.objects.Ports)
	f.fanouts = newFanoutTable(f.objects.Fanouts, &f.ports)
	counters, err := f.objects.Counters.Memory()
	f.counters = counterTable{kernel: counters, replayed: map[uint32]inet.Traffic{}}
	if err := errors.Join(err, f.chooseHook(), f.beat()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Run delivers signals and serves the slow path until ctx ends.
func (f *Forwarder) Run(ctx context.Context, signals chan<- Signal) error {
	tasks, ctx := errgroup.WithContext(ctx)
	deliver := func(s Signal) {
		if s.Kind == oversize {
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

func (f *Forwarder) beat() error { return f.objects.Heartbeat.Set(tc.FromNow(heartbeat)) }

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

// SetDiscovery says which new sources get a [NewFlow] signal in a group with no route.
func (f *Forwarder) SetDiscovery(family inet.Family, d forwarding.Discovery) error {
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
