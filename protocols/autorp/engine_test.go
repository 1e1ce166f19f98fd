package autorp_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

const hold = 181 * time.Second

var (
	listener = autorp.Config{Listen: true}
	agent    = autorp.Config{Agent: autorp.Agent{Origin: origin}}
)

func candidate(ranges string) autorp.Config {
	return autorp.Config{Candidate: autorp.Candidate{Origin: origin, Ranges: parseRanges(ranges)}}
}

func TestWithNoRoleNothingIsLearntOrSent(t *testing.T) {
	r := newRouter(t, autorp.Config{})
	r.hearMapping("192.0.2.9", hold, "192.0.2.1 239.0.0.0/8")
	r.run(time.Hour)
	if len(r.packets)+len(r.entries) > 0 || r.global != (autorp.GlobalState{}) {
		t.Errorf("it has %v, %v and %+v", r.packets, r.entries, r.global)
	}
}

func TestMappingsLastForTheirHoldTime(t *testing.T) {
	r := newRouter(t, listener)
	r.hearMapping("192.0.2.9", 10*time.Second, "192.0.2.1 239.0.0.0/8 !239.1.0.0/16")
	r.hearMapping("192.0.2.9", 10*time.Second, "192.0.2.2 238.0.0.0/8")
	r.run(9 * time.Second)
	r.hearMapping("192.0.2.9", 0, "192.0.2.2 238.0.0.0/8")
	r.wantMappings("192.0.2.1 239.0.0.0/8", "192.0.2.1 !239.1.0.0/16", "192.0.2.2 238.0.0.0/8")
	r.run(time.Second)
	r.wantMappings("192.0.2.2 238.0.0.0/8")
	r.run(100 * time.Hour)
	r.wantMappings("192.0.2.2 238.0.0.0/8")
	r.configure(autorp.Config{})
	r.wantMappings()
}

func TestAnAgentReplacesOnlyItsOwnMapping(t *testing.T) {
	r := newRouter(t, listener)
	r.hearMapping("192.0.2.8", hold, "192.0.2.1 239.0.0.0/8")
	r.hearMapping("192.0.2.9", hold, "192.0.2.1 239.0.0.0/8")
	r.wantMappings("192.0.2.1 239.0.0.0/8")
	r.hearMapping("192.0.2.9", hold, "192.0.2.2 239.0.0.0/8")
	r.wantMappings("192.0.2.1 239.0.0.0/8", "192.0.2.2 239.0.0.0/8")
	r.hearMapping("192.0.2.8", hold, "192.0.2.2 239.0.0.0/8")
	r.wantMappings("192.0.2.2 239.0.0.0/8")
}

func TestFilterOfAgents(t *testing.T) {
	r := newRouter(t, listener)
	r.hearMapping("192.0.2.8", hold, "192.0.2.1 239.0.0.0/8")
	r.hearMapping("192.0.2.9", hold, "192.0.2.2 238.0.0.0/8")
	r.configure(autorp.Config{Listen: true, Agents: inet.AllowList{prefix("192.0.2.9/32")}})
	r.wantMappings("192.0.2.2 238.0.0.0/8")
	r.packets = nil
	r.hearMapping("192.0.2.8", hold, "192.0.2.3 239.0.0.0/8")
	r.wantMappings("192.0.2.2 238.0.0.0/8")
	r.wantSent(wire.Mapping, "abcd")
	r.wantDrops(inet.DropFiltered, 1)
}

func TestUselessRangesAreCountedAndTheRestKept(t *testing.T) {
	r := newRouter(t, listener)
	m := message(wire.Mapping, hold, "192.0.2.1 237.0.0.0/8", "192.0.2.2 10.0.0.0/8 224.0.0.0/3 239.0.0.0/8", "127.0.0.1 238.0.0.0/8")
	m.RPs[0].Version = wire.PIMv1
	r.hear("a", wire.Encode(addr("192.0.2.9"), 9, m))
	r.wantMappings("192.0.2.2 239.0.0.0/8")
	r.wantDrops(inet.DropBadAddress, 1)
	r.wantDrops(inet.DropUnsupported, 1)
}

