package forward

import (
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/dataplane/internal/tc"
	"github.com/coppice-net/coppice/internal/linux/socket"
)

// A loader loads the programs for links with no Ethernet header only when there is such a
// link, since the verifier takes most of the time of a start.
type loader struct {
	cookies socket.Cookies // of the daemon's sockets
	shared  map[string]*ebpf.Map
	inner   map[*ebpf.Map]*ebpf.MapSpec // what each array of maps takes
	loaded  map[framing]tc.Programs
	ids     []ProgramID
	saved   int // how many of ids
	save    func([]ProgramID) error
}

// A framing is a kind of link, and the start of its programs' names.
type framing string

const (
	ethernet framing = "ethernet"
	bare     framing = "bare"
)

func (f *Forwarder) load() error {
	if err := features.HaveProgramHelper(ebpf.SchedCLS, asm.FnLoop); errors.Is(err, ebpf.ErrNotSupported) {
		return errors.New("the kernel lacks eBPF for tc, or its bpf_loop helper: " +
			"Linux 5.17 or later with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF is needed")
	}
	f.loader.cookies = f.sender.Cookies()
	f.loader.loaded = map[framing]tc.Programs{}
	all, err := f.loader.loadPrograms(ethernet)
	if err == nil {
		f.loader.shared = maps.Clone(all.Maps)
		err = all.Assign(&f.objects)
	}
	if err != nil {
		return fmt.Errorf("load the eBPF dataplane: %w", err)
	}
	return nil
}

func (l *loader) loadPrograms(kind framing) (*ebpf.Collection, error) {
	spec, err := loadBpf()
	if err == nil {
		err = spec.Variables["own_sockets"].Set(l.cookies)
	}
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(spec.Programs, func(name string, _ *ebpf.ProgramSpec) bool {
		needed := strings.HasPrefix(name, string(kind)) || name == "ask" && kind == ethernet
		return !needed
	})
	all, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: l.shared})
	if err != nil {
		return nil, err
	}
	if l.inner == nil {
		l.inner = map[*ebpf.Map]*ebpf.MapSpec{}
		for name, m := range all.Maps {
			l.inner[m] = spec.Maps[name].InnerMap
		}
	}
	p := tc.Programs{In: all.DetachProgram(string(kind) + "_ingress"), Out: all.DetachProgram(string(kind) + "_egress")}
	for _, program := range []*ebpf.Program{p.In, p.Out} {
		info, err := program.Info()
		if err != nil {
			return nil, err
		}
		id, _ := info.ID()
		l.ids = append(l.ids, ProgramID(id))
	}
	l.loaded[kind] = p
	return all, nil
}

func (l *loader) slots(outer *ebpf.Map) elastic.Slots {
	return elastic.Slots{Outer: outer, Inner: l.inner[outer]}
}

func (l *loader) programs(link dataplane.Link) (tc.Programs, error) {
	kind := bare
	if link.Ethernet {
		kind = ethernet
	}
	if l.loaded[kind].In == nil {
		copies, err := l.loadPrograms(kind)
		if err != nil {
			return tc.Programs{}, fmt.Errorf("load the eBPF dataplane: %w", err)
		}
		copies.Close() // it holds duplicates of the shared maps' descriptors
	}
	if l.save != nil && l.saved < len(l.ids) {
		if err := l.save(l.ids); err != nil {
			return tc.Programs{}, err
		}
		l.saved = len(l.ids)
	}
	return l.loaded[kind], nil
}

// Close releases the programs. They stay wherever they are still attached.
func (f *Forwarder) Close() error {
	errs := []error{f.objects.Heartbeat.Set(uint64(0)), f.fast.Close(), f.objects.Ask.Close(), f.sender.Close(), f.tables.close(), f.records.close()}
	for _, end := range f.tether {
		errs = append(errs, end.Close())
	}
	for _, p := range f.loader.loaded {
		errs = append(errs, p.In.Close(), p.Out.Close())
	}
	for _, m := range f.loader.shared {
		errs = append(errs, m.Close())
	}
	return errors.Join(errs...)
}
