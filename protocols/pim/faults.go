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
	// An upstream neighbour that lacks QoS meets no need at all.
	for _, s := range x.sent {
		if s.values.types.QoS != 0 || !isReserved(r) {
			continue
		}
		var affected []*downstream
		for d := range r.interfaces {
			affected = append(affected, d.requesters()...)
		}
		add(s.to.iface, upstreamNeeds(r).Options(), upstreamSide, affected)
	}
	return faults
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
	config *QoSConfig
	local  *localAddresses
	out    *output
}

func (s failureSender) PublishFault(f wire.Fault, state *failure.State) {
	addChange(&s.out.Faults, f, (*FaultState)(state))
}

func (s failureSender) NoticeSkipped() { s.out.global().NoticesSkipped++ }

func (s failureSender) SendNotice(n failure.Notice, failed bool) {
	from := s.local.identity
	if !s.local.all[from] {
		from = s.local.lowest()
	}
	if !from.IsValid() {
		return
	}
	m := wire.Failure{Fault: n.Fault, Kind: cmp.Or(s.config.FailureType, wire.DefaultFailureType), Failed: failed}
	s.out.Packets = append(s.out.Packets, engine.Packet{Datagram: wire.EncodeTo(from, n.To, m)})
	s.out.global().NoticesSent++
}