func TestCachesAreBounded(t *testing.T) {
	config := candidate("238.0.0.0/8")
	config.Agent = agent.Agent
	r := newRouter(t, config)
	for n := range 11 {
		r.hearAnnouncement(0, "192.0.2.1"+manyRanges(200*n, 200))
		r.hearMapping("192.0.2.9", 0, "192.0.2.1"+manyRanges(200*n, 200))
	}
	if len(r.entries) != 1024+2048 {
		t.Errorf("there are %d entries", len(r.entries))
	}
	r.wantDrops(inet.DropLimit, 6+1)
	r.run(time.Second)
	if !slices.Contains(r.told, autorp.Mapping{RP: self, Range: wire.Range{Groups: prefix("238.0.0.0/8")}}) {
		t.Error("our own candidacy was crowded out")
	}
	for _, p := range r.packets {
		if len(p.Marshal()) > 1500 {
			t.Fatalf("a message has %d octets", len(p.Marshal()))
		}
	}
}

func TestAStormOfMappingsReachesPIMInFewSteps(t *testing.T) {
	r := newRouter(t, listener)
	for n := range 100 {
		r.hearMapping("192.0.2.9", hold, "192.0.2.1"+manyRanges(n, 1))
	}
	early := len(r.told)
	r.run(time.Second)
	if early != 20 || len(r.told) != 100 {
		t.Errorf("PIM had %d mappings at once, and %d after a second", early, len(r.told))
	}
}

func TestCandidateRepeatsItselfAtGrowingGaps(t *testing.T) {
	r := newRouter(t, candidate("239.0.0.0/8 !239.1.0.0/16"))
	r.run(200 * time.Second)
	r.SetNeighbors(r.now, "a", 2)
	r.run(2 * time.Second)
	var seconds []float64
	for _, at := range slices.Compact(r.times) {
		seconds = append(seconds, at.Sub(0).Seconds())
	}
	if got := fmt.Sprint(seconds); got != "[0 1 3 7 15 31 63 123 183 200 201]" {
		t.Errorf("it sent at %s", got)
	}
	if r.global.Sent.Announcements != 33 {
		t.Errorf("it counted %+v", r.global.Sent)
	}
	r.wantSent(wire.Announcement, "ad", "a ttl 16 hold 181, 192.0.2.100 239.0.0.0/8 !239.1.0.0/16")
}

func TestCandidateWithdraws(t *testing.T) {
	r := newRouter(t, candidate("238.0.0.0/8 239.0.0.0/8"))
	r.run(time.Minute)
	r.packets = nil
	r.configure(candidate("239.0.0.0/8"))
	r.run(2 * time.Second)
	r.wantSent(wire.Announcement, "a", "a ttl 16 hold 1, 192.0.2.100 238.0.0.0/8", "a ttl 16 hold 181, 192.0.2.100 239.0.0.0/8")
	r.SetAddresses(r.now, nil)
	r.flush()
	r.run(time.Hour)
	r.wantSent(wire.Announcement, "a", "a ttl 16 hold 1, 192.0.2.100 239.0.0.0/8")
	if r.global.IsCandidate || r.Deadline() != engine.Never {
		t.Errorf("it is still a candidate")
	}
}

func TestAgentElects(t *testing.T) {
	r := newRouter(t, agent)
	r.hearAnnouncement(hold, "192.0.2.1 224.0.0.0/4 239.1.0.0/16 !239.2.0.0/16")
	r.hearAnnouncement(10*time.Second, "192.0.2.2 224.0.0.0/4 239.0.0.0/8 239.2.0.0/16")
	r.run(9 * time.Second)
	r.wantSent(wire.Mapping, "b", "b ttl 16 hold 181, 192.0.2.1 239.1.0.0/16 !239.2.0.0/16, 192.0.2.2 224.0.0.0/4 239.0.0.0/8")
	r.run(time.Second)
	r.wantSent(wire.Mapping, "b", "b ttl 16 hold 1, 192.0.2.2 239.0.0.0/8", "b ttl 16 hold 181, 192.0.2.1 224.0.0.0/4 239.1.0.0/16 !239.2.0.0/16")
	r.run(time.Second)
	r.wantMappings("192.0.2.1 224.0.0.0/4", "192.0.2.1 239.1.0.0/16", "192.0.2.1 !239.2.0.0/16")
	r.run(time.Hour)
	r.wantMappings()
}

