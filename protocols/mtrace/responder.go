// Package mtrace is the router's side of Mtrace2, the multicast traceroute (RFC 8487).
//
// A client sends a Query to its last-hop router. That makes it a Request, adds a block that
// says how it forwards the channel, and sends it to the router upstream, which does likewise.
// The router at the source or the RP, or the first that cannot go on, sends all the blocks
// to the client as a Reply.
//
// A Reply is larger than its Query, and goes to an address that the Query names. So a
// message must pass the checks of verify.go and the rate limit before anything is sent.
// block.go then describes the channel, and gateway.go is for a router that hides its clients.
//
// A [Responder] has no timers, and answers each message at once. It serves one address family.
package mtrace

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// Config holds the settings. The zero Config answers nothing.
type Config struct {
	Enabled bool
	// Clients are those who may trace. With none, a Query must come from the subnet of a
	// multicast interface, and a peer's Request may name any client.
	Clients []netip.Prefix
	// Peers are the adjacent routers that may send Requests. With none, the PIM neighbours may.
	Peers []netip.Prefix
	// Rate is the messages that are answered in a second.
	Rate int
	// Prohibited holds the interfaces on which a trace ends with ADMIN_PROHIB (§9.3).
	Prohibited []string
	// Gateway has the router trace on in its own name, as a NAT must (§4.5).
	Gateway bool
}

// A Router is what a responder needs to know of the router that it speaks for.
type Router interface {
	// Interface describes any interface. It is zero if there is none of the name.
	Interface(name string) Interface
	// Locate finds an address.
	Locate(a netip.Addr) Place
	// Course describes a channel, of which either address may be unspecified. With no name
	// it describes the delivery on any interface.
	Course(c inet.Channel, outgoing string) Course
}

// An Interface is one of a router's.
type Interface struct {
	engine.Link

	Index uint32
	// Multicast says that PIM, IGMP or MLD runs on it, and ProxyUpstream that it is a proxy's upstream link.
	Multicast, ProxyUpstream bool
	// Routable is its address that reaches beyond the link, or failing that another of the router's.
	Routable  netip.Addr
	Neighbors []netip.Addr // all addresses of PIM's
	Boundary  forwarding.Boundary
	// Received and Sent count its multicast packets. They may be [wire.NoCount].
	Received, Sent uint64
}

// A Place is where an address lies.
type Place struct {
	// Path is the unicast route to it.
	Path engine.Path
	// Owner is the multicast interface that has it, if any.
	Owner string
}

// A Course is a routing engine's account of a channel.
type Course struct {
	forwarding.Course

	Proxied bool // or else PIM's
}

// An Arrival is a datagram that has come to [wire.Port].
type Arrival struct {
	Interface string
	From, To  netip.Addr
	TTL       uint8
	Payload   []byte
	// Time is by the wall clock. It should be when the counters are read, since clients derive rates from both.
	Time time.Time
}

// TTL is that of every [Packet], by which the next router knows its sender to be adjacent (RFC 5082).
const TTL = 255

// A Packet is a UDP datagram to send from [wire.Port], unfragmented. With no interface it is to be routed.
type Packet struct {
	Interface string
	From      netip.Addr // invalid to let the kernel choose
	To        netip.AddrPort
	Payload   []byte
}

// Counters count what a responder has done.
type Counters struct {
	// The messages that have passed every check.
	QueriesReceived, RequestsReceived uint64
	// RequestsSent includes the Queries of a gateway, and RepliesSent the Replies that it relays.
	RequestsSent, RepliesSent uint64
	Drops                     Drops
}

// A Responder answers the messages of one address family.
type Responder struct {
	family   inet.Family
	router   Router
	limiter  limiter
	queries  recent[queryKey, struct{}]
	proxied  recent[proxiedKey, proxiedTrace]
	counters Counters
}

// New returns a responder.
func New(f inet.Family, router Router) *Responder { return &Responder{family: f, router: router} }

// Counters returns the counts so far.
func (r *Responder) Counters() Counters { return r.counters }

// Receive handles a datagram under some settings, and returns what to send. If the datagram is
// ignored, the error is a [Drop].
func (r *Responder) Receive(now engine.Instant, config Config, a Arrival) ([]Packet, error) {
	if !config.Enabled {
		return nil, nil
	}
	t := trace{responder: r, now: now, config: config, arrival: a, link: r.router.Interface(a.Interface)}
	if drop := t.run(); drop != accepted {
		r.counters.Drops[drop]++
		return nil, drop
	}
	return t.packets, nil
}

// A trace is the handling of one message.
type trace struct {
	responder *Responder
	now       engine.Instant
	config    Config
	arrival   Arrival
	link      Interface // by which it came
	message   wire.Message

	// outgoing leads to the receiver. It is zero if a distant client has named none.
	outgoing, incoming Interface
	course             Course

	packets []Packet
}

func (t *trace) run() Drop {
	r := t.responder
	var err error
	t.message, err = wire.Decode(r.family, t.arrival.Payload)
	if err != nil {
		return dropFor(err)
	}
	if drop := t.verify(); drop != accepted {
		return drop
	}
	if !r.limiter.admit(t.now, t.config.Rate, t.arrival.From) {
		return DropRate
	}
	switch t.message.Type {
	case wire.Query:
		return t.receiveQuery()
	case wire.Request:
		return t.receiveRequest()
	default:
		return t.relayReply()
	}
}

