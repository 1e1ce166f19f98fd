package peering

import (
	"context"
	"time"

	"golang.org/x/time/rate"
)

// A peer may have a second of the loop's time at once, which is enough for a large cache,
// and after that a tenth. Time is counted, and not octets, since messages differ so much in cost.
const (
	burstTime = time.Second
	refill    = 100 * time.Millisecond // in each second
	// maxCharge keeps a turn that something else has held up from silencing a peer for its hold time.
	maxCharge = 20 * time.Millisecond
)

// A pace is what is left of a peer's share, in microseconds. It outlasts the peer's sessions.
type pace struct{ limiter *rate.Limiter }

func newPace() pace {
	return pace{rate.NewLimiter(rate.Limit(refill.Microseconds()), int(burstTime.Microseconds()))}
}

// charge runs a job in the loop, and counts the rest of that turn as the peer's.
func (p pace) charge(do func(func()) error, job func()) error {
	var began time.Time
	err := do(func() {
		began = time.Now()
		job()
	})
	if err == nil {
		p.limiter.ReserveN(time.Now(), int(min(time.Since(began), maxCharge).Microseconds()))
	}
	return err
}

func (p pace) isSpent() bool { return p.limiter.Tokens() < 0 }

// wait returns when the peer is no longer in debt, or when ctx ends.
func (p pace) wait(ctx context.Context) {
	if p.isSpent() {
		_ = p.limiter.Wait(ctx) // the caller looks at ctx
	}
}
