package pim

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets    []engine.Packet
	Complaints []engine.Complaint
	Stops      []forwarding.Stop

	// For the dataplane.
	Entries   []engine.Change[inet.Channel, forwarding.Entry]
	Discovery *forwarding.Discovery // nil if it is the same
	// Decapsulated holds packets to forward as if they came in by the register tunnel.
	Decapsulated []wire.Register

	MSDP MSDPOutput

	// For telemetry.
	Routes     []engine.Change[inet.Channel, RouteState]
	Sources    []engine.Change[netip.Addr, SourceState]
	Interfaces []engine.Change[string, InterfaceState]
	Global     *GlobalState // nil if it is the same

	// For a restart, together with the memos of Interfaces, Global and LHRs.
	RouteMemos []engine.Change[inet.Channel, RouteMemo]

	Extras
}

// Extras is the output of LHR discovery and QoS.
type Extras struct {
	LHRs         []engine.Change[LHRKey, LHRState]
	Usage        []Usage
	Reservations []engine.Change[ReservationKey, ReservationState]
	Faults       []engine.Change[wire.Fault, FaultState]
}

// output gathers the next [Output].
type output struct {
	Output

	globalState   GlobalState
	globalChanged bool
}

// global returns the global state for editing.
func (o *output) global() *GlobalState {
	o.globalChanged = true
	return &o.globalState
}

// SendUnicast does nothing if we have no address to send from.
func (o *output) SendUnicast(from, to netip.Addr, m wire.Message) {
	if from.IsValid() {
		o.Packets = append(o.Packets, engine.Packet{Datagram: wire.EncodeTo(from, to, m)})
		o.global().Sent.count(m.Type())
	}
}

// take returns the output, whose large slices are reused after the next event.
func (o *output) take() Output {
	if o.globalChanged {
		o.globalChanged = false
		o.Global = new(o.globalState)
	}
	taken := o.Output
	o.Output = Output{Entries: slots.Reuse(taken.Entries), Routes: slots.Reuse(taken.Routes), RouteMemos: slots.Reuse(taken.RouteMemos)}
	return taken
}

// addChange appends a change to a list of the output. A nil state is a removal.
func addChange[K comparable, S any](list *[]engine.Change[K, S], key K, state *S) {
	*list = append(*list, engine.Change[K, S]{Key: key, State: state})
}

// sameValue compares what two pointers point to. Either may be nil.
func sameValue[T comparable](a, b *T) bool { return a == b || a != nil && b != nil && *a == *b }
