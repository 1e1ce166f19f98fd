package mtrace

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// Proxying a Query (§4.5). Routers beyond a NAT cannot reach the client. So the NAT returns
// the blocks so far, asks on as a client itself, and relays the Replies.

// A proxiedKey is what a Reply shares with the gateway's Query.
type proxiedKey struct {
	channel inet.Channel
	id      uint16
}

// A proxiedTrace awaits its Replies.
type proxiedTrace struct {
	header   wire.Header // the client's
	incoming string
	from     netip.Addr // as the client knows us
}

func (t *trace) proxiedKey() proxiedKey { return proxiedKey{t.message.Channel(), t.message.QueryID} }

func (t *trace) proxy(block wire.Block) {
	r := t.responder
	other, taken := r.proxied.find(t.now, t.proxiedKey())
	if taken && other.header != t.message.Header || !t.incoming.Routable.IsValid() {
		block.Code = wire.FatalError
		t.reply(t.extend(block, t.link))
		return
	}
	block.Code = wire.ReachedGW
	returned := t.extend(block, t.link)
	t.reply(returned)
	r.proxied.add(t.now, t.proxiedKey(), proxiedTrace{header: t.message.Header, incoming: t.incoming.Name, from: t.link.Routable})

	query := wire.Message{Type: wire.Query, Header: t.message.Header, Extensions: t.message.Extensions}
	query.Client = netip.AddrPortFrom(t.incoming.Routable, wire.Port)
	// The RFC asks for one hop more. A client that searches hop by hop would then blame the wrong router.
	query.Hops -= uint8(returned.Traced())
	t.sendUpstream(query, t.incoming.Routable, block.Upstream)
}

func (t *trace) verifyReply() Drop {
	proxied, awaited := t.responder.proxied.find(t.now, t.proxiedKey())
	switch {
	case !awaited || !t.config.Gateway:
		return DropUnsupported
	case proxied.incoming != t.link.Name:
		return DropForged
	default:
		return accepted
	}
}

func (t *trace) relayReply() Drop {
	proxied, _ := t.responder.proxied.find(t.now, t.proxiedKey())
	m := t.message
	m.Header = proxied.header
	t.sendReply(m, proxied.from)
	return accepted
}
