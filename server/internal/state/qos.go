package state

import (
	"cmp"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

type qosTables struct {
	reservations *rowTable[pim.ReservationKey, pim.ReservationState]
	reserved     *rowTable[string, uint64]
	faults       *rowTable[wire.Fault, pim.FaultState]
}

var qosErrors = [...]gen.E_CoppiceQos_Error{
	qos.MinBandwidth: gen.CoppiceQos_Error_MINIMUM_BANDWIDTH, qos.MaxBandwidth: gen.CoppiceQos_Error_MAXIMUM_BANDWIDTH,
	qos.PacketSize: gen.CoppiceQos_Error_PACKET_SIZE, qos.Latency: gen.CoppiceQos_Error_LATENCY, qos.Priority: gen.CoppiceQos_Error_PRIORITY,
	qos.QueueDepth: gen.CoppiceQos_Error_QUEUE_DEPTH,
}

func side(f wire.Fault) gen.E_Fault_Side {
	return either(f.Upstream, gen.Fault_Side_UPSTREAM, gen.Fault_Side_DOWNSTREAM)
}

func (s *instance) addQoS() {
	at := s.name.PIMPath().To("global/qos")
	const reservations, links, faults = "reservations/reservation", "links/link", "faults/fault"
	s.pim.reservations = add(s, rowTable[pim.ReservationKey, pim.ReservationState]{
		schema: at.To(reservations).Schema(),
		compare: func(a, b pim.ReservationKey) int {
			return cmp.Or(a.Compare(b.Channel), strings.Compare(a.Interface, b.Interface))
		},
		path: func(k pim.ReservationKey) tree.Path {
			return at.To(reservations, k.Group.String(), k.Source.String(), k.Interface)
		},
		render: s.renderReservation,
	})
	s.pim.reserved = add(s, rowTable[string, uint64]{
		schema:  at.To(links).Schema(),
		compare: strings.Compare,
		path:    func(name string) tree.Path { return at.To(links, name) },
		render: func(n *tree.Node, name string, rate *uint64, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_Qos_Link{InterfaceId: &name, ReservedBandwidth: rate})
		},
	})
	s.pim.faults = add(s, rowTable[wire.Fault, pim.FaultState]{
		schema:  at.To(faults).Schema(),
		compare: pim.CompareFaults,
		path: func(f wire.Fault) tree.Path {
			return at.To(faults, f.Group.String(), f.Source.String(), f.Link.String(), side(f).String(), f.Error.String())
		},
		render: func(n *tree.Node, f wire.Fault, state *pim.FaultState, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_Qos_Fault{
				Group: addr(f.Group), Source: addr(f.Source), Link: addr(f.Link), Side: side(f), Error: qosErrors[f.Error],
				Interface: optional(state.Interface), ReportedBy: addr(state.From), Since: s.wallTime(state.Since),
			})
		},
	})
}

func (t qosTables) publishQoS(out pim.Extras) {
	setAll(t.faults, out.Faults)
	none := &pim.ReservationState{}
	for _, c := range out.Reservations {
		name := c.Key.Interface
		old := cmp.Or(t.reservations.values.Get(c.Key), none)
		next := cmp.Or(c.State, none)
		rate := *cmp.Or(t.reserved.values.Get(name), new(uint64))
		rate += uint64(next.Charged) - uint64(old.Charged)
		t.reserved.set(name, either(rate > 0, &rate, nil))
		t.reservations.set(c.Key, c.State)
	}
}

func (s *instance) renderReservation(n *tree.Node, k pim.ReservationKey, v *pim.ReservationState, live bool) {
	asked := v.Asked
	out := &gen.NetworkInstance_Protocol_Pim_Global_Qos_Reservation{
		Group: addr(k.Group), Source: addr(k.Source), InterfaceId: &k.Interface, Refused: &v.Refused, ReservedBandwidth: new(uint32(v.Charged)),
		MinimumBandwidth: optional(uint32(asked.Min)), MaximumBandwidth: optional(uint32(asked.Max)), PacketSize: optional(asked.Size),
		Latency: optional(uint32(asked.Latency.Microseconds())), Priority: optional(asked.Priority), NotifyOnFailure: &asked.Notify, ContinueOnFailure: &asked.Continue,
		QueueDepth: optional(asked.Depth), Released: &v.Released,
		Counters: &gen.NetworkInstance_Protocol_Pim_Global_Qos_Reservation_Counters{Policed: new(uint64)},
	}
	for option := range v.Faults.All {
		out.Errors = append(out.Errors, qosErrors[option])
	}
	if live {
		*out.Counters.Policed = s.dataplane.Policed(k.Channel, k.Interface)
	}
	n.Write(out)
}
