package history

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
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
