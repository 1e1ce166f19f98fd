package wire

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// Step is the subtype of an [Election].
type Step uint8

// The steps.
const (
	Offer Step = 1 + iota
	Winner
	Backoff
	Pass
)

// An Election is a message of the designated forwarder's election: RFC 5015 §3.7.
type Election struct {
	Step   Step
	RP     netip.Addr
	Metric Metric // the sender's
	// A Backoff names the router that has offered, and a Pass the new winner.
	Target       netip.Addr
	TargetMetric Metric
	Interval     time.Duration // of a Backoff
}

// Type returns [TypeElection].
func (Election) Type() Type { return TypeElection }

func (m Election) appendBody(b []byte) []byte {
	b[1] = byte(m.Step) << 4
	b = appendMetric(appendUnicast(b, m.RP), m.Metric)
	if m.Step >= Backoff {
		b = appendMetric(appendUnicast(b, m.Target), m.TargetMetric)
	}
	if m.Step == Backoff {
		b = binary.BigEndian.AppendUint16(b, uint16(m.Interval.Milliseconds()))
	}
	return b
}

// election reads the top bit of a preference as an Assert's RPT bit, which ranks the same.
func (r *reader) election() Message {
	m := Election{Step: Step(r.flags >> 4), RP: r.unicast(), Metric: r.metric()}
	r.require(m.Step >= Offer && m.Step <= Pass)
	if m.Step >= Backoff {
		m.Target, m.TargetMetric = r.unicast(), r.metric()
	}
	if m.Step == Backoff {
		m.Interval = time.Duration(r.Uint16()) * time.Millisecond
	}
	return m
}
