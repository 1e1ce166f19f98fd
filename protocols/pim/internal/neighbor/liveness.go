package neighbor

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Losing and finding neighbours sooner than their Hellos would tell.

// promptPeriod bounds the Hellos that other routers can ask for.
const promptPeriod = 100 * time.Millisecond

// SetLiveness follows a failure detector (RFC 5882 §4). A router that cannot hear us is
// kept out, since it would get none of our Joins.
func (l *Link) SetLiveness(addr netip.Addr, liveness engine.Liveness) {
	delete(l.oneWay, addr)
	if liveness == engine.OneWay && len(l.oneWay) < maxNeighbors {
		l.oneWay[addr] = true
	}
	n := l.neighbors[addr]
	failed := liveness == engine.Dead || liveness == engine.OneWay
	switch {
	case failed && n != nil:
		l.lose(n)
	case !failed && n == nil:
		l.Solicit(addr)
	}
}

// Solicit asks a router that is no neighbour for a Hello, and for whatever we have ignored.
func (l *Link) Solicit(addr netip.Addr) {
	if l.config.Allowed.Admits(addr) && !l.oneWay[addr] {
		l.stranger = addr
		l.Prompt()
	}
}

// Prompt sends a Hello at once, or as soon as the rate allows.
func (l *Link) Prompt() {
	due := max(l.clock.Now(), l.promptedAt.Add(promptPeriod))
	if l.clock.Lower(&l.helloTimer, due.Sub(l.clock.Now())) {
		l.promptedAt = due
	}
}

// answer sends a Hello if a neighbour's asks for one. It reports whether that took us for a stranger.
func (l *Link) answer(h wire.Hello) (forgotUs bool) {
	status, _ := h.Status()
	forgotUs = status.Stranger == l.link.Addr
	if forgotUs || status.Probing {
		l.helloOwed = true
		l.Prompt()
	}
	return forgotUs
}

// HasOneWay reports whether some router on the link is heard, and does not hear us.
func (l *Link) HasOneWay() bool { return len(l.oneWay) > 0 }
