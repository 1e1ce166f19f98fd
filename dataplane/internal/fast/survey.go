package fast

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/xdp"
)

// servedKinds are the links that take a frame straight from the fast path. A tunnel needs the
// slow path for its MTU, and a bridge delivers to this machine too.
var servedKinds = []string{xdp.Card, "veth", "vlan", "macvlan", "bond", "tuntap"}

// survey reads the interfaces, attaches and detaches the program, and writes what follows from that.
func (p *Path) survey() error {
	p.surveyMu.Lock()
	defer p.surveyMu.Unlock()

	p.mu.Lock()
	k, mode := p.kernel, p.mode
	ports := map[int]*port{}
	for _, port := range p.ports {
		port.halted = false
		ports[int(port.Index)] = port
	}
	p.mu.Unlock()
	if k == nil {
		return nil
	}

	links, err := xdp.Links()
	p.mu.Lock()
	p.surveyErr = err
	p.mu.Unlock()
	if err != nil {
		return err
	}
	found, err := p.attachAll(k, mode, links, ports)
	p.record(found)
	err = errors.Join(err, p.restock(k))
	p.installAll()
	return err
}

// attachAll returns what it finds of the ports, and any failure to detach from the interfaces that have no use for the program.
func (p *Path) attachAll(k *kernel, mode dataplane.FastPathMode, links map[int]*xdp.Link, ports map[int]*port) (found map[*port]surveyed, err error) {
	var served, others []*xdp.Link
	var takers []int
	for index, l := range links {
		if ports[index] != nil && l.Driver.TakesFrames() {
			takers = append(takers, index)
		}
		if ports[index] != nil && incomingObstacle(l) == dataplane.NoObstacle {
			served = append(served, l)
		} else {
			others = append(others, l)
		}
	}
	incoming := map[int]dataplane.FastPathLink{}
	if p.inCharge {
		err = xdp.DetachAll(others)
		for _, l := range served {
			incoming[l.Index] = p.attach(l, k.ingress, mode == dataplane.FastPathAuto && suitsNative(l, takers))
		}
	}
	maps.DeleteFunc(p.refusals, func(index int, _ *refusals) bool { return ports[index] == nil })

	found = map[*port]surveyed{}
	for index, port := range ports {
		l := links[index]
		if l == nil {
			continue
		}
		in, tried := incoming[index]
		if !tried {
			in.Obstacle = cmp.Or(incomingObstacle(l), dataplane.Pending)
		}
		found[port] = surveyed{in: in, out: outgoingObstacle(l), takesFrames: l.Driver.TakesFrames()}
	}
	return found, err
}

func isServed(l *xdp.Link) bool { return l.Ethernet && slices.Contains(servedKinds, l.Kind) }

func incomingObstacle(l *xdp.Link) dataplane.Obstacle {
	switch {
	case !isServed(l), l.Paired: // an aggregate gets its frames from a tc program, and the kernel runs no XDP on those
		return dataplane.LinkKind
	case l.Program.Mode != xdp.None && !l.Program.Ours:
		return dataplane.ForeignProgram
	case l.Stacked: // XDP cannot see a tag that the card has taken off, and would keep frames from those links
		return dataplane.StackedLinks
	default:
		return dataplane.NoObstacle
	}
}

func outgoingObstacle(l *xdp.Link) dataplane.Obstacle {
	switch {
	case !isServed(l):
		return dataplane.LinkKind
	case !l.Up:
		return dataplane.LinkDown
	case l.Queued:
		return dataplane.Queues
	default:
		return dataplane.NoObstacle
	}
}

// suitsNative takes the ports whose drivers take native frames. A bond would run the program under
// its members' indexes, and a tap on socket buffers. A veth's native mode costs its far end
// the offloads, so it has that only if it could be of use, and then keeps it.
func suitsNative(l *xdp.Link, takers []int) bool {
	switch {
	case !l.Driver.Redirects():
		return false
	case l.Kind == "veth":
		ofUse := slices.ContainsFunc(takers, func(index int) bool { return index != l.Index })
		return ofUse || l.Program.Mode == xdp.Native
	default:
		return l.Kind == xdp.Card
	}
}

