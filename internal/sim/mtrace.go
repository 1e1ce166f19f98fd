package sim

import (
	"net/netip"
	"slices"
	"time"

	client "github.com/coppice-net/coppice/internal/mtrace"
	"github.com/coppice-net/coppice/protocols/inet"
	membershipwire "github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mtrace"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// Mtrace2's datagrams, which cross the links hop by hop as unicast routing directs.

func (n *Network) wallTime() time.Time { return time.Unix(1e9, 0).Add(n.Now().Sub(0)) }

// A TraceClient is a host's socket for [client.Run]. Time passes while it waits.
type TraceClient struct {
	host   *Host
	router netip.Addr
	inbox  []mtrace.Packet
}

// TraceClient opens the host's socket. It asks a router's address, or with none all routers on its link.
func (h *Host) TraceClient(router netip.Addr) *TraceClient {
	if !router.IsValid() {
		router = membershipwire.AllRouters(h.Family)
	}
	h.tracing = &TraceClient{host: h, router: router}
	return h.tracing
}

// Addr implements [client.Network].
func (c *TraceClient) Addr() netip.AddrPort { return netip.AddrPortFrom(c.host.Addr(), 50000) }

// Now implements [client.Network].
func (c *TraceClient) Now() time.Time { return c.host.wallTime() }

// Send implements [client.Network]. The host's gateway is the first router on its link.
func (c *TraceClient) Send(payload []byte) error {
	own := c.host.ports[0]
	next := c.router
	if !next.IsMulticast() && !own.prefix.Contains(next) {
		next = own.link.ports[slices.IndexFunc(own.link.ports, func(p *port) bool { return !p.belongsToHost() })].addr
	}
	own.sendTrace(next, mtrace.TTL, mtrace.Packet{From: own.addr, To: netip.AddrPortFrom(c.router, wire.Port), Payload: payload})
	return nil
}

// Receive implements [client.Network].
func (c *TraceClient) Receive(deadline time.Time) (from netip.Addr, payload []byte, err error) {
	for len(c.inbox) == 0 {
		if !c.Now().Before(deadline) {
			return from, nil, client.ErrTimeout
		}
		c.host.Run(time.Millisecond)
	}
	p := c.inbox[0]
	c.inbox = c.inbox[1:]
	return p.From, p.Payload, nil
}

// sendTrace sends to a next hop. A link loses what is too large for it, or for RFC 8487 §3.
func (p *port) sendTrace(next netip.Addr, ttl uint8, packet mtrace.Packet) {
	const udpHeaderLen, ipv6Limit = 8, 1280
	size := inet.FamilyOf(next).HeaderLen(false) + udpHeaderLen + len(packet.Payload)
	if size > p.link.MTU || next.Is6() && size > ipv6Limit || ttl == 0 {
		return
	}
	p.broadcast(func(to *port) {
		if !next.IsMulticast() && next != to.addr && next != to.controlAddr {
			return
		}
		switch owner := to.owner.(type) {
		case *Router:
			owner.receiveTrace(to, ttl, packet)
		case *Host:
			if owner.tracing != nil && packet.To == owner.tracing.Addr() {
				owner.tracing.inbox = append(owner.tracing.inbox, packet)
			}
		}
	})
}

func (r *Router) receiveTrace(in *port, ttl uint8, packet mtrace.Packet) {
	to := packet.To.Addr()
	if !to.IsMulticast() && to != in.controlAddr && !slices.Contains(r.addrs(), to) {
		r.routeTrace(ttl-1, packet)
		return
	}
	if r.plane == nil {
		return
	}
	arrival := mtrace.Arrival{Interface: in.link.Name, From: packet.From, To: to, TTL: ttl, Payload: packet.Payload, Time: r.wallTime()}
	answers, _ := r.tracer.Receive(r.Now(), arrival) // it counts its drops
	for _, answer := range answers {
		if answer.Interface == "" {
			r.routeTrace(mtrace.TTL, answer)
		} else {
			r.port(answer.Interface).sendTrace(answer.To.Addr(), mtrace.TTL, answer)
		}
	}
}

func (r *Router) routeTrace(ttl uint8, packet mtrace.Packet) {
	next := packet.To.Addr()
	hops := r.path(next).Hops
	if len(hops) == 0 || !r.isUp() {
		return
	}
	if hops[0].Gateway.IsValid() {
		next = hops[0].Gateway
	}
	r.port(hops[0].Interface).sendTrace(next, ttl, packet)
}

// readLink is the router's [control.LinkReader]. The model does not count what an interface sends.
func (r *Router) readLink(name string) mtrace.Interface {
	at := slices.IndexFunc(r.ports, func(p *port) bool { return p.link.Name == name })
	if at < 0 {
		return mtrace.Interface{}
	}
	return mtrace.Interface{Link: r.ports[at].engineLink(), Index: uint32(at + 2), Received: r.Dataplane.heard[name], Sent: wire.NoCount}
}

// RoutableAddr returns the router's address on a link, by which distant hosts reach it.
func (r *Router) RoutableAddr(link string) netip.Addr { return r.port(link).addr }

// Owns reports whether an address is one of the router's.
func (r *Router) Owns(a netip.Addr) bool {
	return slices.Contains(r.addrs(), a) || slices.ContainsFunc(r.ports, func(p *port) bool { return p.controlAddr == a })
}
