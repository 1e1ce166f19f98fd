package forwarding

import "time"

// A StreamKind is what a stream's UDP payloads are. It decides what can be measured.
type StreamKind uint8

// The kinds.
const (
	// UnknownKind has had too few packets to tell.
	UnknownKind StreamKind = iota
	// OtherKind has only its rates and gaps measured.
	OtherKind
	// RTP is that of RFC 3550, with any payload but a transport stream.
	RTP
	// MPEGTS is an MPEG transport stream directly in UDP.
	MPEGTS
	// RTPMPEGTS is one in RTP (RFC 2250).
	RTPMPEGTS
	// Sequence has a number at a set place. It is never recognized, only set.
	Sequence
	// MoldUDP64 numbers its messages, not its packets.
	MoldUDP64
	// TestStream is what `coppice send` sends.
	TestStream
)

func (k StreamKind) String() string {
	return [...]string{"unknown", "other", "rtp", "mpeg-ts", "rtp-mpeg-ts", "sequence", "moldudp64", "test"}[k]
}

// IsRTP reports whether the kind has RTP's header.
func (k StreamKind) IsRTP() bool { return k == RTP || k == RTPMPEGTS }

// IsTransportStream reports whether the kind carries MPEG-TS.
func (k StreamKind) IsTransportStream() bool { return k == MPEGTS || k == RTPMPEGTS }

// IsNumbered reports whether the kind has sequence numbers, by which loss can be counted.
func (k StreamKind) IsNumbered() bool {
	return k.IsRTP() || k == Sequence || k == MoldUDP64 || k == TestStream
}

// A Probe says how to measure a stream. The zero value finds everything out from the packets.
type Probe struct {
	Kind StreamKind
	// Port is the UDP destination port of the flow to measure. Zero takes the lowest.
	Port uint16
	// ClockRate is that of RTP's timestamps, in hertz.
	ClockRate uint32
	// Sequence and Count are for the kind [Sequence]. Without a count, the number counts packets.
	Sequence, Count Field
}

// Health is what has been measured of a stream. But for the gap, its figures start again when the kind changes.
type Health struct {
	Kind       StreamKind
	LongestGap time.Duration
	// Unchecked counts the datagrams that could not be measured as the kind, or not wholly.
	Unchecked uint64

	// These are for numbered kinds.

	// Skipped counts the numbers that the stream has jumped over, in so many Gaps. Recovered
	// counts those of them that came after all.
	Skipped, Gaps, Recovered uint64
	// Repeated and Reordered count packets.
	Repeated, Reordered uint64
	// Restarts counts the times that the numbers have begun afresh within a session. NewSessions
	// counts the changes of RTP's SSRC, or of MoldUDP64's session.
	Restarts, NewSessions uint64

	// Jitter is that of RFC 3550 §6.4.1. It is valid once the rate of the RTP clock is known.
	Jitter    time.Duration
	HasJitter bool

	// These are for transport streams.

	SyncErrors, ContinuityErrors uint64
	// MediaLost counts the transport stream's packets that were lost or out of order (RFC 4445 §3.2).
	MediaLost uint64
	// DelayFactor is that of the latest whole second (RFC 4445 §3.1). It is zero before the second one has ended.
	DelayFactor time.Duration
}

// Lost returns the numbers that are missing now. It goes down when a late packet comes.
func (h *Health) Lost() uint64 { return h.Skipped - min(h.Skipped, h.Recovered) }
