package fast

import (
	"errors"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
)

// A deviceMap is the kernel's list of the interfaces that a broadcast goes to.
type deviceMap struct {
	kernel *ebpf.Map
	slot   uint32
	size   int

	ports   []*port // those that it has been filled with
	counted uint64  // the slot's frames that have been added to some ports
	retired time.Time
}

// A devicePool lends device maps. To put one in a slot waits for the kernel, so some of each size
// are kept ready, and none leaves its slot. It is under the path's lock, but for make and empty.
type devicePool struct {
	slots   elastic.Slots
	counts  *ebpf.Map
	program *ebpf.Program // for each copy

	all     []*deviceMap // by slot
	spare   map[int][]*deviceMap
	retired []*deviceMap
	addedUp time.Time
}

const (
	// spareMaps of each size are what a burst of joins may take before its routes have to wait on tc.
	spareMaps = 16
	// gracePeriod is longer than any packet stays in a program.
	gracePeriod = time.Second
)

// sizeFor returns the size of map that holds some ports. A broadcast visits its empty places too.
func sizeFor(ports int) int {
	size := 16
	for size < ports {
		size *= 4
	}
	return size
}

// take returns nil if no map is ready.
func (d *devicePool) take(ports int) *deviceMap {
	size := sizeFor(ports)
	spare := d.spare[size]
	if len(spare) == 0 {
		return nil
	}
	d.spare[size] = spare[:len(spare)-1]
	return spare[len(spare)-1]
}

func (d *devicePool) isLow(ports int) bool {
	return len(d.spare[sizeFor(ports)]) < spareMaps/2 && d.room() > 0
}

func (d *devicePool) room() int { return int(d.slots.Outer.MaxEntries()) - len(d.all) }

func (d *devicePool) fill(m *deviceMap, ports []*port, p plan) error {
	var program uint32
	if p.hasProgram {
		program = uint32(d.program.FD())
	}
	m.ports = ports
	for n, port := range ports {
		entry := [...]uint32{port.Index, program} // struct bpf_devmap_val
		if err := m.kernel.Put(uint32(n), &entry); err != nil {
			return err
		}
	}
	return nil
}

// retire takes back a map that packets may still be using. It may be nil.
func (d *devicePool) retire(m *deviceMap) {
	if m != nil {
		m.retired = time.Now()
		d.retired = append(d.retired, m)
	}
}

// takeExpired returns the retired maps that no packet uses any more. They are to be emptied, and given back.
func (d *devicePool) takeExpired() []*deviceMap {
	var expired []*deviceMap
	for len(d.retired) > 0 && time.Since(d.retired[0].retired) > gracePeriod {
		d.addUpOne(d.retired[0])
		expired = append(expired, d.retired[0])
		d.retired = d.retired[1:]
	}
	return expired
}

func (m *deviceMap) empty() {
	for n := range m.ports {
		_ = m.kernel.Delete(uint32(n)) // the kernel takes out an interface that is deleted
	}
}

// give takes maps that are empty.
func (d *devicePool) give(empty []*deviceMap) {
	for _, m := range empty {
		m.ports = nil
		d.spare[m.size] = append(d.spare[m.size], m)
	}
}

// order returns the maps that are lacking, with their slots, but with nothing in the kernel yet. It takes
// how many of each size are needed beside the spares.
func (d *devicePool) order(needed map[int]int) (lacking []*deviceMap) {
	for size, count := range needed {
		for range min(count+spareMaps-len(d.spare[size]), d.room()-len(lacking)) {
			lacking = append(lacking, &deviceMap{slot: uint32(len(d.all) + len(lacking)), size: size})
		}
	}
	return lacking
}

// make puts ordered maps in their slots, and returns the first few that it could make.
func (d *devicePool) make(ordered []*deviceMap) ([]*deviceMap, error) {
	var tasks errgroup.Group
	tasks.SetLimit(64) // they wait together
	for _, m := range ordered {
		tasks.Go(func() error { return d.makeOne(m) })
	}
	err := tasks.Wait()
	failed := slices.IndexFunc(ordered, func(m *deviceMap) bool { return m.kernel == nil })
	if failed < 0 {
		return ordered, err
	}
	for _, m := range ordered[failed:] { // their slots will be given out again
		_ = m.kernel.Close()
	}
	return ordered[:failed], err
}

func (d *devicePool) makeOne(m *deviceMap) error {
	made, err := d.slots.Make(uint32(m.size))
	if err != nil {
		return err
	}
	if err := d.slots.Outer.Put(m.slot, made); err != nil {
		return errors.Join(err, made.Close())
	}
	m.kernel = made
	return nil
}

// add takes what make has returned.
func (d *devicePool) add(made []*deviceMap) {
	d.all = append(d.all, made...)
	d.give(made)
}

// addUpIfStale lets a reading of all interfaces' counters add up once, and not for each.
func (d *devicePool) addUpIfStale() {
	if time.Since(d.addedUp) > 50*time.Millisecond {
		d.addUp()
	}
}

// addUp adds the frames that each map has sent to its ports.
func (d *devicePool) addUp() {
	for _, m := range d.all {
		d.addUpOne(m)
	}
	d.addedUp = time.Now()
}

func (d *devicePool) addUpOne(m *deviceMap) {
	var perCPU []uint64
	if len(m.ports) == 0 || d.counts.Lookup(m.slot, &perCPU) != nil {
		return
	}
	var total uint64
	for _, frames := range perCPU {
		total += frames
	}
	for _, port := range m.ports {
		port.sent += total - m.counted
	}
	m.counted = total
}

// close leaves the maps to the programs.
func (d *devicePool) close() error {
	var errs []error
	for _, m := range d.all {
		errs = append(errs, m.kernel.Close())
	}
	return errors.Join(errs...)
}
