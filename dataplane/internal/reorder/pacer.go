package reorder

import "time"

// A Pacer lets packets out no faster than some multiple of the rate at which they came.
type Pacer struct {
	last Instant // when the latest was due
}

// Admit reports whether a packet may be sent now, and then counts it. The rate is in percent.
// Slack is how much of its own lateness the caller may make up for in a burst.
func (p *Pacer) Admit(packet *Packet, now Instant, rate int, slack time.Duration) bool {
	due := max(p.last+packet.Spacing*100/time.Duration(rate), packet.Came)
	if due > now {
		return false
	}
	p.last = max(due, now-slack)
	return true
}
