// Package fast is the daemon's half of the fast path, whose programs are in forward/bpf/fast.c.
//
// The programs share the routes with those on tc, and forward a route's packets only while its
// fanout has an entry here. Every other packet goes on to tc. So a change is made safe by
// withdrawing the entries that it concerns, which is quick. A survey of the interfaces then
// writes them again in the background. Only a new fanout gets its entry at once, so that a route
// does not leave the fast path each time that a viewer comes or goes.
package fast

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -tags linux -no-global-types -type fast_port -type fast_fanout -type listeners -type channel bpf ../../forward/bpf/fast.c -- -mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/xdp"
)

// A Path is the fast path of one forwarder. It is safe for concurrent use. While it is off, it
// only keeps a list of the ports and fanouts, and has nothing in the kernel.
type Path struct {
	shared map[string]*ebpf.Map // with the programs on tc

	linksChanged, groupsChanged chan struct{}

	// settingMu is held to change the mode.
	settingMu sync.Mutex
	loaded    *kernel // it may not be in use yet
	stop      func()  // ends the goroutines; nil while it is off

	// surveyMu is held for a survey, which waits for the kernel.
	surveyMu sync.Mutex
	inCharge bool              // no earlier daemon's programs forward
	refusals map[int]*refusals // by the index of a port

	groupsMu sync.Mutex // keeps two readings of the memberships in order

	mu      sync.Mutex
	mode    dataplane.FastPathMode
	kernel  *kernel // nil while it is off
	ports   map[uint16]*port
	fanouts map[uint32]*fanout
	native  bool // some port's packets come in native mode
	groups  localGroups
	// surveyErr says why ports stay pending.
	surveyErr error
}

// New returns a path that is off. It attaches and detaches nothing before [Path.TakeCharge].
func New(shared map[string]*ebpf.Map) *Path {
	return &Path{
		shared:       shared,
		linksChanged: make(chan struct{}, 1), groupsChanged: make(chan struct{}, 1),
		ports: map[uint16]*port{}, fanouts: map[uint32]*fanout{}, refusals: map[int]*refusals{},
	}
}

// IsOn reports whether the mode is any other than off.
func (p *Path) IsOn() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.kernel != nil
}

// Load loads the programs, unless that has been done. It is the step of [Path.SetMode] that an old kernel refuses.
func (p *Path) Load() error {
	p.settingMu.Lock()
	defer p.settingMu.Unlock()
	return p.load()
}

func (p *Path) load() (err error) {
	if p.loaded == nil {
		p.loaded, err = load(p.shared)
	}
	return err
}

// SetMode returns once the mode is in force.
func (p *Path) SetMode(mode dataplane.FastPathMode) error {
	p.settingMu.Lock()
	defer p.settingMu.Unlock()
	if mode == dataplane.FastPathOff {
		return p.turnOff()
	}
	if p.stop == nil {
		if err := p.start(); err != nil {
			return err
		}
	}
	p.mu.Lock()
	same := p.mode == mode
	p.mode, p.kernel = mode, p.loaded
	p.mu.Unlock()
	if same {
		return nil
	}
	return errors.Join(p.readGroups(), p.survey())
}

// start has the path follow the kernel from now on.
func (p *Path) start() error {
	if err := p.load(); err != nil {
		return err
	}
	watcher, err := xdp.NewWatcher()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var tasks sync.WaitGroup
	tasks.Go(func() { _ = watcher.Run(ctx, p.followChange) }) // without it, a change waits for the next survey
	tasks.Go(func() { repeat(ctx, p.linksChanged, p.survey) })
	tasks.Go(func() { repeat(ctx, p.groupsChanged, p.readGroups) })
	p.stop = func() {
		cancel()
		tasks.Wait()
	}
	return nil
}

// repeat does some work whenever it is woken, until ctx ends. The kernel does not announce every
// change, so it also does it once a second, or as often as a hundredth of a core allows. That tries a failure again too.
func repeat(ctx context.Context, wake <-chan struct{}, work func() error) {
	const share = 100
	for pause := time.Second; ; {
		select {
		case <-ctx.Done():
			return
		case <-wake:
		case <-time.After(pause):
		}
		began := time.Now()
		_ = work()
		pause = min(max(time.Second, share*time.Since(began)), 10*time.Second)
	}
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// turnOff detaches the programs. If that fails they are left with no fanout, and pass everything to tc.
func (p *Path) turnOff() error {
	if p.stop == nil {
		return p.unload()
	}
	p.stop()
	p.stop = nil
	p.surveyMu.Lock()
	defer p.surveyMu.Unlock()

	p.mu.Lock()
	p.mode = dataplane.FastPathOff
	fanouts := p.allFanouts()
	p.mu.Unlock()
	for _, fan := range fanouts {
		p.mu.Lock()
		p.withdraw(fan)
		p.mu.Unlock()
	}
	var err error
	if p.inCharge {
		err = detachAll()
	}

	p.mu.Lock()
	p.kernel.devices.addUp()
	p.kernel, p.groups = nil, localGroups{}
	for _, port := range p.ports {
		port.forget()
	}
	p.mu.Unlock()
	clear(p.refusals)
	return errors.Join(err, p.unload())
}

func (p *Path) unload() error {
	if p.loaded == nil {
		return nil
	}
	err := p.loaded.close()
	p.loaded = nil
	return err
}

// TakeCharge attaches the programs if the path is on, in place of any that earlier daemons have
// left. If it is off, and there may be such programs, it detaches them.
func (p *Path) TakeCharge(inherits bool) error {
	p.settingMu.Lock()
	defer p.settingMu.Unlock()
	p.surveyMu.Lock()
	p.inCharge = true
	p.surveyMu.Unlock()
	switch {
	case p.stop != nil:
		return p.survey()
	case inherits:
		return detachAll()
	default:
		return nil
	}
}

// Close releases the programs. They go on forwarding wherever they are attached.
func (p *Path) Close() error {
	p.settingMu.Lock()
	defer p.settingMu.Unlock()
	if p.stop != nil {
		p.stop()
		p.stop = nil
	}
	p.mu.Lock()
	p.kernel = nil
	p.mu.Unlock()
	return p.unload()
}
