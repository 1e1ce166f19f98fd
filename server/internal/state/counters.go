package state

import (
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

var copyDrops = [len(forwarding.Drops{})]gen.E_CoppiceHealth_Drop{
	forwarding.TooBig: gen.CoppiceHealth_Drop_TOO_BIG, forwarding.Policed: gen.CoppiceHealth_Drop_POLICED, forwarding.SendFailed: gen.CoppiceHealth_Drop_SEND_FAILED,
	forwarding.AtBoundary: gen.CoppiceHealth_Drop_BOUNDARY,
}

// renderCounters adds what the dataplane has counted to a route.
func (s *instance) renderCounters(c inet.Channel, r *route, out *gen.NetworkInstance_Protocol_Pim_Global_Route, live bool) {
	var counted forwarding.RouteCounters
	if live {
		counted = s.dataplane.RouteCounters(c)
		out.FastPath = renderPlacement(s.dataplane.Placement(c))
	}
	out.Counters = &gen.NetworkInstance_Protocol_Pim_Global_Route_Counters{Packets: &counted.Packets, Octets: &counted.Octets, LastPacket: s.packetTime(counted.LastPacket)}
	d := &counted.Drops
	out.Drops = &gen.NetworkInstance_Protocol_Pim_Global_Route_Drops{
		WrongInterface: &d[forwarding.WrongInterface], Looped: &d[forwarding.Looped], TtlExpired: &d[forwarding.TTLExpired],
		TooBig: &d[forwarding.TooBig], Policed: &d[forwarding.Policed], SendFailed: &d[forwarding.SendFailed],
	}
	for _, name := range out.OutgoingInterfaces {
		var sent forwarding.PortCounters
		if live {
			sent = s.dataplane.Sent(c, name)
		}
		counters := &gen.NetworkInstance_Protocol_Pim_Global_Route_Branch_Counters{
			Packets: &sent.Packets, Octets: &sent.Octets, LastPacket: s.packetTime(sent.LastPacket), Dropped: &sent.Dropped, LastDrop: copyDrops[sent.LastDrop],
		}
		out.GetOrCreateBranch(name).Counters = counters
	}
	if out.Switch != nil && live {
		s.renderOrder(c, out.Switch)
		s.renderPaths(c, r, out.Switch.GetOrCreateCounters())
	}
}

func (s *instance) renderPaths(c inet.Channel, r *route, out *gen.NetworkInstance_Protocol_Pim_Global_Route_Switch_Counters) {
	incoming, second := r.paths()
	first, other := s.dataplane.Arrived(c, incoming), s.dataplane.Arrived(c, second)
	out.FirstPath = &gen.NetworkInstance_Protocol_Pim_Global_Route_Switch_Counters_FirstPath{
		Packets: &first.Packets, Octets: &first.Octets, LastPacket: s.packetTime(first.LastPacket),
	}
	out.SecondPath = &gen.NetworkInstance_Protocol_Pim_Global_Route_Switch_Counters_SecondPath{
		Packets: &other.Packets, Octets: &other.Octets, LastPacket: s.packetTime(other.LastPacket),
	}
}
