package mtrace_test

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

var (
	addr     = netip.MustParseAddr
	host     = addr("10.0.3.2")
	neighbor = addr("10.0.3.9")
	upstream = addr("10.0.2.2")
	distant  = addr("192.0.2.7") // beyond upstream
)

func prefixes(text string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(text)} }

// A bench is a router that forwards from "up" to "lan", and has no multicast on "office". It holds
// the next message too, which is a Query from the LAN until a test changes it.
type bench struct {
	links     map[string]*mtrace.Interface
	course    mtrace.Course
	config    mtrace.Config
	responder *mtrace.Responder
	now       engine.Instant
	arrival   mtrace.Arrival
	message   wire.Message
}

func newBench() *bench {
	b := &bench{links: map[string]*mtrace.Interface{"": {}}, config: mtrace.Config{Enabled: true, Rate: 50}}
	for name, subnet := range map[string]string{"up": "10.0.2.1/24", "lan": "10.0.3.1/24", "office": "10.0.4.1/24"} {
		own := prefixes(subnet)
		link := engine.Link{Name: name, MTU: 1500, Addr: own[0].Addr(), Prefixes: own}
		b.links[name] = &mtrace.Interface{Link: link, Routable: link.Addr, Multicast: name != "office"}
	}
	b.links["lan"].Neighbors = []netip.Addr{neighbor}
	b.course.Course = forwarding.Course{Origin: forwarding.FromUpstream, Incoming: "up", Upstream: upstream, Delivery: forwarding.Delivered, LastHop: true}
	b.responder = mtrace.New(inet.IPv4, b)
	b.message = wire.Message{Type: wire.Query, Header: wire.Header{Hops: 255, Source: addr("10.0.1.2"), Group: addr("232.1.1.1")}}
	b.queryFrom(host, "lan")
	return b
}

func (b *bench) Interface(name string) mtrace.Interface    { return *b.links[name] }
func (b *bench) Course(inet.Channel, string) mtrace.Course { return b.course }

func (b *bench) Locate(a netip.Addr) mtrace.Place {
	for name, link := range b.links {
		switch {
		case link.Owns(a) && link.Multicast:
			return mtrace.Place{Path: engine.Path{Local: true}, Owner: name}
		case link.Owns(a):
			return mtrace.Place{Path: engine.Path{Local: true}}
		case link.OnSubnet(a):
			return mtrace.Place{Path: engine.Path{Hops: []engine.Hop{{Interface: name}}}}
		}
	}
	return mtrace.Place{Path: engine.Path{Hops: []engine.Hop{{Interface: "up", Gateway: upstream}}}}
}

func (b *bench) queryFrom(client netip.Addr, link string) {
	b.message.Client = netip.AddrPortFrom(client, 50000)
	b.arrival = mtrace.Arrival{Interface: link, From: client, To: b.links[link].Addr, TTL: 64}
}

// request makes the message one that the neighbour passes on.
func (b *bench) request(blocks int) {
	b.message.Type = wire.Request
	b.message.Blocks = make([]wire.Block, blocks)
	b.arrival.From = neighbor
	b.arrival.TTL = 255
}

type sent struct {
	mtrace.Packet
	wire.Message
}

func (s sent) last() wire.Block { return s.Blocks[len(s.Blocks)-1] }

func (b *bench) send() (all []sent, err error) {
	b.arrival.Payload = wire.Encode(b.message)
	packets, err := b.responder.Receive(b.now, b.config, b.arrival)
	for _, p := range packets {
		m, bad := wire.Decode(inet.IPv4, p.Payload)
		err = errors.Join(err, bad)
		all = append(all, sent{p, m})
	}
	return all, err
}

func (b *bench) mustSend(t *testing.T, want int) []sent {
	t.Helper()
	all, err := b.send()
	if err != nil || len(all) != want {
		t.Fatalf("it sends %+v, %v", all, err)
	}
	return all
}

