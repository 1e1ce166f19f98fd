package fast

import (
	"maps"
	"math"
	"slices"

	"github.com/coppice-net/coppice/dataplane"
)

// A fanout is a list of outgoing ports, which never changes.
type fanout struct {
	id    uint32
	ports []uint16

	// These are set while it is on the fast path.
	devices *deviceMap
	plan    plan
}

// A hindrance is an obstacle, and the port that it concerns.
type hindrance struct {
	obstacle dataplane.Obstacle
	port     uint16
}

func (h hindrance) isNone() bool { return h.obstacle == dataplane.NoObstacle }

// note keeps the first that is found.
func (h *hindrance) note(obstacle dataplane.Obstacle, port uint16) {
	if h.isNone() && obstacle != dataplane.NoObstacle {
		*h = hindrance{obstacle, port}
	}
}

// A plan is what a fanout's ports allow. See struct fast_fanout in forward/bpf/broadcast.h.
type plan struct {
	// These keep it from the frames of either mode.
	inNative, inGeneric hindrance

	mtu        uint32
	narrowest  uint16 // the port with that MTU
	mac        [6]byte
	checked    bool
	hasProgram bool
}

func (p plan) isOfUse() bool { return p.inNative.isNone() || p.inGeneric.isNone() }

// planFor takes the ports of a fanout, which has at least one.
func (p *Path) planFor(numbers []uint16) plan {
	next := plan{mtu: math.MaxUint32}
	if !p.native {
		next.inNative.obstacle = dataplane.Pending
	}
	for n, number := range numbers {
		port := p.ports[number]
		obstacle := dataplane.LinkDown
		if port != nil {
			obstacle = port.out
		}
		if obstacle != dataplane.NoObstacle {
			return plan{inNative: hindrance{obstacle, number}, inGeneric: hindrance{obstacle, number}}
		}
		if n == 0 {
			next.mac = port.MAC
		}
		if !port.takesFrames {
			next.inNative.note(dataplane.DriverRefuses, number)
		}
		// To give each socket buffer its own address costs as much as tc does. Some kernels even let the copies share that data.
		if port.MAC != next.mac {
			next.inGeneric.note(dataplane.DifferentMAC, number)
		}
		if port.MTU < next.mtu {
			next.mtu, next.narrowest = port.MTU, number
		}
		next.checked = next.checked || port.Checked
	}
	next.hasProgram = next.checked || next.inNative.isNone()
	return next
}

// AddFanout takes the numbers of a fanout's ports.
func (p *Path) AddFanout(id uint32, ports []uint16) {
	if len(ports) == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	fan := &fanout{id: id, ports: ports}
	p.fanouts[id] = fan
	if p.mode == dataplane.FastPathOff || p.kernel == nil {
		return
	}
	p.install(fan)
	if p.kernel.devices.isLow(len(ports)) {
		wake(p.linksChanged)
	}
}

// RemoveFanout is for one that no packet can be using any more.
func (p *Path) RemoveFanout(id uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if fan := p.fanouts[id]; fan != nil && p.kernel != nil {
		p.withdraw(fan)
	}
	delete(p.fanouts, id)
}

func (p *Path) allFanouts() []*fanout { return slices.Collect(maps.Values(p.fanouts)) }

// install brings a fanout's entry into line with its ports. Each packet sees the old entry or the
// new one. If a step fails, the fanout stays on tc until the next survey.
func (p *Path) install(fan *fanout) {
	next := p.planFor(fan.ports)
	if fan.devices != nil && fan.plan == next {
		return
	}
	if !next.isOfUse() {
		p.withdraw(fan)
		return
	}
	pool := &p.kernel.devices
	devices := pool.take(len(fan.ports))
	if devices == nil {
		p.withdraw(fan)
		return
	}
	ports := make([]*port, len(fan.ports))
	for n, number := range fan.ports {
		ports[n] = p.ports[number]
	}
	err := pool.fill(devices, ports, next)
	if err == nil {
		err = p.kernel.fanouts.Put(fan.id, &bpfFastFanout{
			Slot: devices.slot, Mtu: next.mtu, Mac: next.mac, Checked: next.checked, HasProgram: next.hasProgram,
			InNative: next.inNative.isNone(), InGeneric: next.inGeneric.isNone(),
		})
	}
	if err != nil {
		pool.retire(devices)
		p.withdraw(fan)
		return
	}
	pool.retire(fan.devices)
	fan.devices, fan.plan = devices, next
}

// withdraw leaves a fanout to tc.
func (p *Path) withdraw(fan *fanout) {
	if fan.devices == nil {
		return
	}
	_ = p.kernel.fanouts.Delete(fan.id) // it is there, and deleting needs no memory
	p.kernel.devices.retire(fan.devices)
	fan.devices = nil
}

// Obstacle returns what keeps the packets that come by a port off the fast path, on their way to a
// fanout. It is choose_fanout of forward/bpf/fast.c, and also returns the port concerned.
func (p *Path) Obstacle(incoming uint16, fanoutID uint32) (obstacle dataplane.Obstacle, at uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	in, fan := p.ports[incoming], p.fanouts[fanoutID]
	switch {
	case fan == nil:
		return dataplane.NoCopies, 0
	case in == nil:
		return dataplane.LinkDown, incoming
	case in.in.Obstacle != dataplane.NoObstacle:
		return in.in.Obstacle, incoming
	case slices.Contains(fan.ports, incoming):
		return dataplane.Hairpin, incoming
	}
	plan := fan.plan
	if fan.devices == nil {
		plan = p.planFor(fan.ports)
	}
	found := plan.inGeneric
	if in.in.Native {
		found = plan.inNative
	}
	if plan.mtu < in.MTU {
		found.note(dataplane.SmallerMTU, plan.narrowest)
	}
	if fan.devices == nil {
		found.note(dataplane.Pending, 0)
	}
	return found.obstacle, found.port
}
