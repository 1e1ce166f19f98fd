// Package alarm keeps a router's alarms few enough to read. One failure may strike ten thousand
// streams, so a [Board] folds their alarms into one, and ranks its cause above that.
package alarm

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Type is what is wrong.
type Type uint8

// The types. Those before [StreamTypes] concern one stream.
const (
	Silent Type = iota
	Loss
	Dropped
	Rate
	Unprotected
	InterfaceDown
	NeighborDown
	MemberDown
	PortalDegraded
	TableNearlyFull
	DaemonFault
	Types // how many there are

	StreamTypes = InterfaceDown
)

var types = [Types]struct {
	name     string
	severity Severity
	plural   string // what many streams do
}{
	Silent:          {"STREAM_SILENT", Major, "are silent"},
	Loss:            {"STREAM_LOSS", Major, "come with packets missing"},
	Dropped:         {"STREAM_DROPPED", Major, "have packets dropped by this router"},
	Rate:            {"STREAM_RATE", Minor, "have left their expected rates"},
	Unprotected:     {"STREAM_UNPROTECTED", Minor, "have lost their protection"},
	InterfaceDown:   {name: "INTERFACE_DOWN", severity: Major},
	NeighborDown:    {name: "NEIGHBOR_DOWN", severity: Major},
	MemberDown:      {name: "MEMBER_DOWN", severity: Minor},
	PortalDegraded:  {name: "PORTAL_DEGRADED", severity: Major},
	TableNearlyFull: {name: "TABLE_NEARLY_FULL", severity: Warning},
	DaemonFault:     {name: "DAEMON_FAULT", severity: Major},
}

func (t Type) String() string { return types[t].name }

// Severity is OpenConfig's.
type Severity uint8

// The severities. A cause is critical while streams that it may have struck have alarms.
const (
	Warning Severity = iota
	Minor
	Major
	Critical
)

func (s Severity) String() string { return [...]string{"WARNING", "MINOR", "MAJOR", "CRITICAL"}[s] }

// A Key names an alarm. Its resource is a channel, an interface, a neighbour or a table.
type Key struct {
	Type     Type
	Resource string
}

// ID is the same each time that the alarm is raised.
func (k Key) ID() string { return k.Type.String() + ":" + k.Resource }

// An Alarm is a fault that lasts.
type Alarm struct {
	Text     string
	Severity Severity
	Raised   engine.Instant
	// Streams is how many it stands for. Channel is zero unless that is one.
	Streams int
	Channel inet.Channel
}

// A Latch is the hysteresis of a condition: it is set at once, and clears when all has been well for a while.
type Latch struct {
	set     bool
	lastBad engine.Instant
}

// IsSet reports whether the condition holds, or has lately.
func (l *Latch) IsSet() bool { return l.set }

// Follow reports whether the latch has changed.
func (l *Latch) Follow(now engine.Instant, bad bool, clearAfter time.Duration) (changed bool) {
	was := l.set
	if bad {
		l.lastBad = now
	}
	l.set = bad || was && now.Sub(l.lastBad) < clearAfter
	return l.set != was
}
