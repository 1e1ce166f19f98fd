package pim

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/failure"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Which QoS needs of a route cannot be met, and who is told of that.

// side is which side of the router a fault is on.
type side uint8

const (
	downstreamSide side = iota
	upstreamSide
)

func (x *extension) findFaults() (faults failure.Faults) {
	r := x.route
	config := &r.tib().config.QoS
	if !config.Enabled || r.deleted {
		return faults
	}
	add := func(i *iface, unmet qos.Options, s side, affected []*downstream) {
		for option := range unmet.All {
			fault := wire.Fault{Channel: r.channel(), Link: i.globalAddress(), Error: option, Upstream: s == upstreamSide}
			faults.Add(fault, i.link.Name, audience(config, affected))
			faults.Tell(fault, neighborsToTell(config, affected, (*adjacency).needsHopByHop)...)
		}
	}

	for at, d := range r.downstream {
		v := d.reservation()
		switch {
		case v == nil:
		case d.towardsRP():
			add(d.iface, v.Faults, upstreamSide, r.downstream)
		default:
			add(d.iface, v.Faults, downstreamSide, r.downstream[at:at+1])
		}
	}
	for _, s := range x.sent {
		if unmet := s.unmetNeeds(r); unmet != 0 {
			add(s.to.iface, unmet, upstreamSide, allRequesters(r))
		}
	}
	x.passOnUpstreamFaults(&faults)
	return faults
}

// unmetNeeds returns those that the upstream neighbour cannot even read.
func (s *sentAttributes) unmetNeeds(r *route) qos.Options {
	switch {
	case !isReserved(r):
		return 0
	case s.values.types.QoS == 0:
		return upstreamNeeds(r).Options()
	default:
		return qos.QueueDepth.If(s.values.needs.Depth > 0 && !s.to.Extensions.Features.Has(wire.KnowsQueueDepth))
	}
}

// allRequesters returns those whom a fault upstream affects.
func allRequesters(r *route) (all []*downstream) {
	for d := range r.interfaces {
		all = append(all, d.requesters()...)
	}
	return all
}

// audience returns those behind some interfaces who have asked to be told of a fault, and may be.
func audience(config *QoSConfig, affected []*downstream) []netip.Addr {
	var stations, lhrs []netip.Addr
	for _, d := range affected {
		if v := d.reservation(); v != nil && v.listeners.Notify {
			stations = append(stations, v.listeners.Station)
		}
		for a := range d.adjacencies {
			if !a.needs.Notify {
				continue
			}
			stations = append(stations, a.needs.Station)
			for lhr := range a.lhrs.All {
				lhrs = append(lhrs, lhr.Addr)
			}
		}
	}
	switch config.Notify {
	case NotifyLHRs:
		stations = nil
	case NotifyStation:
		lhrs = nil
	case NotifyBoth:
	}
	return slices.DeleteFunc(append(stations, lhrs...), func(a netip.Addr) bool { return !config.allows(a) })
}

// failureSender is the [failure.Owner] of an engine.
type failureSender struct {
	config     *QoSConfig
	local      *localAddresses
	interfaces *interfaceTable
	out        *output
}

func (s failureSender) PublishFault(f wire.Fault, state *failure.State) {
	addChange(&s.out.Faults, f, (*FaultState)(state))
}

func (s failureSender) NoticeSkipped() { s.out.global().NoticesSkipped++ }

func (s failureSender) SendNotice(n failure.Notice, failed bool) {
	m := wire.Failure{Fault: n.Fault, Kind: cmp.Or(s.config.FailureType, wire.DefaultFailureType), Failed: failed}
	if n.Interface == "" {
		s.sendRouted(n.To, m)
	} else {
		s.sendHopByHop(n.Recipient, m)
	}
}

func (s failureSender) sendRouted(to netip.Addr, m wire.Failure) {
	from := s.local.identity
	if !s.local.all[from] {
		from = s.local.lowest()
	}
	if from.IsValid() {
		s.send(engine.Packet{Datagram: wire.EncodeTo(from, to, m)})
	}
}

// sendHopByHop sends nothing to a neighbour that is gone, or has restarted since.
func (s failureSender) sendHopByHop(r failure.Recipient, m wire.Failure) {
	i := s.interfaces.byName[r.Interface]
	if i == nil || !i.hello.Speaks() || i.peers[r.To] == nil || i.peers[r.To].generationID() != r.GenerationID {
		return
	}
	m.HopByHop = true
	d := wire.EncodeTo(i.link.Addr, r.To, m)
	d.TTL = wire.HopByHopTTL
	s.send(engine.Packet{Interface: r.Interface, Datagram: d})
}

func (s failureSender) send(p engine.Packet) {
	s.out.Packets = append(s.out.Packets, p)
	s.out.global().NoticesSent++
}
