package forward

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/tc"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A port is an interface name and its number in the kernel's table.
type port struct {
	name       string
	number     uint16
	users      int // routes, fanouts and the attachment
	value      bpfPort
	attachment *tc.Attachment
	in         *instance           // while it is attached
	holds      [inet.Families]bool // the kernel's reports
}

// A portOf is a port as one instance names it. After an interface has moved to another VRF, its
// last instance may still have something to say about it.
type portOf struct {
	in   *instance
	name string
}

type portTable struct {
	kernel   *ebpf.Map
	links    linkTable
	byName   map[string]*port
	byNumber map[uint16]*port
	byIndex  map[uint32]*port
	numbers  numberPool
	changed  func(*port)
}

func newPortTable(m *bpfMaps, changed func(*port)) portTable {
	return portTable{
		kernel: m.Ports, links: linkTable{direct: m.DirectLinks, other: m.OtherLinks, owners: map[uint32]uint32{}}, changed: changed,
		byName: map[string]*port{}, byNumber: map[uint16]*port{}, byIndex: map[uint32]*port{},
	}
}

// attached returns nil unless the port is attached in that instance.
func (t *portTable) attached(key portOf) *port {
	p := t.byName[key.name]
	if p == nil || p.attachment == nil || p.in != key.in {
		return nil
	}
	return p
}

func (t *portTable) acquire(name string) (*port, error) {
	p := t.byName[name]
	if p == nil {
		number := t.numbers.take()
		if number >= t.kernel.MaxEntries() {
			t.numbers.next--
			return nil, fmt.Errorf("the dataplane is full at %d interfaces", t.kernel.MaxEntries())
		}
		p = &port{name: name, number: uint16(number)}
		t.byName[name] = p
		t.byNumber[p.number] = p
	}
	p.users++
	return p, nil
}

// acquireIncoming returns a port's number, or fromNowhere for an empty name.
func (t *portTable) acquireIncoming(name string) (uint16, error) {
	if name == "" {
		return fromNowhere, nil
	}
	p, err := t.acquire(name)
	if err != nil {
		return fromNowhere, err
	}
	return p.number, nil
}

// release skips nil entries.
func (t *portTable) release(ports ...*port) {
	for _, p := range ports {
		if p == nil {
			continue
		}
		p.users--
		if p.users == 0 {
			delete(t.byName, p.name)
			delete(t.byNumber, p.number)
			t.numbers.give(uint32(p.number))
		}
	}
}

func (t *portTable) write(p *port, value bpfPort) error {
	if value == p.value {
		return nil
	}
	var err error
	if value.Ifindex != p.value.Ifindex {
		err = t.reindex(p, value.Ifindex)
	}
	p.value = value
	t.changed(p)
	return errors.Join(err, t.kernel.Put(uint32(p.number), &value))
}

// reindex files a port under a new index, or under none for zero.
func (t *portTable) reindex(p *port, ifindex uint32) error {
	if old := p.value.Ifindex; t.byIndex[old] == p {
		delete(t.byIndex, old)
		t.links.remove(old)
	}
	if ifindex == 0 {
		return nil
	}
	t.byIndex[ifindex] = p
	return t.links.add(ifindex, p.number)
}

// SetPort forwards from and to an interface, or follows a change to it. If the
// index or the VRF has changed, call [Forwarder.RemovePorts] first.
func (f *Forwarder) SetPort(l dataplane.Link) error {
	if err := checkLinkType(l); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	in, err := f.instances.find(l.VRF)
	if err != nil {
		return err
	}
	p := f.ports.byName[l.Name]
	if p == nil || p.attachment == nil {
		p, err = f.addPort(in, l)
		if err != nil {
			return err
		}
	}
	patience := f.patience[portOf{in, l.Name}]
	value := bpfPort{Ifindex: uint32(l.Index), Mtu: uint32(l.MTU), Mac: l.MAC, Listeners: p.value.Listeners, Patience: patience}
	if err := f.boundaries.follow(portOf{in, l.Name}, value.Ifindex); err != nil { // before any route can use the port
		return fmt.Errorf("tell the dataplane of its boundary: %w", err)
	}
	return f.ports.write(p, value)
}

