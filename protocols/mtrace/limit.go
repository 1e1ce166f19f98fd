package mtrace

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
)

// A limiter admits so many messages in each second (§9.5). A sender may have half of what the
// others have left, so that a busy one shuts nobody out.
type limiter struct {
	ends     engine.Instant
	total    int
	bySender map[netip.Addr]int
}

func (l *limiter) admit(now engine.Instant, rate int, sender netip.Addr) bool {
	if now >= l.ends || l.bySender == nil {
		*l = limiter{ends: now.Add(time.Second), bySender: map[netip.Addr]int{}}
	}
	if l.bySender[sender] >= rate-l.total {
		return false
	}
	l.total++
	l.bySender[sender]++
	return true
}

// replyTimeout is the [Mtrace Reply Timeout] of §5.8.4.
const replyTimeout = 10 * time.Second

// A recent remembers each entry for the [replyTimeout]. The rate limit bounds its size.
type recent[K comparable, V any] struct {
	values map[K]V
	order  []expiry[K]
}

type expiry[K comparable] struct {
	key K
	at  engine.Instant
}

// add keeps an entry that is there already.
func (r *recent[K, V]) add(now engine.Instant, key K, value V) {
	if _, found := r.find(now, key); found {
		return
	}
	if r.values == nil {
		r.values = map[K]V{}
	}
	r.values[key] = value
	r.order = append(r.order, expiry[K]{key, now.Add(replyTimeout)})
}

func (r *recent[K, V]) find(now engine.Instant, key K) (value V, found bool) {
	for len(r.order) > 0 && r.order[0].at <= now {
		delete(r.values, r.order[0].key)
		r.order = r.order[1:]
	}
	value, found = r.values[key]
	return value, found
}