func TestAQueryBecomesARequestWithTheRoutersBlock(t *testing.T) {
	b := newBench()
	b.links["up"].Received, b.links["lan"].Sent, b.links["lan"].Boundary.TTLThreshold = 11, 22, 16
	b.course.Counted, b.course.Packets = true, 33
	b.course.Path = engine.Path{Hops: []engine.Hop{{Interface: "up"}}, Preference: 110, Bits: 24}
	b.arrival.Time = time.Unix(1e9, 0)
	b.message.Extensions = []wire.Extension{{Transitive: true, Type: 9, Value: []byte{1, 2}}}
	got := b.mustSend(t, 1)[0]

	want := b.message
	want.Type = wire.Request
	want.Blocks = []wire.Block{{
		Arrival: wire.TimestampOf(b.arrival.Time), Incoming: addr("10.0.2.1"), Outgoing: addr("10.0.3.1"), Upstream: upstream,
		Input: 11, Output: 22, Packets: 33, Unicast: wire.OSPF, Multicast: wire.PIMSparse, Threshold: 16, SourceBits: 24,
	}}
	if !reflect.DeepEqual(got.Message, want) || got.Interface != "up" || got.From != addr("10.0.2.1") || got.To != netip.AddrPortFrom(upstream, 33435) {
		t.Errorf("got %+v", got)
	}
	if counters := b.responder.Counters(); counters != (mtrace.Counters{QueriesReceived: 1, RequestsSent: 1}) {
		t.Errorf("it counts %+v", counters)
	}
}

func TestOnlyAllowedAndGenuineMessagesAreAnswered(t *testing.T) {
	everybody := prefixes("0.0.0.0/0")
	for name, c := range map[string]struct {
		change func(*bench)
		want   error
	}{
		"a host on the link":        {func(*bench) {}, nil},
		"the router itself":         {func(b *bench) { b.queryFrom(addr("10.0.4.1"), "office"); b.arrival.TTL = 255 }, nil},
		"a listed distant client":   {func(b *bench) { b.queryFrom(distant, "up"); b.config.Clients = everybody }, nil},
		"a neighbour":               {func(b *bench) { b.request(1) }, nil},
		"a listed peer":             {func(b *bench) { b.request(1); b.arrival.From = host; b.config.Peers = everybody }, nil},
		"a distant client":          {func(b *bench) { b.queryFrom(distant, "up") }, mtrace.DropClient},
		"a host on a unicast link":  {func(b *bench) { b.queryFrom(addr("10.0.4.2"), "office") }, mtrace.DropClient},
		"our address from afar":     {func(b *bench) { b.queryFrom(addr("10.0.4.1"), "up") }, mtrace.DropClient},
		"an unlisted host":          {func(b *bench) { b.config.Clients = prefixes("192.0.2.0/24") }, mtrace.DropClient},
		"an unlisted one's Request": {func(b *bench) { b.request(1); b.config.Clients = prefixes("10.0.3.9/32") }, mtrace.DropClient},
		"a Query for another host":  {func(b *bench) { b.arrival.From = neighbor }, mtrace.DropForged},
		"a client on the wrong link": {
			func(b *bench) { b.queryFrom(distant, "lan"); b.config.Clients = everybody }, mtrace.DropForged,
		},
		"a host's Request":      {func(b *bench) { b.request(1); b.arrival.From = host }, mtrace.DropPeer},
		"an unlisted neighbour": {func(b *bench) { b.request(1); b.config.Peers = prefixes("10.0.3.8/32") }, mtrace.DropPeer},
		"a routed Request":      {func(b *bench) { b.request(1); b.arrival.TTL = 254 }, mtrace.DropForged},
		"a peer on the wrong link": {
			func(b *bench) { b.request(1); b.arrival.From = upstream; b.config.Peers = everybody }, mtrace.DropForged,
		},
		"an empty Request": {func(b *bench) { b.request(0) }, mtrace.DropMalformed},
		"no hops left":     {func(b *bench) { b.request(2); b.message.Hops = 2 }, mtrace.DropHops},
		"a broadcast":      {func(b *bench) { b.arrival.To = addr("10.0.3.255") }, mtrace.DropBadAddress},
		"a routable group": {func(b *bench) { b.request(1); b.arrival.To = addr("239.1.1.1") }, mtrace.DropBadAddress},
		"a Reply":          {func(b *bench) { b.request(1); b.message.Type = wire.Reply }, mtrace.DropUnsupported},
		"a long extension": {func(b *bench) { b.message.Extensions = []wire.Extension{{Value: make([]byte, 1400)}} }, mtrace.DropMalformed},
		"another's Request": {
			func(b *bench) { b.request(1); b.arrival.To = addr("224.0.0.2"); b.course.LastHop = false }, mtrace.DropNotForwarder,
		},
	} {
		b := newBench()
		c.change(b)
		all, err := b.send()
		if !errors.Is(err, c.want) || (len(all) == 1) != (c.want == nil) {
			t.Errorf("%s: it sends %d, %v", name, len(all), err)
		}
		if drop, dropped := errors.AsType[mtrace.Drop](err); dropped && b.responder.Counters().Drops[drop] != 1 {
			t.Errorf("%s is not counted", name)
		}
	}
}

