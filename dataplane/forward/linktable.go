package forward

import (
	"slices"

	"github.com/cilium/ebpf"
)

// A linkTable gives each attached interface its struct link of bpf/link.h. It is under the forwarder's lock.
type linkTable struct {
	direct, other *ebpf.Map
	owners        map[uint32]uint32 // the interface in each place of direct that has one
}

// home returns where an interface's entry is, or would be.
func (t *linkTable) home(ifindex uint32) (m *ebpf.Map, key uint32) {
	place := ifindex % t.direct.MaxEntries()
	if t.owners[place] == ifindex {
		return t.direct, place
	}
	return t.other, ifindex
}

func perCPU(l bpfLink) []bpfLink { return slices.Repeat([]bpfLink{l}, ebpf.MustPossibleCPU()) }

// add starts an interface's counters from zero.
func (t *linkTable) add(ifindex uint32, port uint16) error {
	if place := ifindex % t.direct.MaxEntries(); t.owners[place] == 0 {
		t.owners[place] = ifindex
	}
	m, key := t.home(ifindex)
	return m.Put(key, perCPU(bpfLink{Ifindex: ifindex, Port: uint32(port)}))
}

// remove cannot fail, but for an entry whose making has failed.
func (t *linkTable) remove(ifindex uint32) {
	m, key := t.home(ifindex)
	if m == t.other {
		_ = m.Delete(key)
		return
	}
	_ = m.Put(key, perCPU(bpfLink{}))
	delete(t.owners, key)
}

func (t *linkTable) counters(ifindex uint32) (total LinkCounters, counted bool) {
	var each []bpfLink
	m, key := t.home(ifindex)
	err := m.Lookup(key, &each)
	for _, l := range each {
		total.In += l.In
		total.Out += l.Out
		total.Fast += l.Fast
	}
	return total, err == nil
}