// refusals are those of one interface. Each attempt is a change of the interface, which brings
// another survey, so they must be remembered.
type refusals struct {
	native  bool
	generic error
	retry   time.Time // of generic mode
}

// attach falls back on generic mode, as a driver may refuse for its MTU or its number of queues.
func (p *Path) attach(l *xdp.Link, program xdp.Program, native bool) dataplane.FastPathLink {
	const retryPause = 10 * time.Second
	refused := cmp.Or(p.refusals[l.Index], &refusals{})
	p.refusals[l.Index] = refused
	if native && !refused.native {
		if p.attachIn(l, program, xdp.Native) == nil {
			return dataplane.FastPathLink{Native: true}
		}
		refused.native = true
	}
	if refused.generic == nil || time.Now().After(refused.retry) {
		refused.generic = p.attachIn(l, program, xdp.Generic)
		refused.retry = time.Now().Add(retryPause)
	}
	if refused.generic != nil {
		return dataplane.FastPathLink{Obstacle: dataplane.AttachFailed, Cause: refused.generic}
	}
	return dataplane.FastPathLink{}
}

// attachIn has the program pass everything to tc until the survey is recorded, since it must know its mode.
func (p *Path) attachIn(l *xdp.Link, program xdp.Program, mode xdp.Mode) error {
	if l.Program.ID == program.ID && l.Program.Mode == mode {
		return nil
	}
	if l.Program.ID == program.ID {
		p.mu.Lock()
		if port := p.portAt(l.Index); port != nil {
			port.in = unknown.in
			p.writePort(port)
		}
		p.mu.Unlock()
	}
	return l.Attach(program, mode)
}

// record takes in a survey. Ports may have come, gone or been halted since it began.
func (p *Path) record(found map[*port]surveyed) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.native = false
	for _, port := range p.ports {
		next, isKnown := found[port]
		if !isKnown {
			next = unknown
		}
		if port.halted {
			next.out = dataplane.Pending
		}
		port.surveyed = next
		p.writePort(port)
		p.native = p.native || port.in.Native
	}
}

// restock empties the device maps that have expired, and makes those that are lacking.
func (p *Path) restock(k *kernel) error {
	pool := &k.devices
	p.mu.Lock()
	expired := pool.takeExpired()
	p.mu.Unlock()
	for _, m := range expired {
		m.empty()
	}

	p.mu.Lock()
	pool.give(expired)
	ordered := pool.order(p.neededMaps())
	p.mu.Unlock()
	made, err := pool.make(ordered)

	p.mu.Lock()
	defer p.mu.Unlock()
	pool.add(made)
	return err
}

// neededMaps counts the fanouts that wait for a device map, by its size. It has every size that a fanout could need.
func (p *Path) neededMaps() map[int]int {
	needed := map[int]int{}
	for size := sizeFor(1); size <= sizeFor(len(p.ports)); size = sizeFor(size + 1) {
		needed[size] = 0
	}
	for _, fan := range p.fanouts {
		next := p.planFor(fan.ports)
		if next.isOfUse() && (fan.devices == nil || fan.plan != next) {
			needed[sizeFor(len(fan.ports))]++
		}
	}
	return needed
}

// installAll takes the lock anew for each fanout, so that a join never waits long.
func (p *Path) installAll() {
	p.mu.Lock()
	fanouts := p.allFanouts()
	p.mu.Unlock()
	for _, fan := range fanouts {
		p.mu.Lock()
		if p.fanouts[fan.id] == fan {
			p.install(fan)
		}
		p.mu.Unlock()
	}
}

// detachAll takes every Coppice daemon's program off every interface.
func detachAll() error {
	links, err := xdp.Links()
	return errors.Join(err, xdp.DetachAll(slices.Collect(maps.Values(links))))
}
