package state

import (
	"math"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

var (
	legs       = [...]gen.E_CoppiceRedundancy_Leg{forwarding.FirstLeg: gen.CoppiceRedundancy_Leg_FIRST, forwarding.SpareLeg: gen.CoppiceRedundancy_Leg_SPARE}
	receptions = map[[forwarding.Legs]bool]gen.E_Stream_Receiving{
		{true, true}: gen.Stream_Receiving_BOTH, {true, false}: gen.Stream_Receiving_FIRST,
		{false, true}: gen.Stream_Receiving_SPARE, {false, false}: gen.Stream_Receiving_NEITHER,
	}
)

func (s *instance) addStreams() {
	at := s.name.StreamsPath()
	s.streams = add(s, rowTable[inet.Channel, router.StreamStatus]{
		schema:  at.To("stream").Schema(),
		compare: inet.Channel.Compare,
		path:    func(c inet.Channel) tree.Path { return at.To("stream", c.Group.String(), c.Source.String()) },
		render: func(n *tree.Node, c inet.Channel, last *router.StreamStatus, live bool) {
			status, state := *last, forward.StreamState{}
			if live {
				state = s.dataplane.Stream(c)
				status = status.With(state)
			}
			out := renderStream(status, &state)
			out.Counters.FirstLeg.LastPacket = s.packetTime(state.Legs[forwarding.FirstLeg].LastPacket)
			out.Counters.SpareLeg.LastPacket = s.packetTime(state.Legs[forwarding.SpareLeg].LastPacket)
			n.Write(out)
		},
		shared: true,
	})
}

func renderStream(status router.StreamStatus, s *forward.StreamState) *gen.NetworkInstance_Multicast_Stream {
	first, spare := &s.Legs[forwarding.FirstLeg], &s.Legs[forwarding.SpareLeg]
	counters := &gen.NetworkInstance_Multicast_Stream_Counters{
		Forwarded: &s.Forwarded,
		FirstLeg:  &gen.NetworkInstance_Multicast_Stream_Counters_FirstLeg{Packets: &first.Packets, Lost: &first.Lost, Saved: &first.Saved},
		SpareLeg:  &gen.NetworkInstance_Multicast_Stream_Counters_SpareLeg{Packets: &spare.Packets, Lost: &spare.Lost, Saved: &spare.Saved},
	}
	out := &gen.NetworkInstance_Multicast_Stream{Receiving: receptions[status.Receiving], Counters: counters}
	if status.Mode == forwarding.Failover {
		out.ActiveLeg = legs[status.Active]
		counters.Failovers = &s.Failovers
		return out
	}
	counters.Lost, counters.Late, counters.Restarts = &s.Lost, &s.Late, &s.Restarts
	order := orderLeavesOf(s.Reorder)
	counters.HeldPackets, counters.HeldOctets = order.heldPackets, order.heldOctets
	counters.Released, counters.Unordered = order.released, order.unordered
	counters.Delay, counters.LongestDelay = order.delay, order.longestDelay
	if s.HasSkew {
		counters.Skew = microseconds(s.Skew.Abs())
		counters.LeadingLeg = legs[forwarding.FirstLeg]
	}
	if s.HasSkew && s.Skew < 0 {
		counters.LeadingLeg = legs[forwarding.SpareLeg]
	}
	return out
}

// orderLeaves are those of the grouping order-counters, for which ygot makes no type.
type orderLeaves struct {
	heldPackets, delay, longestDelay *uint32
	heldOctets, released, unordered  *uint64
}

func orderLeavesOf(s forward.ReorderStats) orderLeaves {
	return orderLeaves{
		heldPackets: new(uint32(s.Packets)), heldOctets: new(uint64(s.Octets)), released: &s.Released, unordered: &s.Unordered,
		delay: microseconds(s.Delay), longestDelay: microseconds(s.LongestDelay),
	}
}

func (s *instance) renderOrder(c inet.Channel, out *gen.NetworkInstance_Protocol_Pim_Global_Route_Switch) {
	if stats, ordered := s.dataplane.Reordered(c); ordered {
		order := orderLeavesOf(stats)
		out.Counters = &gen.NetworkInstance_Protocol_Pim_Global_Route_Switch_Counters{
			HeldPackets: order.heldPackets, HeldOctets: order.heldOctets, Released: order.released, Unordered: order.unordered,
			Delay: order.delay, LongestDelay: order.longestDelay,
		}
	}
}

func microseconds(d time.Duration) *uint32 { return new(uint32(min(d.Microseconds(), math.MaxUint32))) }
