package mtrace_test

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/mtrace"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// A script is a network whose answers a test decides.
type script struct {
	answer func(query wire.Message, now time.Time) []wire.Message
	now    time.Time
	asked  []uint8 // the hops of each Query
	inbox  [][]byte
}

func (s *script) Addr() netip.AddrPort { return netip.MustParseAddrPort("10.0.0.2:50000") }
func (s *script) Now() time.Time       { return s.now }

func (s *script) Send(payload []byte) error {
	query, err := wire.Decode(inet.IPv4, payload)
	s.asked = append(s.asked, query.Hops)
	for _, m := range s.answer(query, s.now) {
		s.inbox = append(s.inbox, wire.Encode(m))
	}
	return err
}

func (s *script) Receive(deadline time.Time) (from netip.Addr, payload []byte, err error) {
	if len(s.inbox) == 0 {
		s.now = deadline
		return from, nil, mtrace.ErrTimeout
	}
	payload, s.inbox = s.inbox[0], s.inbox[1:]
	return from, payload, nil
}

func run(t *testing.T, answer func(wire.Message, time.Time) []wire.Message) (*mtrace.Result, []uint8) {
	t.Helper()
	s := &script{answer: answer, now: time.Unix(1e9, 0)}
	channel := inet.Channel{Source: netip.MustParseAddr("10.0.9.2"), Group: netip.MustParseAddr("232.1.1.1")}
	result, err := mtrace.Run(s, mtrace.Query{Channel: channel, MaxHops: 255, Timeout: time.Second, Interval: time.Second})
	if err != nil {
		t.Fatal(err)
	}
	return result, s.asked
}

// chain returns the blocks of a path to the source, with no counts.
func chain(hops int, now time.Time) (blocks []wire.Block) {
	for n := range byte(hops) {
		blocks = append(blocks, wire.Block{
			Arrival: wire.TimestampOf(now), Packets: wire.NoCount, Multicast: wire.PIMSparse,
			Outgoing: netip.AddrFrom4([4]byte{10, 0, n, 1}), Incoming: netip.AddrFrom4([4]byte{10, 0, n + 1, 2}), Upstream: netip.AddrFrom4([4]byte{10, 0, n + 1, 1}),
		})
	}
	blocks[hops-1].Upstream = netip.Addr{}
	return blocks
}

func reply(query wire.Message, blocks []wire.Block) wire.Message {
	return wire.Message{Type: wire.Reply, Header: query.Header, Blocks: blocks[:min(len(blocks), int(query.Hops))]}
}

func TestRepliesAreJoinedInAnyOrderAndStrangersIgnored(t *testing.T) {
	result, asked := run(t, func(query wire.Message, now time.Time) []wire.Message {
		b := chain(6, now)
		b[1].Code, b[2].Code, b[4].Code = wire.NoSpace, wire.ReachedGW, wire.NoSpace
		b[2].Augments = []wire.Augment{wire.ReturnedBlocks(2)}
		b[5].Augments = []wire.Augment{wire.ReturnedBlocks(2)}
		otherID, otherGroup := reply(query, chain(1, now)), reply(query, chain(1, now))
		otherID.QueryID++
		otherGroup.Group = query.Group.Next()
		return []wire.Message{otherID, otherGroup, reply(query, b[2:3]), reply(query, b[:2]), reply(query, b[:2]), reply(query, b[5:]), reply(query, b[3:5])}
	})
	if result.Outcome != mtrace.ReachedSource || len(result.Hops) != 6 || len(asked) != 1 {
		t.Fatalf("after %v: %+v", asked, result)
	}
	for n, hop := range result.Hops {
		if int(hop.Router.As4()[2]) != n {
			t.Errorf("hop %d is %v", n+1, hop.Router)
		}
	}
}

