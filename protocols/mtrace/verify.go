package mtrace

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// Drop is the reason why a message was ignored.
type Drop uint8

// The reasons.
const (
	accepted Drop = iota
	DropMalformed
	DropUnsupported
	DropBadAddress
	DropClient
	DropPeer
	DropForged
	DropHops
	DropDuplicate
	DropNotForwarder
	DropRate
)

var dropText = [len(Drops{})]string{
	DropMalformed:    "malformed, truncated or too long",
	DropUnsupported:  "an unknown TLV, or a Reply that nobody awaits",
	DropBadAddress:   "an invalid group, source, client or destination",
	DropClient:       "the client is not allowed",
	DropPeer:         "the sender is not an allowed peer",
	DropForged:       "it has not come straight from its client or from an adjacent router",
	DropHops:         "it has no hops left",
	DropDuplicate:    "a repeated Query",
	DropNotForwarder: "it is for another router on the link",
	DropRate:         "over the rate limit",
}

func (d Drop) Error() string {
	if int(d) >= len(dropText) || dropText[d] == "" {
		return "unknown reason"
	}
	return dropText[d]
}

// Drops counts by [Drop]. It has room for reasons to come.
type Drops [16]uint64

func dropFor(decoding error) Drop {
	switch engine.DropReason(decoding) {
	case inet.DropUnsupported:
		return DropUnsupported
	case inet.DropBadAddress:
		return DropBadAddress
	default:
		return DropMalformed
	}
}

// maxExtensions keeps a header and one block within any link's MTU.
const maxExtensions = 256 // octets

func (t *trace) verify() Drop {
	m, to := t.message, t.arrival.To
	switch {
	case to.IsMulticast() && (!to.IsLinkLocalMulticast() || m.Type == wire.Reply): // §4.2.1
		return DropBadAddress
	case !to.IsMulticast() && !t.link.Owns(to) && !t.responder.router.Locate(to).Path.Local: // a broadcast
		return DropBadAddress
	case m.Type == wire.Reply:
		return t.verifyReply()
	case extensionsLen(m) > maxExtensions:
		return DropMalformed
	case len(t.config.Clients) > 0 && !inet.AnyContains(t.config.Clients, m.Client.Addr()):
		return DropClient
	case m.Traced() >= int(m.Hops):
		return DropHops
	case m.Type == wire.Query:
		return t.verifyQuery()
	default:
		return t.verifyRequest()
	}
}

func extensionsLen(m wire.Message) (octets int) {
	const fixed = 6
	for _, x := range m.Extensions {
		octets += fixed + len(x.Value)
	}
	return octets
}

// verifyQuery follows §4.1.1 and §9.2. The Reply must go to the sender, and back the way that
// the Query came, so that nobody can aim it at a host on another link.
func (t *trace) verifyQuery() Drop {
	client := t.message.Client.Addr()
	if client != t.arrival.From {
		return DropForged
	}
	if !t.fromLink() {
		if drop := t.verifyDistantClient(client); drop != accepted {
			return drop
		}
	}
	if _, repeated := t.responder.queries.find(t.now, t.queryKey()); repeated {
		return DropDuplicate
	}
	return accepted
}

func (t *trace) verifyDistantClient(client netip.Addr) Drop {
	path := t.responder.router.Locate(client).Path
	switch {
	case path.Local && t.arrival.TTL == TTL: // a program on the router itself
		return accepted
	case len(t.config.Clients) == 0:
		return DropClient
	case t.arrival.To.IsMulticast() && !t.link.Multicast:
		return DropNotForwarder
	case !slices.ContainsFunc(path.Hops, func(h engine.Hop) bool { return h.Interface == t.link.Name }):
		return DropForged
	default:
		return accepted
	}
}

// fromLink reports whether the sender is on the multicast interface by which the message came.
func (t *trace) fromLink() bool { return t.link.Multicast && t.onLink() }

func (t *trace) onLink() bool {
	return t.link.OnSubnet(t.arrival.From) || inet.AnyContains(t.link.Routes, t.arrival.From)
}

// verifyRequest follows §4.2.1, §9.2 and §9.7.2.
func (t *trace) verifyRequest() Drop {
	from := t.arrival.From
	neighbor := slices.Contains(t.link.Neighbors, from)
	switch {
	case len(t.message.Blocks) == 0:
		return DropMalformed
	case len(t.config.Peers) == 0 && !neighbor, len(t.config.Peers) > 0 && !inet.AnyContains(t.config.Peers, from):
		return DropPeer
	case t.arrival.TTL != TTL:
		return DropForged
	case !neighbor && !t.onLink() && !from.IsLinkLocalUnicast() && !t.link.PointToPoint:
		return DropForged
	default:
		return accepted
	}
}

// A queryKey tells a repeated Query (§4.1.1).
type queryKey struct {
	client netip.Addr
	id     uint16
}

func (t *trace) queryKey() queryKey { return queryKey{t.message.Client.Addr(), t.message.QueryID} }
