package pim

import (
	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
)

// What a channel carries while each last-hop router has it, for accounting.

// octets returns what the channel has carried, or for (*,G) the whole group.
func (r *route) octets() (sum uint64) {
	switch forwards := !r.wildcard || r.twoWay(); {
	case forwards && r.published == nil: // the dataplane may still have an earlier route's count
		return 0
	case forwards:
		return r.origin.kernel.Traffic(r.channel()).Octets
	case !r.deleted:
		for _, child := range r.children() {
			sum += child.octets()
		}
	}
	return sum + r.extension.carried
}

// keepOctets comes before a route is deleted, while (*,G) can still be told of its sources.
func (r *route) keepOctets() {
	if p := r.parent(); p != nil && p.extension != nil {
		p.extension.carried += r.octets()
	} else if r.wildcard && r.extension != nil {
		r.extension.carried = r.octets()
	}
}

func (e *Engine) account(l *lhr, octets uint64, ended bool) {
	u := *l.usage
	u.End, u.Octets, u.Ended = e.clock.Now(), octets-min(u.Octets, octets), ended
	if ended {
		l.usage = nil
	}
	e.out.Usage = append(e.out.Usage, u)
}

// awaitCheckpoint keeps all routes in step, so that their figures are stored together.
func (r *route) awaitCheckpoint() {
	e, x := r.origin.Engine, r.extension
	next := e.clock.Now().Add(e.config.LHR.Checkpoint)
	e.clock.StartAt(&x.checkpoint, next-next%engine.Instant(e.config.LHR.Checkpoint), func() {
		octets := r.octets()
		for _, addr := range addrset.Keys(x.lhrs) {
			if l := x.lhrs[addr]; l.usage != nil {
				e.account(l, octets, false)
			}
		}
		r.touch() // which sets the timer again
	})
}