// receiveQuery follows §4.1.
func (t *trace) receiveQuery() Drop {
	r := t.responder
	t.findReceiver()
	proper := t.outgoing.Name == "" || t.isForwarder()
	if !proper && t.arrival.To.IsMulticast() {
		return DropNotForwarder
	}
	r.queries.add(t.now, t.queryKey(), struct{}{})
	r.counters.QueriesReceived++
	proxysUpstream := t.course.Proxied && t.outgoing.ProxyUpstream // §6.4 has it answer with WRONG_IF
	if proper || proxysUpstream || t.prohibited() {
		t.respond()
	} else {
		t.reply(t.extend(wire.Block{Code: wire.WrongLastHop}, t.link))
	}
	return accepted
}

// findReceiver chooses the Outgoing Interface of a Query. A client on a multicast link means that
// link. One elsewhere has no say in where its Query comes in, so it names the receiver's link by
// the address that it sends to. If that leads to no receiver, it has only named the router.
func (t *trace) findReceiver() {
	router, a := t.responder.router, t.arrival
	var named string
	if !a.To.IsMulticast() {
		named = router.Locate(a.To).Owner
	}
	neighborly := t.fromLink() && !t.link.Owns(a.From) && (named == "" || named == t.link.Name)
	if a.To.IsMulticast() || neighborly {
		t.findCourse(t.link)
		return
	}
	t.findCourse(router.Interface(named))
	if named == t.course.Incoming || named == t.link.Name && !t.course.LastHop {
		t.findCourse(Interface{})
	}
}

// receiveRequest follows §4.2. Of the routers that hear a multicast one, only the link's forwarder answers.
func (t *trace) receiveRequest() Drop {
	t.findCourse(t.link)
	if t.arrival.To.IsMulticast() && !t.isForwarder() {
		return DropNotForwarder
	}
	t.responder.counters.RequestsReceived++
	t.respond()
	return accepted
}

// isForwarder reports whether this router is the one to bring the channel to the outgoing link.
func (t *trace) isForwarder() bool { return t.course.LastHop && t.outgoing.Name != t.course.Incoming }

func (t *trace) findCourse(outgoing Interface) {
	router := t.responder.router
	t.outgoing = outgoing
	t.course = router.Course(t.message.Channel(), t.outgoing.Name)
	t.incoming = router.Interface(t.course.Incoming)
}

// prohibited reports whether the message has come by an interface that tells nothing, or asks about one.
func (t *trace) prohibited() bool {
	return slices.Contains(t.config.Prohibited, t.link.Name) || slices.Contains(t.config.Prohibited, t.outgoing.Name)
}

// respond adds this router's block, and passes the message on or back (§4.2.2, steps 12 and 13).
func (t *trace) respond() {
	block := t.block()
	goesOn := block.Upstream.IsValid() && !block.Code.Ends() && t.message.Traced()+1 < int(t.message.Hops)
	switch {
	case !goesOn:
		t.reply(t.extend(block, t.link))
	case t.config.Gateway:
		t.proxy(block)
	default:
		m := t.extend(block, t.incoming)
		m.Type = wire.Request
		t.sendUpstream(m, t.incoming.Addr, block.Upstream)
	}
}

// extend returns the message with one more block. If that would not fit a link, it
// first sends the earlier blocks back to the client (§4.3.3).
func (t *trace) extend(block wire.Block, via Interface) wire.Message {
	m := t.message
	m.Blocks = append(slices.Clip(m.Blocks), block)
	if len(t.message.Blocks) == 0 || len(wire.Encode(m)) <= room(t.responder.family, via.MTU) {
		return m
	}
	m.Blocks = m.Blocks[:len(m.Blocks)-1]
	m.Blocks[len(m.Blocks)-1].Code = wire.NoSpace
	t.reply(m)
	block.Augments = []wire.Augment{wire.ReturnedBlocks(m.Traced())}
	m.Blocks = []wire.Block{block}
	return m
}

// room returns the largest message for a link (§3).
func room(f inet.Family, mtu int) int {
	const udpHeaderLen, ipv6Limit = 8, 1280
	if f == inet.IPv6 {
		mtu = ipv6Limit
	}
	return mtu - f.HeaderLen(false) - udpHeaderLen
}

// reply follows §4.4. A Query's Reply comes from the address that was asked, so that it passes the client's firewall.
func (t *trace) reply(m wire.Message) {
	from := t.link.Routable
	if t.message.Type == wire.Query && inet.IsRoutableSource(t.arrival.To) {
		from = t.arrival.To
	}
	t.sendReply(m, from)
}

func (t *trace) sendReply(m wire.Message, from netip.Addr) {
	m.Type = wire.Reply
	t.packets = append(t.packets, Packet{From: from, To: m.Client, Payload: wire.Encode(m)})
	t.responder.counters.RepliesSent++
}

func (t *trace) sendUpstream(m wire.Message, from, to netip.Addr) {
	t.packets = append(t.packets, Packet{Interface: t.incoming.Name, From: from, To: netip.AddrPortFrom(to, wire.Port), Payload: wire.Encode(m)})
	t.responder.counters.RequestsSent++
}
