package autorp_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

const sample = "192.0.2.1 239.0.0.0/8"

var sender = addr("192.0.2.9")

func withTTL(ttl uint8) inet.Datagram {
	return wire.Encode(sender, ttl, message(wire.Mapping, hold, sample))
}

func TestRelayedToOtherLinksWithNeighbors(t *testing.T) {
	r := newRouter(t, listener)
	r.hear("a", withTTL(2))
	r.wantSent(wire.Mapping, "abcd", "b ttl 1 hold 181, "+sample, "c ttl 1 hold 181, "+sample)
	r.hearAnnouncement(hold, sample)
	r.wantSent(wire.Announcement, "b", "b ttl 8 hold 181, "+sample)
	if want := (autorp.GlobalState{Enabled: true, Received: autorp.Messages{Announcements: 1, Mappings: 1}, Relayed: 4}); r.global != want || len(r.entries) != 1 {
		t.Errorf("it has %+v and %v", r.global, r.entries)
	}
}

func TestScopeEnds(t *testing.T) {
	r := newRouter(t, listener)
	r.hear("a", withTTL(1))
	r.wantMappings(sample)
	r.wantSent(wire.Mapping, "abcd")
}

func TestOnlyTheReversePathIsHeard(t *testing.T) {
	r := newRouter(t, listener)
	r.hear("b", withTTL(9))
	r.hear("a", wire.Encode(self, 9, message(wire.Mapping, hold, sample)))
	r.routes[sender] = engine.Path{}
	r.hear("a", withTTL(9))
	r.routes[sender] = engine.Path{Hops: []engine.Hop{{Interface: "d"}}}
	r.hear("d", withTTL(9))
	r.hear("a", wire.Encode(addr("0.0.0.0"), 9, message(wire.Mapping, hold, sample)))
	r.wantMappings()
	r.wantSent(wire.Mapping, "abcd")
	r.wantDrops(inet.DropNotNeighbor, 1)
	r.wantDrops(inet.DropSource, 1)
	if r.global.RPFFailed != 3 {
		t.Errorf("%d failed the RPF check", r.global.RPFFailed)
	}

	r.routes[sender] = engine.Path{Hops: []engine.Hop{{Interface: "a"}, {Interface: "c"}}}
	r.hear("c", withTTL(9))
	r.wantSent(wire.Mapping, "abcd", "b ttl 8 hold 181, "+sample)
}

func TestARepeatIsRelayedOnlyIfItCanGoFurther(t *testing.T) {
	r := newRouter(t, listener)
	for _, ttl := range []uint8{5, 5, 4, 7} {
		r.hear("a", withTTL(ttl))
	}
	r.run(time.Second)
	r.hear("a", withTTL(3))
	if r.global.Relayed != 6 {
		t.Errorf("it relayed %d", r.global.Relayed)
	}
	r.wantSent(wire.Mapping, "b", "b ttl 4 hold 181, "+sample, "b ttl 6 hold 181, "+sample, "b ttl 2 hold 181, "+sample)
}

func TestAFloodIsLimitedOnItsOwnLink(t *testing.T) {
	r := newRouter(t, listener)
	for n := range 300 {
		r.hearAnnouncement(hold, "192.0.2.1"+manyRanges(n, 1))
	}
	r.wantDrops(inet.DropLimit, 300-256)
	r.routes[sender] = engine.Path{Hops: []engine.Hop{{Interface: "b"}}}
	r.hear("b", withTTL(9))
	r.wantMappings(sample)
}

func TestWhatIsNotUnderstoodIsRelayedAsItCame(t *testing.T) {
	r := newRouter(t, listener)
	r.bound("b", stopping("238.0.0.0/8", forwarding.BothDirections))
	d := withTTL(9)
	d.Payload = append(d.Payload, "an extension"...)
	binary.BigEndian.PutUint32(d.Payload[4:], uint32(len(d.Payload))<<16) // and no checksum
	r.hear("a", d)
	if got := r.packets[0]; !bytes.Equal(got.Payload[8:], d.Payload[8:]) || !got.UDPChecksumHolds() || got.Src != sender {
		t.Errorf("it relayed %v", got)
	}
}

