package fast

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/dataplane/internal/xdp"
)

// kernel is what the path has there while it is on.
type kernel struct {
	all       *ebpf.Collection
	ingress   xdp.Program
	ports     *ebpf.Map
	fanouts   *ebpf.Map
	groups    *ebpf.Map
	listeners *ebpf.Variable
	devices   devicePool
}

// sharedVariables is the section of forward/bpf/variables.h.
const sharedVariables = ".data.shared"

func load(shared map[string]*ebpf.Map) (*kernel, error) {
	if err := features.HaveProgramHelper(ebpf.XDP, asm.FnXdpLoadBytes); errors.Is(err, ebpf.ErrNotSupported) {
		return nil, errors.New("the fast path needs Linux 5.18 or later")
	}
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	// Each object has its own constants, and its own variables outside that section.
	replacements := map[string]*ebpf.Map{sharedVariables: shared[sharedVariables]}
	for name := range spec.Maps {
		if m := shared[name]; m != nil && name[0] != '.' {
			replacements[name] = m
		}
	}
	all, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: replacements})
	if err != nil {
		return nil, fmt.Errorf("load the fast path: %w", err)
	}
	ingress := all.Programs["fast_ingress"]
	info, err := ingress.Info()
	if err != nil {
		all.Close()
		return nil, fmt.Errorf("load the fast path: %w", err)
	}
	id, _ := info.ID()
	return &kernel{
		all:       all,
		ingress:   xdp.Program{FD: ingress.FD(), ID: id},
		ports:     all.Maps["fast_ports"],
		fanouts:   all.Maps["fast_fanouts"],
		groups:    all.Maps["local_groups"],
		listeners: all.Variables["local_listeners"],
		devices: devicePool{
			slots:   elastic.Slots{Outer: all.Maps["device_maps"], Inner: spec.Maps["device_maps"].InnerMap},
			counts:  all.Maps["broadcasts"],
			program: all.Programs["fast_copy"],
			spare:   map[int][]*deviceMap{},
		},
	}, nil
}

func (k *kernel) close() error {
	k.all.Close()
	return k.devices.close()
}
