package mtrace

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	membershipwire "github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// block fills in this router's Standard Response Block, by steps 1 to 11 of §4.2.2.
func (t *trace) block() wire.Block {
	if t.prohibited() { // it names no upstream router, so the trace ends here
		return wire.Block{Code: wire.AdminProhib}
	}
	b := wire.Block{Arrival: wire.TimestampOf(t.arrival.Time), Code: t.code()}
	t.describeOutgoing(&b)
	if t.course.Origin != forwarding.FromNowhere {
		t.describeIncoming(&b)
		t.describeChannel(&b)
	}
	return b
}

func (t *trace) describeOutgoing(b *wire.Block) {
	b.Output = wire.NoCount
	if t.outgoing.Name != "" {
		b.Output = t.outgoing.Sent
	}
	if t.responder.family == inet.IPv4 {
		b.Outgoing = t.outgoing.Addr
		b.Threshold = t.outgoing.Boundary.TTLThreshold
	} else {
		b.OutgoingID = t.outgoing.Index
		b.Local = cmp.Or(t.outgoing.Routable, t.link.Routable, t.link.Addr)
	}
}

func (t *trace) describeIncoming(b *wire.Block) {
	const loopbackIndex = 1
	addr, index := t.incoming.Addr, t.incoming.Index
	b.Input = wire.NoCount
	switch t.course.Origin {
	case forwarding.FromUpstream:
		b.Upstream = cmp.Or(t.course.Upstream, membershipwire.AllRouters(t.responder.family)) // §4.3.1
		b.Input = t.incoming.Received
	case forwarding.FromLink:
		b.Input = t.incoming.Received
	case forwarding.FromMachine: // a client knows the end of the path by its incoming interface (§5.8.1)
		addr, index = t.message.Source, loopbackIndex
	default:
	}
	if t.responder.family == inet.IPv4 {
		b.Incoming = addr
	} else {
		b.IncomingID = index
	}
}

func (t *trace) describeChannel(b *wire.Block) {
	c := t.course
	b.Packets = wire.NoCount
	if c.Counted {
		b.Packets = c.Packets
	}
	b.Aggregate = c.AllSources
	b.SourceBits = uint8(c.Path.Bits)
	if c.Shared || c.AllSources {
		b.SourceBits = wire.GroupState
	}
	// A proxy's upstream link is a matter of its settings, and not of unicast routing.
	if len(c.Path.Hops) > 0 && (!c.Proxied || c.Origin == forwarding.FromLink) {
		b.Unicast = protocolOf(c.Path)
	}
	switch {
	case c.Proxied:
		b.Multicast = wire.IGMPOnly
	case c.Dense:
		b.Multicast = wire.PIMDense
	default:
		b.Multicast = wire.PIMSparse
	}
}

func protocolOf(path engine.Path) wire.UnicastProtocol {
	if path.Origin.Kind == engine.StaticRoute || path.Origin.Kind == engine.ConnectedSources {
		return wire.Static
	}
	return cmp.Or(protocolByPreference[path.Preference], wire.OtherProtocol)
}

// protocolByPreference knows a route's origin by its customary administrative distance.
var protocolByPreference = map[uint32]wire.UnicastProtocol{
	0: wire.Connected, 1: wire.Static, 20: wire.BGP, 110: wire.OSPF, 115: wire.ISIS, 120: wire.RIP,
}

// code returns the first that applies, in the order of the RFC's steps.
func (t *trace) code() wire.Code {
	c, out, channel := t.course, t.outgoing, t.message.Channel()
	named := out.Name != ""
	switch {
	case slices.ContainsFunc(t.message.Extensions, func(x wire.Extension) bool { return !x.Transitive }): // §3.2.7
		return wire.UnknownQuery
	case c.Origin == forwarding.FromNowhere:
		return wire.NoRoute
	case named && !out.Multicast:
		return wire.NoMulticast
	case named && out.Name == c.Incoming && (!c.Proxied || !out.ProxyUpstream): // §6.4 has WRONG_IF for a proxy
		return wire.RPFIf
	case c.Delivery == forwarding.DeliveredByAnother:
		return wire.WrongIf
	case out.Boundary.Stops(channel, forwarding.Outbound), t.incoming.Boundary.Stops(channel, forwarding.Inbound):
		return wire.Scoped
	case c.Origin == forwarding.FromRP:
		return wire.ReachedRP
	case c.Pruned:
		return wire.PruneSent
	case c.Delivery == forwarding.PrunedDownstream:
		return wire.PruneReceived
	case c.Delivery != forwarding.Delivered && !channel.Group.IsUnspecified():
		return wire.NotForwarding
	default:
		return wire.NoError
	}
}
