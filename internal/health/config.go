package health

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Config says what to monitor, and when to raise an alarm.
type Config struct {
	Rules Rules
	// ClearAfter is how long all must be well before an alarm clears.
	ClearAfter time.Duration
	// NeighborMemory is how long a lost neighbour is missed.
	NeighborMemory time.Duration
	// TableThreshold is in percent of a table's limit.
	TableThreshold int
	// MetricChannels is how many channels may have metrics of their own.
	MetricChannels int
}

// A Profile is what is expected of some channels.
type Profile struct {
	Name  string
	Probe forwarding.Probe
	// Silence is the longest pause that raises no alarm.
	Silence time.Duration
	// LossThreshold is how many packets must be lost within a second to raise one.
	LossThreshold uint64
	// Rate is in bits a second, and zero if any will do. Tolerance is in percent of that.
	Rate      uint64
	Tolerance int
}

// A Scope is a range of groups, and a source or none.
type Scope struct {
	Groups netip.Prefix
	Source netip.Addr
}

// Rules give the monitored channels their profiles. The zero value monitors nothing.
type Rules struct {
	profiles map[Scope]*Profile
	lengths  []int // of the prefixes, longest first
}

// Add gives a scope a profile, in place of any that it had.
func (r *Rules) Add(s Scope, p *Profile) {
	if r.profiles == nil {
		r.profiles = map[Scope]*Profile{}
	}
	r.profiles[s] = p
	at, known := slices.BinarySearchFunc(r.lengths, s.Groups.Bits(), func(a, b int) int { return cmp.Compare(b, a) })
	if !known {
		r.lengths = slices.Insert(r.lengths, at, s.Groups.Bits())
	}
}

// IsEmpty reports whether nothing is monitored.
func (r Rules) IsEmpty() bool { return len(r.profiles) == 0 }

// Of returns nil for a channel that is not monitored. The longest prefix decides, and then the source.
func (r Rules) Of(c inet.Channel) *Profile {
	for _, bits := range r.lengths {
		groups, _ := c.Group.Prefix(bits) // it is invalid if the length is the other family's
		if p := cmp.Or(r.profiles[Scope{groups, c.Source}], r.profiles[Scope{Groups: groups}]); p != nil {
			return p
		}
	}
	return nil
}

// Probe returns how a channel is to be measured, if it is.
func (r Rules) Probe(c inet.Channel) (probe forwarding.Probe, monitored bool) {
	p := r.Of(c)
	if p == nil {
		return probe, false
	}
	return p.Probe, true
}