func TestItIsOffByDefault(t *testing.T) {
	b := newBench()
	b.config = mtrace.Config{Rate: 50}
	b.mustSend(t, 0)
}

func TestCodesAndWhetherTheTraceGoesOn(t *testing.T) {
	scope := forwarding.Boundary{Rules: []forwarding.BoundaryRule{{Direction: forwarding.Outbound}}}
	for name, c := range map[string]struct {
		change func(*bench)
		code   wire.Code
		next   wire.Type
	}{
		"the last hop asked for": {func(b *bench) { b.message.Hops = 2 }, wire.NoError, wire.Reply},
		"a connected source":     {func(b *bench) { b.course.Origin = forwarding.FromLink }, wire.NoError, wire.Reply},
		"the RP":                 {func(b *bench) { b.course.Origin = forwarding.FromRP }, wire.ReachedRP, wire.Reply},
		"no route":               {func(b *bench) { b.course.Origin = forwarding.FromNowhere }, wire.NoRoute, wire.Reply},
		"no multicast":           {func(b *bench) { b.links["lan"].Multicast = false }, wire.NoMulticast, wire.Reply},
		"the RPF interface":      {func(b *bench) { b.course.Incoming = "lan" }, wire.RPFIf, wire.Reply},
		"a lost Assert":          {func(b *bench) { b.course.Delivery = forwarding.DeliveredByAnother }, wire.WrongIf, wire.Reply},
		"a prohibition":          {func(b *bench) { b.config.Prohibited = []string{"lan"} }, wire.AdminProhib, wire.Reply},
		"an unknown extension":   {func(b *bench) { b.message.Extensions = []wire.Extension{{Type: 9}} }, wire.UnknownQuery, wire.Reply},
		"a boundary":             {func(b *bench) { b.links["lan"].Boundary = scope; b.course.Pruned = true }, wire.Scoped, wire.Request},
		"one the other way":      {func(b *bench) { b.links["up"].Boundary = scope }, wire.NoError, wire.Request},
		"our Prune":              {func(b *bench) { b.course.Pruned = true }, wire.PruneSent, wire.Request},
		"their Prune":            {func(b *bench) { b.course.Delivery = forwarding.PrunedDownstream }, wire.PruneReceived, wire.Request},
		"no Join":                {func(b *bench) { b.course.Delivery = forwarding.Undelivered }, wire.NotForwarding, wire.Request},
	} {
		b := newBench()
		b.request(1)
		c.change(b)
		got := b.mustSend(t, 1)[0]
		if got.last().Code != c.code || got.Type != c.next || len(got.Blocks) != 2 || (got.To == b.message.Client) != (c.next == wire.Reply) {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestRefusalsTellNothingElse(t *testing.T) {
	for code, change := range map[wire.Code]func(*bench){
		wire.WrongLastHop: func(b *bench) { b.course.LastHop = false },
		wire.AdminProhib:  func(b *bench) { b.config.Prohibited = []string{"lan"} },
	} {
		b := newBench()
		change(b)
		if got := b.mustSend(t, 1)[0]; got.Type != wire.Reply || !reflect.DeepEqual(got.Blocks, []wire.Block{{Code: code}}) {
			t.Errorf("%v: got %+v", code, got)
		}
	}
}

func TestAFullRequestIsReturnedAndBegunAgain(t *testing.T) {
	const fits = 20 + 8 + 20 + 10*52 + 8 // IP, UDP, the header, the blocks and an augment
	b := newBench()
	b.request(9)
	b.message.Blocks[0].Augments = []wire.Augment{wire.ReturnedBlocks(20)}
	b.links["up"].MTU = fits
	b.mustSend(t, 1)

	b.links["up"].MTU--
	all := b.mustSend(t, 2)
	if back := all[0]; back.Type != wire.Reply || len(back.Blocks) != 9 || back.last().Code != wire.NoSpace || back.Returned() != 20 {
		t.Errorf("it returns %+v", back)
	}
	if on := all[1]; on.Type != wire.Request || len(on.Blocks) != 1 || on.Returned() != 29 || on.Header != b.message.Header {
		t.Errorf("it sends on %+v", on)
	}
}

func TestARepeatedQueryIsIgnoredForAWhileButNoRequest(t *testing.T) {
	b := newBench()
	b.mustSend(t, 1)
	b.now = b.now.Add(9 * time.Second)
	if _, err := b.send(); !errors.Is(err, mtrace.DropDuplicate) {
		t.Errorf("got %v", err)
	}
	b.now = b.now.Add(time.Second)
	b.mustSend(t, 1)
	b.request(1)
	b.mustSend(t, 1)
	b.mustSend(t, 1)
}

func TestTheRateIsLimitedAndShared(t *testing.T) {
	b := newBench()
	flood := func(from netip.Addr) (answered int) {
		b.queryFrom(from, "lan")
		for range 500 {
			b.message.QueryID++
			all, _ := b.send()
			answered += len(all)
		}
		return answered
	}
	flood(distant) // which is refused, and so takes no share
	first, second := flood(host), flood(host.Next())
	total := first + second
	for n := range byte(100) {
		total += flood(netip.AddrFrom4([4]byte{10, 0, 3, 100 + n}))
	}
	b.now = b.now.Add(time.Second)
	if later := flood(host); first != 25 || second != 13 || total != 50 || later != 25 {
		t.Errorf("it answers %d and %d of %d in all, and then %d", first, second, total, later)
	}
}

func TestAGatewayRelaysOnlyTheRepliesThatItAwaits(t *testing.T) {
	b := newBench()
	b.config.Gateway = true
	asked := b.message.Header
	all := b.mustSend(t, 2)
	back, on := all[0], all[1]
	if back.last().Code != wire.ReachedGW || on.Type != wire.Query || on.Client != netip.MustParseAddrPort("10.0.2.1:33435") || on.Hops != 254 {
		t.Fatalf("it sends %+v", all)
	}

	b.queryFrom(host.Next(), "lan")
	if got := b.mustSend(t, 1)[0]; got.last().Code != wire.FatalError {
		t.Errorf("another client with the same Query ID gets %+v", got)
	}

	b.message = wire.Message{Type: wire.Reply, Header: on.Header, Blocks: []wire.Block{{Packets: 7}}}
	if _, err := b.send(); !errors.Is(err, mtrace.DropForged) {
		t.Errorf("a Reply from below: %v", err)
	}
	b.arrival = mtrace.Arrival{Interface: "up", From: distant, To: on.Client.Addr()}
	if got := b.mustSend(t, 1)[0]; got.Header != asked || got.To != asked.Client || got.last().Packets != 7 {
		t.Errorf("it relays %+v", got)
	}
	b.now = b.now.Add(10 * time.Second)
	if _, err := b.send(); !errors.Is(err, mtrace.DropUnsupported) {
		t.Errorf("a late Reply: %v", err)
	}
}

// FuzzReceive checks that a host can have Replies sent to itself alone, and that a message grows by little more than a block.
func FuzzReceive(f *testing.F) {
	b := newBench()
	f.Add(wire.Encode(b.message), false, false)
	b.request(28)
	f.Add(wire.Encode(b.message), true, true)
	f.Fuzz(func(t *testing.T, payload []byte, fromNeighbor, gateway bool) {
		b := newBench()
		b.config.Gateway = gateway
		if fromNeighbor {
			b.request(0)
		}
		b.arrival.Payload = payload
		packets, _ := b.responder.Receive(0, b.config, b.arrival)
		for _, p := range packets {
			_, err := wire.Decode(inet.IPv4, p.Payload)
			aimed := !fromNeighbor && !slices.Contains([]netip.Addr{host, upstream}, p.To.Addr())
			if err != nil || aimed || len(packets) > 3 || len(p.Payload) > len(payload)+60 {
				t.Errorf("it sends %+v, %v", p, err)
			}
		}
	})
}

func BenchmarkRequest(b *testing.B) {
	bench := newBench()
	bench.request(8)
	bench.arrival.Payload = wire.Encode(bench.message)
	for b.Loop() {
		bench.now = bench.now.Add(time.Second)
		if _, err := bench.responder.Receive(bench.now, bench.config, bench.arrival); err != nil {
			b.Fatal(err)
		}
	}
}
