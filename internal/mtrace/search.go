// Package mtrace is the client of Mtrace2 (RFC 8487 §5), behind `coppice mtrace`.
//
// search.go finds the path, result.go makes sense of it, and print.go makes a table of it. They reach the
// routers through a [Network], which is a socket of package udp or the simulator.
package mtrace

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// A Network carries a client's datagrams, and keeps its time.
type Network interface {
	// Addr is where Replies are to go.
	Addr() netip.AddrPort
	// Send sends a Query to the last-hop router.
	Send(payload []byte) error
	// Receive returns the next datagram, or [ErrTimeout] at the deadline.
	Receive(deadline time.Time) (from netip.Addr, payload []byte, err error)
	Now() time.Time
}

// ErrTimeout is a [Network]'s answer when nothing has come.
var ErrTimeout = errors.New("no Reply")

// A Query says what to trace.
type Query struct {
	// Either of the channel's addresses may be unspecified.
	Channel inet.Channel
	MaxHops uint8
	// Timeout is the [Mtrace Reply Timeout] (§5.8.4).
	Timeout time.Duration
	// Interval is the time between two traces, for rates and loss. With zero there is only one.
	Interval time.Duration
	// FirstID is the first Query ID. It should be random, so that Replies are hard to forge (§9.7.4).
	FirstID uint16
	// Searching, if set, is called when the search hop by hop begins.
	Searching func()
}

// spacing keeps a search within the routers' rate limits.
const spacing = 50 * time.Millisecond

// A path is the outcome of one Query.
type path struct {
	blocks []wire.Block
	// whole says that no Reply is missing.
	whole     bool
	answerer  netip.Addr // the sender of the latest Reply
	roundTrip time.Duration
}

type tracer struct {
	network Network
	query   Query
	nextID  uint16
}

// Run traces a channel. A path that breaks off is a result, and no error.
func Run(network Network, q Query) (*Result, error) {
	t := tracer{network: network, query: q, nextID: q.FirstID}
	first, err := t.ask(q.MaxHops)
	if err == nil && !first.whole {
		first, err = t.search(first)
	}
	if err != nil {
		return nil, err
	}
	result := newResult(q, network.Addr().Addr(), first)
	counted := slices.ContainsFunc(result.Hops, func(h Hop) bool { return h.Packets != nil })
	if q.Interval == 0 || !counted {
		return result, nil
	}
	second, err := t.askAfter(q.Interval, uint8(len(first.blocks)))
	if err != nil {
		return nil, err
	}
	result.measure(first, second)
	return result, nil
}

// search asks for one hop more each time (§5.2, §5.6), and returns the longest path. It tries
// once past a silence, since that may be a lost packet, or a router with no route to us.
func (t *tracer) search(best path) (path, error) {
	if t.query.Searching != nil {
		t.query.Searching()
	}
	const maxSilences = 2
	silences := 0
	for hops := len(best.blocks) + 1; hops <= int(t.query.MaxHops) && silences < maxSilences; hops++ {
		next, err := t.askAfter(spacing, uint8(hops))
		if err != nil {
			return path{}, err
		}
		if !next.whole {
			silences++
			continue
		}
		silences = 0
		best = next
		if len(next.blocks) < hops || ends(next.blocks[hops-1]) {
			break
		}
	}
	return best, nil
}

// ends reports whether a path can go no further than a block (§5.8).
func ends(b wire.Block) bool { return b.Code.Ends() || !b.Upstream.IsValid() }

// askAfter first lets some time pass, and ignores the late Replies that come meanwhile.
func (t *tracer) askAfter(delay time.Duration, hops uint8) (path, error) {
	deadline := t.network.Now().Add(delay)
	for {
		_, _, err := t.network.Receive(deadline)
		if errors.Is(err, ErrTimeout) {
			return t.ask(hops)
		}
		if err != nil {
			return path{}, err
		}
	}
}

// ask sends one Query, and waits for all its Replies.
func (t *tracer) ask(hops uint8) (path, error) {
	header := t.nextHeader(hops)
	sent := t.network.Now()
	if err := t.network.Send(wire.Encode(wire.Message{Type: wire.Query, Header: header})); err != nil {
		return path{}, err
	}
	var p path
	var replies []wire.Message
	for !p.whole {
		from, payload, err := t.network.Receive(sent.Add(t.query.Timeout))
		if errors.Is(err, ErrTimeout) {
			break
		}
		if err != nil {
			return path{}, err
		}
		m, err := wire.Decode(header.Family(), payload)
		ours := err == nil && m.Type == wire.Reply && m.QueryID == header.QueryID && m.Channel() == header.Channel()
		repeated := slices.ContainsFunc(replies, func(other wire.Message) bool { return reflect.DeepEqual(m, other) })
		if !ours || repeated || len(m.Blocks) == 0 || len(replies) >= int(hops) {
			continue
		}
		replies = append(replies, m)
		p = path{answerer: from, roundTrip: t.network.Now().Sub(sent)}
		p.blocks, p.whole = collate(replies, int(hops))
	}
	return p, nil
}

func (t *tracer) nextHeader(hops uint8) wire.Header {
	h := wire.Header{Hops: hops, Group: t.query.Channel.Group, Source: t.query.Channel.Source, Client: t.network.Addr(), QueryID: t.nextID}
	t.nextID++
	if h.Group.IsUnspecified() {
		h.Group = wire.Any(h.Family())
	}
	if h.Source.IsUnspecified() {
		h.Source = wire.Any(h.Family())
	}
	return h
}

// collate joins the Replies of one Query (§5.9), as far as none is missing. Different routers
// send them, so they may come in any order. Each says how many blocks went before it, though
// that count starts again beyond a gateway.
func collate(replies []wire.Message, hops int) (blocks []wire.Block, whole bool) {
	replies = slices.Clone(replies)
	sinceGateway := 0
	for len(blocks) < hops {
		at := slices.IndexFunc(replies, func(m wire.Message) bool { return m.Returned() == sinceGateway })
		if at < 0 {
			return blocks, false
		}
		blocks = append(blocks, replies[at].Blocks...)
		sinceGateway = replies[at].Traced()
		replies = slices.Delete(replies, at, at+1)
		switch blocks[len(blocks)-1].Code {
		case wire.NoSpace:
		case wire.ReachedGW:
			sinceGateway = 0
		default:
			return blocks[:min(len(blocks), hops)], true
		}
	}
	return blocks[:hops], true
}
