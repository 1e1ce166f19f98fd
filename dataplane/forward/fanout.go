package forward

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/dataplane/internal/fast"
)

const chunkPorts = len(bpfChunk{}.Ports)

// A fanout is a list of outgoing ports, shared by all routes that have it.
type fanout struct {
	id    uint32
	key   string
	ports []*port
	users int
}

func (f *fanout) numbers() []uint16 {
	numbers := make([]uint16, len(f.ports))
	for n, p := range f.ports {
		numbers[n] = p.number
	}
	return numbers
}

type fanoutTable struct {
	kernel *elastic.Hash[bpfChunkKey, bpfChunk]
	ports  *portTable
	fast   *fast.Path
	byKey  map[string]*fanout
	byID   map[uint32]*fanout // none has the ID zero
	lastID uint32
	// An unused fanout stays in the kernel for one sweep more, for the packets
	// that are walking it.
	unused, expiring []*fanout
}

func newFanoutTable(kernel *elastic.Hash[bpfChunkKey, bpfChunk], ports *portTable, path *fast.Path) fanoutTable {
	return fanoutTable{kernel: kernel, ports: ports, fast: path, byKey: map[string]*fanout{}, byID: map[uint32]*fanout{}}
}

func (t *fanoutTable) acquire(names []string) (id uint32, err error) {
	key := strings.Join(names, "/") // the one character that no name can have
	if fan := t.byKey[key]; fan != nil {
		fan.users++
		return fan.id, nil
	}
	t.lastID++
	fan := &fanout{id: t.lastID, key: key, users: 1}
	if err := t.fill(fan, names); err != nil {
		t.unused = append(t.unused, fan)
		return 0, err
	}
	t.byKey[key] = fan
	t.byID[fan.id] = fan
	t.fast.AddFanout(fan.id, fan.numbers())
	return fan.id, nil
}

func (t *fanoutTable) fill(fan *fanout, names []string) error {
	for some := range slices.Chunk(names, chunkPorts) {
		key := bpfChunkKey{Fanout: fan.id, Index: uint32(len(fan.ports) / chunkPorts)}
		var chunk bpfChunk
		for n, name := range some {
			p, err := t.ports.acquire(name)
			if err != nil {
				return err
			}
			fan.ports = append(fan.ports, p)
			chunk.Ports[n] = p.number
		}
		if err := t.kernel.Put(key, chunk); err != nil {
			return fmt.Errorf("write a list of outgoing interfaces: %w", err)
		}
	}
	return nil
}

func (t *fanoutTable) release(id uint32) {
	fan := t.byID[id]
	if fan == nil {
		return
	}
	fan.users--
	if fan.users == 0 {
		delete(t.byKey, fan.key)
		delete(t.byID, id)
		t.unused = append(t.unused, fan)
	}
}

func (t *fanoutTable) sweep() error {
	var errs []error
	for _, fan := range t.expiring {
		for index := 0; index*chunkPorts < len(fan.ports); index++ {
			errs = append(errs, t.kernel.Delete(bpfChunkKey{Fanout: fan.id, Index: uint32(index)}))
		}
		t.fast.RemoveFanout(fan.id)
		t.ports.release(fan.ports...)
	}
	t.expiring = t.unused
	t.unused = nil
	return errors.Join(errs...)
}
