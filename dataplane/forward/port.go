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
	holds      [inet.Families]bool // the kernel's reports
}

type portTable struct {
	kernel   *ebpf.Map
	counters *ebpf.Map
	byName   map[string]*port
	byNumber map[uint16]*port
	byIndex  map[uint32]*port
	numbers  numberPool
}

func newPortTable(kernel, counters *ebpf.Map) portTable {
	return portTable{kernel: kernel, counters: counters, byName: map[string]*port{}, byNumber: map[uint16]*port{}, byIndex: map[uint32]*port{}}
}

func (t *portTable) acquire(name string) (*port, error) {
	p := t.byName[name]
	if p == nil {
		number, _ := t.numbers.take()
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
	return errors.Join(err, t.kernel.Put(uint32(p.number), &value))
}

// reindex files a port under a new index, or under none for zero.
func (t *portTable) reindex(p *port, ifindex uint32) error {
	if old := p.value.Ifindex; t.byIndex[old] == p {
		delete(t.byIndex, old)
		_ = t.counters.Delete(old) // it is missing only if its making failed
	}
	if ifindex == 0 {
		return nil
	}
	t.byIndex[ifindex] = p
	return t.counters.Put(ifindex, make([]bpfLinkCounter, ebpf.MustPossibleCPU()))
}

// SetPort forwards from and to an interface, or follows a change to it. If the
// index has changed, call [Forwarder.RemovePorts] first.
func (f *Forwarder) SetPort(l dataplane.Link) error {
	if err := checkLinkType(l); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.ports.byName[l.Name]
	if p == nil || p.attachment == nil {
		var err error
		p, err = f.ports.acquire(l.Name)
		if err != nil {
			return err
		}
		f.mu.Unlock() // attaching waits for the kernel, and updates must not
		attachment, err := f.attach(l)
		f.mu.Lock()
		if err != nil {
			f.ports.release(p)
			return err
		}
		p.attachment = attachment
	}
	return f.ports.write(p, bpfPort{Ifindex: uint32(l.Index), Mtu: uint32(l.MTU), Mac: l.MAC, Listeners: p.value.Listeners, Patience: f.patience[l.Name]})
}

// RemovePorts detaches the programs from some interfaces. Routes may still name them.
func (f *Forwarder) RemovePorts(names ...string) error {
	var errs []error
	var attached []*tc.Attachment
	f.mu.Lock()
	for _, name := range names {
		if p := f.ports.byName[name]; p != nil && p.attachment != nil {
			attached = append(attached, p.attachment)
			p.attachment = nil
			errs = append(errs, f.hold(p, inet.IPv4, false), f.hold(p, inet.IPv6, false), f.ports.write(p, bpfPort{}))
			f.ports.release(p)
		}
	}
	f.mu.Unlock()
	return errors.Join(append(errs, tc.Detach(attached...))...)
}

// setListeners says whether this machine's own sockets are to get what is
// forwarded on an interface.
func (f *Forwarder) setListeners(name string, family inet.Family, listening bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.ports.byName[name]
	if p == nil || p.attachment == nil {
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
func (f *Forwarder) holdReports(name string, family inet.Family, hold bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if p := f.ports.byName[name]; p != nil && p.attachment != nil {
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

func (p *numberPool) take() (number uint32, reused bool) {
	const reserve = 64
	if len(p.free) > reserve {
		number = p.free[0]
		p.free = p.free[1:]
		return number, true
	}
	p.next++
	return p.next - 1, false
}

func (p *numberPool) give(number uint32) { p.free = append(p.free, number) }
