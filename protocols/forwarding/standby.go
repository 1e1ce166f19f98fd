package forwarding

import "time"

// A Standby is an interface on which another router should forward the channel. The
// dataplane watches for that router's copies, and stands in while they are missing.
//
// A packet from upstream is missing if no copy has come for it. Copies may be early or
// late by up to the interface's silence. So a stream that pauses or ends misses nothing.
type Standby struct {
	Interface string
	State     StandbyState
}

// Patience is how long the standbys of an interface wait. The zero value has no standbys.
type Patience struct {
	// Silence is how long a packet may be missing.
	Silence time.Duration
	// Rank is how many other standbys go first. Each gets a turn: half the silence, and at
	// least one more packet. So no two stand in at the same packet, however slow the stream.
	Rank uint8
}

// StandbyState is the state in which the engine puts a [Standby]. The dataplane moves on
// from there by itself, and reports a [StandbyEvent] until the engine has followed.
//
//	Unproven, Wary -> Armed        a copy is seen
//	Unproven, Armed -> Covering    a packet has been missing for too long
//	Covering -> Armed              the other router forwards again
type StandbyState uint8

const (
	// Unproven has seen no copy yet. The other router may still be joining, so it waits
	// for [UnprovenSilence] if that is longer than the interface's silence.
	Unproven StandbyState = iota
	// Wary does not stand in before it has seen a copy. A switch may be hiding them.
	Wary
	// Armed stands in once a packet has been missing for the interface's silence.
	Armed
	// Covering forwards. When copies appear it goes on until a packet has come both from
	// upstream and as a copy, so that none is lost, but for no longer than [MaxOverlap].
	Covering
)

// The times of a [Standby].
const (
	UnprovenSilence = 250 * time.Millisecond
	MaxOverlap      = 40 * time.Millisecond
)

// A StandbyEvent is what a dataplane has done to a [Standby].
type StandbyEvent uint8

// The events.
const (
	CopiesNeverCame StandbyEvent = iota // Unproven -> Covering
	CopiesStopped                       // Armed -> Covering
	CopiesSeen                          // any other state -> Armed
)