func TestAgentSendsOnceASecondAtMost(t *testing.T) {
	r := newRouter(t, agent)
	for n := range 100 {
		r.hearAnnouncement(hold, "192.0.2.1"+manyRanges(n, 1))
		r.run(50 * time.Millisecond)
	}
	if got := r.global.Sent.Mappings; got != 6*3 {
		t.Errorf("it sent %d packets in 5 s", got)
	}
}

func TestFilterOfCandidates(t *testing.T) {
	r := newRouter(t, agent)
	r.hearAnnouncement(hold, "192.0.2.1 224.0.0.0/4 239.1.0.0/16")
	r.hearAnnouncement(hold, "192.0.2.9 239.1.0.0/16")
	r.run(time.Second)
	config := agent
	config.Agent.Accepted = []autorp.Acceptance{{Candidates: prefix("192.0.2.0/30"), Groups: []netip.Prefix{prefix("224.0.0.0/8"), prefix("239.0.0.0/8")}}}
	r.configure(config)
	r.run(2 * time.Second)
	r.wantMappings("192.0.2.1 239.1.0.0/16")
	r.hearAnnouncement(hold, "192.0.2.9 239.1.0.0/16")
	r.hearAnnouncement(hold, "192.0.2.2 238.0.0.0/8 239.2.0.0/16")
	r.run(time.Second)
	r.wantMappings("192.0.2.1 239.1.0.0/16", "192.0.2.2 239.2.0.0/16")
	r.wantDrops(inet.DropFiltered, 2)
}

func TestRouterThatStopsHandsItsGroupsOn(t *testing.T) {
	config := candidate("238.0.0.0/8 239.0.0.0/8")
	config.Agent = agent.Agent
	r := newRouter(t, config)
	r.hearAnnouncement(hold, "192.0.2.1 239.0.0.0/8")
	r.run(time.Minute)
	r.packets = nil
	r.configure(autorp.Config{})
	r.wantSent(wire.Mapping, "b", "b ttl 16 hold 1, 192.0.2.100 238.0.0.0/8", "b ttl 16 hold 181, 192.0.2.1 239.0.0.0/8")
	if len(r.entries) > 0 || r.Deadline() != engine.Never {
		t.Errorf("it still has %v", r.entries)
	}
}

func TestRestoredAgentGoesOnWithTheSameChoice(t *testing.T) {
	config := candidate("239.0.0.0/8")
	config.Agent = agent.Agent
	old := newRouter(t, config)
	old.hearAnnouncement(hold, "192.0.2.200 239.0.0.0/8")
	old.hearMapping("192.0.2.9", 10*time.Second, "192.0.2.1 238.0.0.0/8")
	old.run(9 * time.Second)
	entries := append(slices.Collect(maps.Values(old.entries)), autorp.Entry{}, autorp.Entry{Type: 7, Sender: self, RP: self, Groups: prefix("237.0.0.0/8")})

	r := newRouter(t, config)
	r.Restore(0, entries)
	r.flush()
	r.wantMappings("192.0.2.1 238.0.0.0/8", "192.0.2.200 239.0.0.0/8")
	r.run(10 * time.Second)
	r.wantSent(wire.Mapping, "b", "b ttl 16 hold 181, 192.0.2.200 239.0.0.0/8")
	r.wantMappings("192.0.2.200 239.0.0.0/8")

	resigned := newRouter(t, agent)
	resigned.Restore(0, entries)
	resigned.flush()
	if _, stands := resigned.entries[autorp.Key{Type: wire.Announcement, Router: self, Groups: prefix("239.0.0.0/8")}]; stands {
		t.Error("a candidacy that is no longer set came back")
	}

	off := newRouter(t, autorp.Config{})
	off.Restore(0, entries)
	off.flush()
	off.wantMappings()
}

// BenchmarkRefresh is one full message, heard and relayed by a router whose cache is full.
func BenchmarkRefresh(b *testing.B) {
	r := newRouter(b, listener)
	for n := range 11 {
		r.hearMapping("192.0.2.9", 0, "192.0.2.1"+manyRanges(200*n, 200))
	}
	d := wire.Encode(addr("192.0.2.9"), 9, message(wire.Mapping, hold, "192.0.2.1"+manyRanges(0, 240)))
	for b.Loop() {
		r.now = r.now.Add(time.Second)
		r.Receive(r.now, "a", d)
		r.Flush()
	}
}