func TestAMessageIsCutForASmallMTU(t *testing.T) {
	r := newRouter(t, listener)
	r.SetInterface(0, engine.Link{Name: "b", MTU: 55}, autorp.InterfaceConfig{})
	r.hearMapping("192.0.2.9", hold, sample, "192.0.2.2 237.0.0.0/8 238.0.0.0/8")
	r.wantSent(wire.Mapping, "b", "b ttl 8 hold 181, "+sample, "b ttl 8 hold 181, 192.0.2.2 237.0.0.0/8 238.0.0.0/8")
}

func stopping(groups string, d forwarding.Direction) forwarding.Boundary {
	return forwarding.Boundary{Rules: []forwarding.BoundaryRule{{Groups: forwarding.Selection{Prefixes: []netip.Prefix{prefix(groups)}}, Direction: d}}}
}

func TestBoundaries(t *testing.T) {
	const all, some = "192.0.2.1 224.0.0.0/4 239.1.0.0/16 !239.2.0.0/16", "192.0.2.1 224.0.0.0/4"
	for name, c := range map[string]struct {
		link     string
		boundary forwarding.Boundary
		learnt   int
		relayed  string
		in, out  uint64
	}{
		"coming in":             {"a", stopping("239.0.0.0/8", forwarding.Inbound), 1, some, 2, 0},
		"going out":             {"b", stopping("239.0.0.0/8", forwarding.Outbound), 3, some, 0, 2},
		"not coming in":         {"a", stopping("239.0.0.0/8", forwarding.Outbound), 3, all, 0, 0},
		"not going out":         {"b", stopping("239.0.0.0/8", forwarding.Inbound), 3, all, 0, 0},
		"its own group, in":     {"a", stopping("224.0.1.40/32", forwarding.BothDirections), 0, "", 3, 0},
		"its own group, out":    {"b", stopping("224.0.1.40/32", forwarding.BothDirections), 3, "", 0, 3},
		"the other group":       {"b", stopping("224.0.1.39/32", forwarding.BothDirections), 3, all, 0, 0},
		"at the TTL threshold":  {"b", forwarding.Boundary{TTLThreshold: 9}, 3, "", 0, 3},
		"above a TTL threshold": {"b", forwarding.Boundary{TTLThreshold: 8}, 3, all, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRouter(t, listener)
			r.bound(c.link, c.boundary)
			r.hearMapping("192.0.2.9", hold, all)
			r.wantSent(wire.Mapping, "b", slices.Repeat([]string{"b ttl 8 hold 181, " + c.relayed}, min(1, len(c.relayed)))...)
			in, out := r.stops.In[forwarding.Announcement], r.stops.Out[forwarding.Announcement]
			if len(r.told) != c.learnt || in != c.in || out != c.out {
				t.Errorf("it learnt %v, and stopped %d in and %d out", r.told, in, out)
			}
		})
	}
}

func TestBoundaryStopsOurOwnMessages(t *testing.T) {
	r := newRouter(t, candidate("238.0.0.0/8 239.0.0.0/8"))
	r.bound("a", stopping("239.0.0.0/8", forwarding.Outbound))
	r.bound("b", stopping("238.0.0.0/7", forwarding.Outbound))
	r.run(0)
	r.wantSent(wire.Announcement, "ab", "a ttl 16 hold 181, 192.0.2.100 238.0.0.0/8")
}

func TestATightenedBoundaryEndsWhatCameThroughIt(t *testing.T) {
	r := newRouter(t, agent)
	r.hearMapping("192.0.2.9", 0, "192.0.2.1 238.0.0.0/8 239.0.0.0/8")
	r.hearAnnouncement(0, "192.0.2.2 239.1.0.0/16")
	r.run(time.Second)
	r.bound("b", stopping("224.0.0.0/4", forwarding.Inbound))
	r.bound("a", stopping("239.0.0.0/8", forwarding.Inbound))
	r.run(2 * time.Second)
	r.wantMappings("192.0.2.1 238.0.0.0/8")
	r.bound("a", stopping("224.0.1.40/32", forwarding.Inbound))
	r.wantMappings()
}
