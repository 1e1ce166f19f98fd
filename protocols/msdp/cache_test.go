package msdp_test

import (
	"bytes"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

func packetOf(ch inet.Channel, size int) []byte {
	return inet.Datagram{Src: ch.Source, Dst: ch.Group, Protocol: inet.UDP, TTL: 9, Payload: make([]byte, size-20)}.Marshal()
}

// RFC 3618 §4 and §5.3.
func TestOnlyANewEntryIsPassedOnAtOnce(t *testing.T) {
	x := established(t, a, b)
	x.announce(a, a, channel(0))
	x.wantTold(b)
	x.run(10 * time.Second)
	x.announce(a, a, channel(0))
	x.wantTold()
	wantEqual(t, "what PIM is told", len(x.sources), 2)

	x.Disconnected(x.now, a, errRefused) // an entry outlasts its session
	x.run(209 * time.Second)
	wantEqual(t, "advertisements", len(x.take(b)), 3)
	wantEqual(t, "entries", x.peers[a].Entries, 1)
	x.run(time.Second)
	wantEqual(t, "entries", len(x.cache)+x.peers[a].Entries, 0)
	x.run(time.Hour)
	x.wantTold()
	wantEqual(t, "what PIM is told", len(x.sources), 2)
}

// §5.1 and §5.2.
func TestAdvertisementsAreSpreadOverThePeriod(t *testing.T) {
	const count = 60 * wire.MaxEntries
	x := established(t, a)
	for _, ch := range channels(0, count) {
		x.Originate(x.now, ch, self, nil)
	}
	x.settle()
	wantEqual(t, "messages at first", len(x.remotes[a].messages), 60)
	x.take(a)

	x.run(2 * time.Minute)
	perSecond := map[engine.Instant]int{}
	times := map[inet.Channel][]engine.Instant{}
	for _, m := range x.remotes[a].messages {
		perSecond[m.at] += len(m.Channels)
		for _, ch := range m.Channels {
			times[ch] = append(times[ch], m.at)
		}
	}
	wantEqual(t, "the busiest second", slices.Max(slices.Collect(maps.Values(perSecond))), wire.MaxEntries)
	wantEqual(t, "channels", len(times), count)
	for ch, at := range times {
		if len(at) != 2 || at[1].Sub(at[0]) != time.Minute {
			t.Fatalf("%v was sent at %v", ch, at)
		}
	}
}

func TestANewSessionGetsTheWholeCache(t *testing.T) {
	x := newBench(t, a, b)
	x.connect(a)
	x.announce(a, a, channels(0, 2000)...)
	x.originate(channel(2000), nil)
	x.connect(b)
	if got := x.take(b); !slices.Equal(got, channels(0, 2001)) {
		t.Errorf("got %d channels", len(got))
	}
}

func TestASlowPeerCostsItsWindowAndDelaysNobody(t *testing.T) {
	const count = 30_000
	x := established(t, a, b, c)
	slow := x.remotes[b]
	slow.stuck = true
	x.announce(a, a, channels(0, count)...)
	wantEqual(t, "what the other has", len(x.take(c)), count)
	x.run(70 * time.Second)
	if slow.unread > 80<<10 {
		t.Errorf("%d octets wait", slow.unread)
	}

	slow.stuck = false
	x.Written(x.now, b, slow.unread)
	x.settle()
	told := x.take(b)
	slices.SortFunc(told, inet.Channel.Compare)
	wantEqual(t, "what it has in the end", len(slices.Compact(told)), count)
}

func TestAPeerThatOnlyTalksIsReset(t *testing.T) {
	x := established(t, low)
	x.remotes[low].stuck = true
	x.originate(channel(0), nil)
	x.run(74 * time.Second)
	x.wantState(low, msdp.Established, "")
	x.run(time.Second)
	x.wantState(low, msdp.Listen, "read nothing")
}

func TestEachPeerHasItsOwnLimit(t *testing.T) {
	x := established(t, a, b)
	x.edit(a, func(p *msdp.PeerConfig) { p.MaxEntries = 10 })
	x.announce(a, a, channels(0, 25)...)
	x.announce(b, b, channels(100, 25)...)
	wantEqual(t, "entries", len(x.cache), 35)
	wantEqual(t, "passed on", len(x.take(b)), 10)

	x.edit(a, func(p *msdp.PeerConfig) { p.MaxEntries = 5 })
	x.run(200 * time.Second)
	x.announce(a, a, channels(0, 10)...) // what it has is still refreshed
	x.run(200 * time.Second)
	wantEqual(t, "entries", len(x.cache), 10)
	wantEqual(t, "drops", x.peers[a].Drops, msdp.Drops{Limit: 15})
}

func TestFiltersInAndOut(t *testing.T) {
	ch := channel(1)
	for name, filter := range map[string]msdp.Filter{
		"groups":         {Groups: forwarding.Selection{Prefixes: prefixes("239.9.0.0/16")}},
		"sources":        {Sources: forwarding.Selection{Prefixes: prefixes("10.0.0.0/8")}},
		"RPs":            {RPs: prefixes("10.0.0.0/8")},
		"denied groups":  {Groups: forwarding.Selection{Prefixes: prefixes("239.0.0.0/8"), Except: prefixes("239.0.0.1/32")}},
		"denied sources": {Sources: forwarding.Selection{Except: prefixes("198.51.100.0/24")}},
	} {
		t.Run(name, func(t *testing.T) {
			x := established(t, a, b, c)
			x.edit(b, func(p *msdp.PeerConfig) { p.Out = filter })
			x.announce(a, a, ch)
			x.wantTold(c)
			x.edit(b, func(p *msdp.PeerConfig) { p.Out = msdp.Filter{} })
			x.wantTold(b)

			x.sources = nil
			x.edit(a, func(p *msdp.PeerConfig) { p.In = filter })
			x.announce(a, a, ch)
			if want := []msdp.Source{{Channel: ch, Peer: a, Refused: true}}; !reflect.DeepEqual(x.sources, want) || len(x.cache) > 0 {
				t.Errorf("PIM was told %+v, and the cache is %v", x.sources, x.cache)
			}
			wantEqual(t, "drops", x.peers[a].Drops, msdp.Drops{Filtered: 1})
		})
	}
}

// §7.
func TestEntriesDoNotCrossABoundary(t *testing.T) {
	x := established(t, a, b, c)
	x.kernel.paths[b] = via(low)
	x.config.Boundaries = map[string]forwarding.Boundary{"up": {Rules: []forwarding.BoundaryRule{
		{Groups: forwarding.Selection{Prefixes: prefixes("239.0.0.0/32")}, Direction: forwarding.Outbound},
		{Groups: forwarding.Selection{Prefixes: prefixes("239.0.0.1/32")}, Direction: forwarding.Inbound},
	}}}
	x.apply()
	x.announce(a, a, channel(0))
	x.wantTold(c)
	x.announce(b, b, channel(1))
	x.wantTold()
	x.announce(a, a, channel(1))
	x.wantTold(b, c)
}

func TestEntriesThatNoRPCouldHaveAreDropped(t *testing.T) {
	x := established(t, a)
	good := channel(0)
	x.announce(a, a,
		inet.Channel{Source: good.Source, Group: netip.MustParseAddr("224.0.0.5")},
		inet.Channel{Source: good.Source, Group: good.Source},
		inet.Channel{Source: good.Group, Group: good.Group},
		inet.AnySource(good.Group),
		inet.Channel{Source: good.Source, Group: netip.MustParseAddr("232.1.1.1")},
		good)
	x.announce(a, good.Group, channel(1))
	wantEqual(t, "entries", len(x.cache), 1)
	wantEqual(t, "drops", x.peers[a].Drops, msdp.Drops{BadAddress: 5, Filtered: 1})
}

func TestAnotherPeerTakesAnEntryOnlyWhenItIsOverdue(t *testing.T) {
	x := established(t, a, b)
	x.announce(a, a, channel(0))
	x.run(70 * time.Second)
	x.announce(b, b, channel(0))
	wantEqual(t, "its peer", x.cache[channel(0)].Peer, a)
	x.run(60 * time.Second)
	x.announce(b, b, channel(0))
	wantEqual(t, "its peer", x.cache[channel(0)].Peer, b)
	wantEqual(t, "the first's entries", x.peers[a].Entries, 0)

	x.Disconnected(x.now, b, errRefused)
	x.announce(a, a, channel(0))
	wantEqual(t, "its peer", x.cache[channel(0)].Peer, a)
}

func TestASourceMayBeBothOursAndAPeers(t *testing.T) {
	x := established(t, a, b)
	x.announce(a, a, channel(0))
	x.wantTold(b)
	x.originate(channel(0), nil)
	x.wantTold(a, b)
	wantEqual(t, "the entry", *x.cache[channel(0)], msdp.EntryState{RP: self, Rule: msdp.Originated})

	x.config.Originator = low
	x.apply()
	wantEqual(t, "the RP that is sent", x.remotes[a].messages[0].RP, low)
	x.StopOriginating(x.now, channel(0))
	x.settle()
	wantEqual(t, "its peer", x.cache[channel(0)].Peer, a)
}

// §8.
func TestTheFirstPacketGoesInside(t *testing.T) {
	x := established(t, a, b)
	wantTrailer := func(to netip.Addr, want []byte) {
		t.Helper()
		if got := x.remotes[to].messages; len(got) != 1 || !bytes.Equal(got[0].Trailer, want) {
			t.Errorf("got %d messages, or the wrong packet", len(got))
		}
		x.take(a)
		x.take(b)
	}
	largest := packetOf(channel(0), wire.MaxPacket)
	x.Originate(x.now, channel(0), self, nil)
	x.originate(channel(0), largest)
	wantTrailer(a, largest)
	x.originate(channel(1), packetOf(channel(1), wire.MaxPacket+1))
	wantTrailer(a, nil)

	m := wire.SourceActive{RP: a, Channels: channels(2, 1), Trailer: packetOf(channel(2), 100)}
	x.receive(a, m)
	wantTrailer(b, m.Trailer)
	x.receive(a, m)
	x.wantTold()
	if len(x.sources) != 2 || !bytes.Equal(x.sources[0].Packet, m.Trailer) {
		t.Errorf("PIM was told %+v", x.sources)
	}

	x.config.FirstPacket = false
	x.apply()
	x.originate(channel(3), packetOf(channel(3), 100))
	wantTrailer(a, nil)
}

func TestRecallGivesOneGroupsSources(t *testing.T) {
	x := established(t, a)
	var want []msdp.Source
	for ch := channel(1); len(want) < 1000; ch.Source = ch.Source.Next() {
		x.announce(a, a, ch)
		want = append(want, msdp.Source{Channel: ch, Peer: a})
	}
	x.announce(a, a, channel(0), channel(2))
	x.originate(inet.Channel{Source: self, Group: channel(1).Group}, nil)
	x.sources = nil
	x.Recall(x.now, channel(1).Group)
	x.settle()
	if !reflect.DeepEqual(x.sources, want) {
		t.Errorf("got %d sources", len(x.sources))
	}
}

func TestRestoreKeepsWhatTheSettingsStillAllow(t *testing.T) {
	old := established(t, a, b)
	old.announce(a, a, channels(0, 3)...)
	old.announce(b, b, channel(3))
	old.originate(channel(4), nil)
	if got := maps.Collect(old.Entries()); !maps.Equal(got, old.cache) {
		t.Errorf("got %v, and not what was put out", got)
	}

	x := newBench(t, a, c)
	x.edit(a, func(p *msdp.PeerConfig) { p.In.Groups.Except = prefixes("239.0.0.2/32") })
	x.Restore(x.now, old.Entries())
	x.connect(c)
	if got := x.take(c); !slices.Equal(got, channels(0, 2)) || *x.cache[channel(0)] != *old.cache[channel(0)] {
		t.Errorf("got %v", got)
	}
	x.run(210 * time.Second)
	wantEqual(t, "entries", len(x.cache), 0)
}

// Whatever a peer sends, the counts agree with the cache, and all of it expires.
func FuzzReceive(f *testing.F) {
	f.Add(wire.SourceActive{RP: a, Channels: channels(0, 9), Trailer: packetOf(channel(8), 30)}.Append(wire.KeepAlive{}.Append(nil)), uint8(7))
	f.Fuzz(func(t *testing.T, stream []byte, part uint8) {
		x := established(t, a, b)
		x.edit(a, func(p *msdp.PeerConfig) { p.MaxEntries, p.StaticRPF = 8, prefixes("0.0.0.0/0") })
		for data := range slices.Chunk(stream, int(part)+1) {
			x.Receive(x.now, a, data)
		}
		x.settle()
		if got := x.peers[a].Entries; got != len(x.cache) || got > 8 {
			t.Fatalf("it has %d of %d entries", got, len(x.cache))
		}
		x.remotes[a].silent = true // KeepAlives might complete a message that has begun
		x.run(210 * time.Second)
		wantEqual(t, "entries", len(x.cache), 0)
	})
}
