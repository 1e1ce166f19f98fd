package fast

import (
	"slices"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/xdp"
)

// A Port is an interface, as the programs on tc know it.
type Port struct {
	Number               uint16
	Index, MTU, Instance uint32
	MAC                  [6]byte
	// Checked says that a boundary or a standby may stop a copy there.
	Checked bool
}

type port struct {
	Port

	surveyed
	// halted is set by a notification, and holds against a survey that had begun before.
	halted  bool
	written bpfFastPort
	sent    uint64 // the frames that the programs have not counted by interface
}

// surveyed is what the latest survey has found of a port.
type surveyed struct {
	in          dataplane.FastPathLink
	out         dataplane.Obstacle
	takesFrames bool // of native XDP
}

// unknown stands until a port's next survey.
var unknown = surveyed{in: dataplane.FastPathLink{Obstacle: dataplane.Pending}, out: dataplane.Pending}

func (p *port) value() bpfFastPort {
	return bpfFastPort{Mtu: p.MTU, Mac: p.MAC, Receives: p.in.Obstacle == dataplane.NoObstacle, Native: p.in.Native}
}

func (p *port) forget() {
	p.surveyed, p.written = unknown, bpfFastPort{}
}

// SetPort adds a port, or follows a change to it.
func (p *Path) SetPort(next Port) {
	p.mu.Lock()
	defer p.mu.Unlock()
	known := p.ports[next.Number]
	if known != nil && known.Port == next {
		return
	}
	if known == nil || known.Index != next.Index {
		p.removePort(next.Number)
		known = &port{surveyed: unknown}
		p.ports[next.Number] = known
	}
	known.Port = next
	p.withdrawPort(next.Number)
	wake(p.groupsChanged)
}

// RemovePort is for one that the programs on tc have left. Fanouts may still name it.
func (p *Path) RemovePort(number uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.removePort(number)
}

func (p *Path) removePort(number uint16) {
	if p.ports[number] == nil {
		return
	}
	delete(p.ports, number)
	p.withdrawPort(number)
	if p.kernel != nil {
		_ = p.kernel.ports.Put(uint32(number), &bpfFastPort{}) // an array has every entry
	}
}

// withdrawPort leaves the fanouts that have a port to tc, until the next survey.
func (p *Path) withdrawPort(number uint16) {
	if p.kernel == nil {
		return
	}
	for _, fan := range p.fanouts {
		if fan.devices != nil && slices.Contains(fan.ports, number) {
			p.withdraw(fan)
		}
	}
	wake(p.linksChanged)
}

// followChange acts at once on an interface that no longer takes frames. In generic mode the kernel
// ends a broadcast at the first such interface, and those after it would lose their copies too.
func (p *Path) followChange(c xdp.Change) {
	defer wake(p.linksChanged)
	if !c.Down && !c.Refuses {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	port := p.portAt(c.Index)
	if port == nil || c.Refuses && !port.takesFrames {
		return
	}
	port.halted = true
	port.out = dataplane.Pending
	p.withdrawPort(port.Number)
}

// portAt returns nil for an interface that is no port.
func (p *Path) portAt(index int) *port {
	for _, port := range p.ports {
		if int(port.Index) == index {
			return port
		}
	}
	return nil
}

// writePort tells the programs of a port. If that fails, no route uses it.
func (p *Path) writePort(port *port) {
	value := port.value()
	if value == port.written {
		return
	}
	if err := p.kernel.ports.Put(uint32(port.Number), &value); err != nil {
		port.forget()
		return
	}
	port.written = value
}

// Link says whether the packets that a port brings may take the fast path.
func (p *Path) Link(number uint16) dataplane.FastPathLink {
	p.mu.Lock()
	defer p.mu.Unlock()
	port := p.ports[number]
	switch {
	case p.kernel == nil:
		return dataplane.FastPathLink{Obstacle: dataplane.Disabled}
	case port == nil:
		return dataplane.FastPathLink{Obstacle: dataplane.LinkDown}
	case port.in.Obstacle == dataplane.Pending:
		return dataplane.FastPathLink{Obstacle: dataplane.Pending, Cause: p.surveyErr}
	default:
		return port.in
	}
}

// Sent returns the frames that have gone out by a port, and that the programs' own counter of that interface lacks.
func (p *Path) Sent(number uint16) uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	port := p.ports[number]
	if port == nil {
		return 0
	}
	if p.kernel != nil {
		p.kernel.devices.addUpIfStale()
	}
	return port.sent
}
