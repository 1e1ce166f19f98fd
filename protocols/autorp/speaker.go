package autorp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

const (
	// minSpacing is the least time between two rounds of messages. It exceeds the relays' repeatWindow.
	minSpacing = time.Second
	// farewellHoldTime withdraws a range. It is the shortest that a message can state, since zero means for ever.
	farewellHoldTime = time.Second
)

// A speaker repeats a role's messages. After a change it sends them at once, and then at gaps that
// double up to the interval. So one that is lost, or comes before the routes, does not cost a whole interval.
type speaker struct {
	kind  wire.Type
	clock *timer.Clock
	send  func(Origin, wire.Message)

	origin     Origin    // zero while the router does not have the role
	mappings   []Mapping // to send, sorted
	sent       []Mapping // in the last round
	timer      timer.Timer
	gap        time.Duration  // after the next round
	quietUntil engine.Instant // by minSpacing
}

func (s *speaker) active() bool { return s.origin.Addr.IsValid() }

// start takes the role, or follows a change of its settings.
func (s *speaker) start(origin Origin) {
	if origin != s.origin {
		s.origin = origin
		s.hasten()
	}
}

// stop gives up the role. It first sends what others have yet to hear.
func (s *speaker) stop() {
	if !slices.Equal(s.mappings, s.sent) {
		s.sendRound()
	}
	s.clock.Stop(&s.timer)
	s.origin = Origin{}
	s.mappings = nil
	s.sent = nil
}

// say changes the content of the messages.
func (s *speaker) say(mappings []Mapping) {
	slices.SortFunc(mappings, Mapping.compare)
	if !slices.Equal(mappings, s.mappings) {
		s.mappings = mappings
		s.hasten()
	}
}

// hasten brings the next round forward.
func (s *speaker) hasten() {
	if s.active() {
		s.gap = minSpacing
		s.clock.StartAt(&s.timer, max(s.clock.Now(), s.quietUntil), s.expire)
	}
}

func (s *speaker) expire() {
	s.quietUntil = s.clock.Now().Add(minSpacing)
	s.clock.Start(&s.timer, s.gap, s.expire)
	s.gap = max(minSpacing, min(2*s.gap, s.origin.Interval))
	s.sendRound()
}

// sendRound withdraws first, since some listeners keep only the last that they heard of an RP.
func (s *speaker) sendRound() {
	s.sendMappings(withdrawn(s.sent, s.mappings), farewellHoldTime)
	s.sendMappings(s.mappings, s.origin.holdTime())
	s.sent = s.mappings
}

func (s *speaker) sendMappings(mappings []Mapping, holdTime time.Duration) {
	m := wire.Message{Type: s.kind, HoldTime: holdTime}
	for n, mapping := range mappings {
		if n == 0 || mapping.RP != mappings[n-1].RP {
			m.RPs = append(m.RPs, wire.RP{Addr: mapping.RP, Version: wire.PIMv2})
		}
		last := &m.RPs[len(m.RPs)-1]
		last.Ranges = append(last.Ranges, mapping.Range)
	}
	if len(m.RPs) > 0 {
		s.send(s.origin, m)
	}
}

// withdrawn returns the old mappings whose ranges the next ones lack.
func withdrawn(old, next []Mapping) (gone []Mapping) {
	kept := map[netip.Prefix]bool{}
	for _, m := range next {
		kept[m.Groups] = true
	}
	for _, m := range old {
		if !kept[m.Groups] {
			gone = append(gone, m)
		}
	}
	return gone
}
