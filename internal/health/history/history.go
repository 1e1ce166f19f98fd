// Package history keeps a router's recent events, in rings of a fixed size. Those of the router
// itself have a ring of their own, so that the events of ten thousand channels cannot push their cause out.
package history

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The sizes of the rings.
const (
	ChannelEvents = 1 << 16
	RouterEvents  = 1 << 12
)

// A Kind is what has happened.
type Kind uint8

// The kinds.
const (
	Joined   Kind = iota // an interface has begun to get the channel
	Left                 // it has ceased to
	Switched             // the channel comes by another interface
	Takeover             // a standby forwards in another router's place
	Failover             // a redundant stream has changed its leg
	Gap                  // packets were lost, or came late
	Raised               // an alarm
	Cleared
	Started // the daemon
	Elected // a DR
)

func (k Kind) String() string {
	return [...]string{"JOIN", "LEAVE", "SWITCH", "TAKEOVER", "FAILOVER", "GAP", "ALARM", "CLEAR", "START", "DR"}[k]
}

// An Event is put into words only when somebody asks, since most never are.
type Event struct {
	ID      uint64
	At      engine.Instant
	Kind    Kind
	Channel inet.Channel // zero for an event of the router

	// Subject is an interface, a leg, or an alarm's text. Former is the interface before a switch.
	Subject, Former string
	// These are for a gap: the numbers lost, the errors in a transport stream, the longest
	// time without a packet, and for how long such things went on.
	Lost, Errors    uint64
	Silence, Lasted time.Duration
}

// A Key names an event. The group is invalid for one of the router.
type Key struct {
	Group netip.Addr
	ID    uint64
}

// Text says what has happened.
func (e *Event) Text() string {
	switch e.Kind {
	case Joined:
		return "now forwarded on " + e.Subject
	case Left:
		return "no longer forwarded on " + e.Subject
	case Switched:
		return fmt.Sprintf("now comes by %s, in place of %s", cmp.Or(e.Subject, "no interface"), cmp.Or(e.Former, "none"))
	case Takeover:
		return "the standby has taken over on " + e.Subject
	case Failover:
		return fmt.Sprintf("the %s leg is now forwarded", e.Subject)
	case Gap:
		return e.gapText()
	default:
		return e.Subject
	}
}

func (e *Event) gapText() string {
	text := fmt.Sprintf("no packet for %v", e.Silence.Round(time.Millisecond))
	switch {
	case e.Lost > 0 && e.Silence > 0:
		text = fmt.Sprintf("%d lost, with %s", e.Lost, text)
	case e.Lost > 0:
		text = fmt.Sprintf("%d lost", e.Lost)
	case e.Errors > 0 && e.Silence > 0:
		text = fmt.Sprintf("%d errors in the transport stream, with %s", e.Errors, text)
	case e.Errors > 0:
		text = fmt.Sprintf("%d errors in the transport stream", e.Errors)
	}
	if e.Lasted >= time.Second {
		text += fmt.Sprintf(", over %v", e.Lasted.Round(time.Second))
	}
	return text
}

// A History gives its events away, and tells when each is to be forgotten. The zero value is empty.
type History struct {
	lastID           uint64
	channels, router ring
}

type ring struct {
	pending []Event
	kept    []Key // oldest first
}

// Add returns the event with its ID.
func (h *History) Add(e Event) Event {
	h.lastID++
	e.ID = h.lastID
	h.Amend(e)
	return e
}

// Amend replaces an event, unless it has been forgotten.
func (h *History) Amend(e Event) {
	r, size := &h.channels, ChannelEvents
	if !e.Channel.Group.IsValid() {
		r, size = &h.router, RouterEvents
	}
	if len(r.pending) == 2*size {
		r.pending = r.pending[:copy(r.pending, r.pending[size:])]
	}
	r.pending = append(r.pending, e)
}

// Flush returns the new and amended events, and the keys of those to forget.
func (h *History) Flush() []engine.Change[Key, Event] {
	return append(h.router.flush(RouterEvents), h.channels.flush(ChannelEvents)...)
}

func (r *ring) flush(size int) (changes []engine.Change[Key, Event]) {
	for _, e := range r.pending[max(0, len(r.pending)-size):] {
		key := Key{e.Channel.Group, e.ID}
		isNew := len(r.kept) == 0 || e.ID > r.kept[len(r.kept)-1].ID
		if isNew && len(r.kept) == size {
			changes = append(changes, engine.Change[Key, Event]{Key: r.kept[0]})
			r.kept = r.kept[1:]
		}
		if isNew {
			r.kept = append(r.kept, key)
		}
		if isNew || r.has(e.ID) {
			changes = append(changes, engine.Change[Key, Event]{Key: key, State: &e})
		}
	}
	r.pending = nil
	return changes
}

func (r *ring) has(id uint64) bool {
	_, found := slices.BinarySearchFunc(r.kept, id, func(k Key, id uint64) int { return cmp.Compare(k.ID, id) })
	return found
}