// addPort needs the lock, and lets go of it meanwhile. The programs must know an interface's
// instance from their first packet on, or they would take that for the default instance's.
func (f *Forwarder) addPort(in *instance, l dataplane.Link) (*port, error) {
	if in.number != 0 {
		if err := f.tables.linkInstances.Put(uint32(l.Index), in.number); err != nil {
			return nil, fmt.Errorf("tell the dataplane of its VRF: %w", err)
		}
	}
	p, err := f.ports.acquire(l.Name)
	if err == nil {
		f.mu.Unlock() // attaching waits for the kernel, and updates must not
		var attachment *tc.Attachment
		attachment, err = f.attach(l)
		f.mu.Lock()
		p.attachment, p.in = attachment, in
	}
	if err != nil {
		f.ports.release(p)
		f.forgetInstances([]uint32{uint32(l.Index)})
		return nil, err
	}
	return p, nil
}

// forgetInstances is for interfaces that the programs have left. It needs the lock.
func (f *Forwarder) forgetInstances(indexes []uint32) {
	for _, index := range indexes {
		_ = f.tables.linkInstances.Delete(index) // those of the default instance have no entry
	}
}

// RemovePorts detaches the programs from some interfaces. Routes may still name them.
func (f *Forwarder) RemovePorts(names ...string) error {
	var errs []error
	var attached []*tc.Attachment
	var indexes []uint32
	f.mu.Lock()
	for _, name := range names {
		if p := f.ports.byName[name]; p != nil && p.attachment != nil {
			attached = append(attached, p.attachment)
			indexes = append(indexes, p.value.Ifindex)
			errs = append(errs, f.boundaries.follow(portOf{p.in, name}, 0))
			p.attachment, p.in = nil, nil
			errs = append(errs, f.hold(p, inet.IPv4, false), f.hold(p, inet.IPv6, false), f.ports.write(p, bpfPort{}))
			f.ports.release(p)
		}
	}
	f.mu.Unlock()
	errs = append(errs, tc.Detach(attached...))

	f.mu.Lock()
	defer f.mu.Unlock()
	f.forgetInstances(indexes)
	return errors.Join(errs...)
}

// setListeners says whether this machine's own sockets are to get what is
// forwarded on an interface.
func (f *Forwarder) setListeners(key portOf, family inet.Family, listening bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.ports.attached(key)
	if p == nil {
		return nil
	}
	value := p.value
	value.Listeners[family] = 0
	if listening {
		value.Listeners[family] = 1
	}
	return f.ports.write(p, value)
}

// holdReports says whether the kernel's version 3 reports on an interface come to
// the daemon in place of the link.
func (f *Forwarder) holdReports(key portOf, family inet.Family, hold bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if p := f.ports.attached(key); p != nil {
		return f.hold(p, family, hold)
	}
	return nil
}

func (f *Forwarder) hold(p *port, family inet.Family, hold bool) error {
	key := bpfHostKey{Ifindex: p.value.Ifindex, Family: uint32(family)}
	if p.holds[family] == hold {
		return nil
	}
	p.holds[family] = hold
	if hold {
		return f.objects.Hosts.Put(&key, uint8(1))
	}
	return f.objects.Hosts.Delete(&key)
}

// A numberPool hands out small numbers. The one that has been free for longest
// goes first, since a packet in flight may still hold the latest.
type numberPool struct {
	next uint32
	free []uint32
}

func (p *numberPool) take() uint32 {
	const reserve = 64
	if len(p.free) > reserve {
		number := p.free[0]
		p.free = p.free[1:]
		return number
	}
	p.next++
	return p.next - 1
}

func (p *numberPool) give(number uint32) { p.free = append(p.free, number) }
