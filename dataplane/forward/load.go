package forward

import (
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane/tc"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// The kernel's check of the programs is most of a start. So those for links with no
// Ethernet header wait until there is such a link.

type loader struct {
	cookies [2]uint64 // of the daemon's sockets
	shared  map[string]*ebpf.Map
	loaded  map[framing]tc.Programs
	ids     []ebpf.ProgramID
	noted   int
	note    func([]ebpf.ProgramID) error
}

// A framing is a kind of link, and the start of its programs' names.
type framing string

const (
	ethernet framing = "ethernet"
	bare     framing = "bare"
)

func (f *Forwarder) load() error {
	f.cookies, f.loaded = f.sender.Cookies(), map[framing]tc.Programs{}
	all, err := f.loadKind(ethernet)
	if err != nil {
		return err
	}
	f.shared = maps.Clone(all.Maps)
	return all.Assign(&f.objects)
}

func (l *loader) loadKind(kind framing) (*ebpf.Collection, error) {
	spec, err := loadBpf()
	if err == nil {
		err = spec.Variables["own_sockets"].Set(l.cookies)
	}
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(spec.Programs, func(name string, _ *ebpf.ProgramSpec) bool {
		return !strings.HasPrefix(name, string(kind)) && (name != "ask" || kind == bare)
	})
	all, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: l.shared})
	if err != nil {
		return nil, err
	}
	p := tc.Programs{In: all.DetachProgram(string(kind) + "_ingress"), Out: all.DetachProgram(string(kind) + "_egress")}
	for _, program := range []*ebpf.Program{p.In, p.Out} {
		info, err := program.Info()
		if err != nil {
			return nil, err
		}
		id, _ := info.ID()
		l.ids = append(l.ids, id)
	}
	l.loaded[kind] = p
	return all, nil
}

func (l *loader) programs(link rtnl.Link) (tc.Programs, error) {
	kind := map[bool]framing{true: ethernet, false: bare}[link.Ethernet]
	if l.loaded[kind].In == nil {
		copies, err := l.loadKind(kind)
		if err != nil {
			return tc.Programs{}, fmt.Errorf("load the eBPF dataplane: %w", err)
		}
		copies.Close()
	}
	if l.noted < len(l.ids) {
		if err := l.note(l.ids); err != nil {
			return tc.Programs{}, err
		}
		l.noted = len(l.ids)
	}
	return l.loaded[kind], nil
}

// Close lets go of the programs. They stay wherever they are still attached.
func (f *Forwarder) Close() error {
	errs := []error{f.objects.Heartbeat.Set(uint64(0)), f.objects.Ask.Close()}
	for _, p := range f.loaded {
		errs = append(errs, p.In.Close(), p.Out.Close())
	}
	for _, m := range f.shared {
		errs = append(errs, m.Close())
	}
	return errors.Join(errs...)
}
