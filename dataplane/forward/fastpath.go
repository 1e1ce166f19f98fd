package forward

import (
	"errors"
	"sync/atomic"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/fast"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A FastPath forwards in XDP those of a forwarder's routes that can do without tc. It is safe for concurrent use.
type FastPath struct{ f *Forwarder }

// FastPath returns the forwarder's, which is off at first.
func (f *Forwarder) FastPath() FastPath { return FastPath{f} }

// Check returns an error if the kernel cannot have a mode. It changes nothing that is in force.
func (p FastPath) Check(mode dataplane.FastPathMode) error {
	if mode == dataplane.FastPathOff {
		return nil
	}
	return p.f.fast.Load()
}

// SetMode returns once a mode is in force, or is ready for [Forwarder.TakeOver]. The path then
// follows the interfaces and this machine's listeners by itself.
func (p FastPath) SetMode(mode dataplane.FastPathMode) error {
	return errors.Join(p.f.fast.SetMode(mode), p.f.objects.HasFastPath.Set(p.f.fast.IsOn()))
}

// Link says whether the packets that a port brings may take the fast path.
func (p FastPath) Link(ifindex int) (link dataplane.FastPathLink, isPort bool) {
	p.f.mu.Lock()
	defer p.f.mu.Unlock()
	port := p.f.ports.byIndex[uint32(ifindex)]
	if port == nil {
		return dataplane.FastPathLink{}, false
	}
	return p.f.fast.Link(port.number), true
}

// describeToFastPath follows a change of a port, or of its boundaries. It needs the lock.
func describeToFastPath(path *fast.Path, p *port, boundaries *boundaryTable) {
	if p.value.Ifindex == 0 || p.in == nil {
		path.RemovePort(p.number)
		return
	}
	path.SetPort(fast.Port{
		Number: p.number, Index: p.value.Ifindex, MTU: p.value.Mtu, MAC: p.value.Mac, Instance: p.in.number,
		Checked: p.value.Patience != [inet.Families]bpfPatience{} || boundaries.hasAny(portOf{p.in, p.name}),
	})
}

// Placement says whether a route is on the fast path, and else why not.
func (g Gauges) Placement(c inet.Channel) dataplane.Placement {
	f := g.of.f
	if !f.fast.IsOn() {
		return dataplane.Placement{Obstacle: dataplane.Disabled}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	key := g.of.key(c)
	r, exists := f.routes.Lookup(key)
	if !exists {
		return dataplane.Placement{Obstacle: dataplane.NoCopies}
	}
	placement := FastPath{f}.place(key, r)
	placement.ByTC = atomic.LoadUint32(&f.tables.counters.At(r.Counter).ByTc)
	return placement
}

// place makes the choice of bpf/fast.c. A route with two paths counts as on the fast path if both are.
func (p FastPath) place(key routeKey, r bpfRoute) dataplane.Placement {
	f := p.f
	sender, obstacle := p.findSender(key, r)
	if obstacle != dataplane.NoObstacle {
		return dataplane.Placement{Obstacle: obstacle}
	}
	if f.fast.HasListener(key.in.number, key.Group) {
		return dataplane.Placement{Obstacle: dataplane.LocalListener}
	}
	obstacle = dataplane.NotFromLink
	for _, number := range []uint16{r.Incoming, r.Second} {
		in := f.ports.byNumber[number]
		if in == nil || in.name == engine.RegisterTunnel || in.name == engine.Translator {
			continue
		}
		var at uint16
		obstacle, at = f.fast.Obstacle(number, sender.Fanout)
		if obstacle >= dataplane.Hairpin {
			return dataplane.Placement{Obstacle: obstacle, Interface: f.ports.byNumber[at].name}
		}
		if obstacle != dataplane.NoObstacle {
			break
		}
	}
	return dataplane.Placement{Obstacle: obstacle}
}

// findSender is find_sender of bpf/fast.c.
func (p FastPath) findSender(key routeKey, r bpfRoute) (sender bpfRoute, obstacle dataplane.Obstacle) {
	if key.IsAnySource() {
		return r, dataplane.SharedTree
	}
	obstacle = r.obstacle()
	if obstacle != dataplane.NoObstacle || !r.isLeg() {
		return r, obstacle
	}
	g := p.f.gates.byNumber[r.Gate]
	switch {
	case g.stream.Mode != forwarding.Failover && !g.stream.Immediate:
		return r, dataplane.KeepsOrder
	case r.has(bpfFlagFIRST_LEG):
		return r, dataplane.NoObstacle
	case r.Copies > 0:
		return r, dataplane.SpareLegForwarded
	}
	first := p.f.routes.Get(g.channel)
	return first, first.obstacle()
}

// obstacle tells apart the flags of FOR_TC in bpf/fast.c.
func (r bpfRoute) obstacle() dataplane.Obstacle {
	switch {
	case r.has(bpfFlagREGISTER):
		return dataplane.Registering
	case r.has(bpfFlagRESERVED):
		return dataplane.Reserved
	case r.has(bpfFlagTRANSLATED):
		return dataplane.Translated
	case r.has(bpfFlagORDERED | bpfFlagEMPTYING):
		return dataplane.KeepsOrder
	default:
		return dataplane.NoObstacle
	}
}