func TestTheSearchPassesOneSilenceAndStopsAtTwo(t *testing.T) {
	for _, c := range []struct {
		silent, asked []uint8
		hops          int
		outcome       mtrace.Outcome
	}{
		{[]uint8{255, 2}, []uint8{255, 1, 2, 3, 4}, 4, mtrace.ReachedSource},
		{[]uint8{255, 3, 4}, []uint8{255, 1, 2, 3, 4}, 2, mtrace.Silent},
		{[]uint8{255, 1, 2}, []uint8{255, 1, 2}, 0, mtrace.Silent},
	} {
		result, asked := run(t, func(query wire.Message, now time.Time) []wire.Message {
			if slices.Contains(c.silent, query.Hops) {
				return nil
			}
			return []wire.Message{reply(query, chain(4, now))}
		})
		if result.Outcome != c.outcome || len(result.Hops) != c.hops || !slices.Equal(asked, c.asked) {
			t.Errorf("with %v silent it asks %v: %+v", c.silent, asked, result)
		}
	}
}

func TestLossIsToldOnlyWhereTheCountsProveIt(t *testing.T) {
	for name, c := range map[string]struct {
		second  func(last, first *wire.Block) // changes the second trace, in which each has counted 1000 more
		finding string
	}{
		"no loss":               {func(_, _ *wire.Block) {}, ""},
		"a packet on its way":   {func(last, _ *wire.Block) { last.Packets -= 2 }, ""},
		"a router that is slow": {func(_, first *wire.Block) { first.Packets += 100; first.Arrival += 1 << 16 / 10 }, ""},
		"a restart":             {func(last, _ *wire.Block) { last.Packets = 5 }, ""},
		"a Prune above":         {func(last, first *wire.Block) { last.Packets -= 500; first.Code = wire.PruneReceived }, ""},
		"loss":                  {func(last, _ *wire.Block) { last.Packets -= 50 }, "50 of 1000 packets were lost between hop 2 (10.0.1.1) and hop 1 (10.0.0.1)."},
		"a new path":            {func(_, first *wire.Block) { first.Incoming = first.Incoming.Next() }, "The path changed between two traces, so there are no rates."},
	} {
		result, _ := run(t, func(query wire.Message, now time.Time) []wire.Message {
			b := chain(2, now)
			b[0].Packets, b[1].Packets = 7000, 9000
			if query.QueryID > 0 {
				b[0].Packets, b[1].Packets = 8000, 10000
				c.second(&b[0], &b[1])
			}
			return []wire.Message{reply(query, b)}
		})
		if got := strings.Join(result.Findings, " "); got != c.finding {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestTheNeededTTLAllowsForThresholds(t *testing.T) {
	result, _ := run(t, func(query wire.Message, now time.Time) []wire.Message {
		b := chain(3, now)
		b[1].Threshold = 16 // at the second router from the source
		return []wire.Message{reply(query, b)}
	})
	if result.NeededTTL != 18 {
		t.Errorf("got %d", result.NeededTTL)
	}
}

// FuzzRun has a router answer every Query with the same blocks.
func FuzzRun(f *testing.F) {
	header := wire.Header{Source: netip.MustParseAddr("10.0.9.2"), Group: wire.Any(inet.IPv4), Client: new(script).Addr(), Hops: 9}
	f.Add(wire.Encode(reply(wire.Message{Header: header}, chain(2, time.Unix(1, 0)))))
	f.Fuzz(func(t *testing.T, payload []byte) {
		m, _ := wire.Decode(inet.IPv4, payload)
		result, asked := run(t, func(query wire.Message, _ time.Time) []wire.Message {
			for n := range m.Blocks {
				m.Blocks[n].Arrival += wire.Timestamp(m.Blocks[n].Output)
				m.Blocks[n].Packets += m.Blocks[n].Input
			}
			return []wire.Message{{Type: wire.Reply, Header: query.Header, Blocks: m.Blocks}}
		})
		for _, hop := range result.Hops {
			hop.Cells()
		}
		if _, err := json.Marshal(result); err != nil || result.Summary == "" || len(asked) > 257 {
			t.Errorf("after %d Queries: %+v, %v", len(asked), result, err)
		}
	})
}
