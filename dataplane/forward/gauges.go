package forward

import (
	"sync/atomic"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Gauges read what has become of each stream. They are safe for concurrent use.
type Gauges struct{ of Instance }

// Gauges returns the instance's.
func (i Instance) Gauges() Gauges { return Gauges{i} }

var drops = [...]forwarding.Drop{
	bpfDropDROP_WRONG_INTERFACE: forwarding.WrongInterface,
	bpfDropDROP_LOOPED:          forwarding.Looped,
	bpfDropDROP_TTL_EXPIRED:     forwarding.TTLExpired,
	bpfDropDROP_TOO_BIG:         forwarding.TooBig,
	bpfDropDROP_POLICED:         forwarding.Policed,
	bpfDropDROP_SEND_FAILED:     forwarding.SendFailed,
	bpfDropDROP_BOUNDARY:        forwarding.AtBoundary,
}

// RouteCounters returns those of a route, which are zero if there is none.
func (g Gauges) RouteCounters(c inet.Channel) (counters forwarding.RouteCounters) {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	r, exists := f.routes.Lookup(g.of.key(c))
	if !exists {
		return counters
	}
	counter := f.tables.counters.At(r.Counter)
	counters.Traffic = counter.traffic()
	counters.LastPacket = engine.Instant(atomic.LoadUint64(&counter.Heard))
	for cause, drop := range drops[:bpfDropDROPS] {
		counters.Drops[drop] = atomic.LoadUint64(&counter.Drops[cause])
	}
	return counters
}

// Sent returns what a route has sent on an interface, since that became an outgoing one.
func (g Gauges) Sent(c inet.Channel, name string) forwarding.PortCounters {
	return g.readPortCounter(c, name, outgoing)
}

// Arrived returns what has come by one of a route's two paths, since it has had two.
func (g Gauges) Arrived(c inet.Channel, name string) forwarding.PortCounters {
	return g.readPortCounter(c, name, incoming)
}

func (g Gauges) readPortCounter(c inet.Channel, name string, direction func(uint16) portKey) (counters forwarding.PortCounters) {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	r, exists := f.routes.Lookup(g.of.key(c))
	p := f.ports.byName[name]
	if !exists || p == nil {
		return counters
	}
	counter := f.portCounters.total(r.Counter, direction(p.number))
	return forwarding.PortCounters{
		Traffic:    inet.Traffic{Packets: counter.Packets, Octets: counter.Octets},
		LastPacket: engine.Instant(counter.Heard),
		Dropped:    counter.Dropped,
		LastDrop:   drops[counter.Cause],
	}
}

// LinkCounters count the multicast frames of an interface, whatever becomes of them.
type LinkCounters struct {
	In, Out uint64
	// Fast is the part of In that the fast path has taken.
	Fast uint64
}

// LinkCounters returns those of a port. They start when the programs are attached.
func (g Gauges) LinkCounters(ifindex int) (total LinkCounters, counted bool) {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.ports.byIndex[uint32(ifindex)]
	if p == nil {
		return LinkCounters{}, false
	}
	total, counted = f.ports.links.counters(p.value.Ifindex)
	total.Out += f.fast.Sent(p.number)
	return total, counted
}
