package pim

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// loopPeriod is the least time between two answers to an RPA's loops.
const loopPeriod = 500 * time.Millisecond

// Loop tells that the dataplane has dropped a packet of a bidirectional group that came
// round again. So some link has two designated forwarders, which have not heard each other.
// We speak up on each link where we are one, and the election of RFC 5015 §3.5 does the rest.
func (e *Engine) Loop(now engine.Instant, c inet.Channel) {
	e.clock.Tick(now)
	a := e.tib.rpas.byAddr[e.tib.rps.Of(c.Group)]
	if a == nil || now < a.quietUntil {
		return
	}
	a.quietUntil = now.Add(loopPeriod)
	for _, name := range a.dfLinks {
		i := e.interfaces.byName[name]
		if election := a.elections[i]; election != nil {
			i.hello.SendHello()
			election.Announce()
		}
	}
	e.finishEvent()
}
