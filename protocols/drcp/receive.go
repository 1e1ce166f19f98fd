package drcp

import (
	"time"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Receive is the state of an IPP's receive machine.
type Receive uint8

// The states. A neighbour counts only while Current.
const (
	Disabled Receive = iota
	Expired
	Defaulted
	Mismatched // REPORT_TO_MANAGEMENT
	Current
)

// Receive handles a frame of DRCP's EtherType. It returns a report that another
// gateway heard, if that is what the frame holds.
func (e *Engine) Receive(now engine.Instant, name string, from lag.MAC, payload []byte) *wire.Copy {
	e.clock.Tick(now)
	i := e.ipp(name)
	if i == nil || !i.link.Up {
		return nil
	}
	switch m, _ := wire.Decode(payload); m := m.(type) {
	case wire.PDU:
		// Several portals may share the link.
		if m.Portal.MAC == e.config.Portal.MAC || i.received < Mismatched || i.heard.Portal.MAC != e.config.Portal.MAC {
			i.counters.Received++
			i.hear(from, m)
		}
	case wire.Copy:
		if m.Portal == e.config.Portal.MAC && i.received == Current {
			e.passOn(m, i)
			return &m
		}
	default:
		i.counters.Illegal++
	}
	return nil
}

func (i *ipp) hear(from lag.MAC, pdu wire.PDU) {
	i.heard, i.from = pdu, from
	i.check()
	i.clock.Start(&i.currentWhile, shortTimeout, func() {
		i.lose(fastPeriod) // it may have heard us that much later than we heard it
		i.expire()
	})
}

func (i *ipp) check() {
	i.mismatches = i.compare()
	if len(i.mismatches) == 0 {
		i.received = Current
		return
	}
	i.lose(0)
	i.received = Mismatched
}

// lose comes before we give up a neighbour. That goes on passing its conversations,
// by links that the partner still uses, until it has given us up too.
func (i *ipp) lose(later time.Duration) {
	if i.received == Current && i.view.systems[i.Neighbor].Key != 0 {
		i.clock.Start(&i.lost[i.Neighbor], later+i.config.TakeoverDelay, func() {})
	}
}

// restart follows a change of carrier.
func (i *ipp) restart() {
	i.lose(0)
	i.expire()
	if !i.link.Up {
		i.clock.Stop(&i.currentWhile)
		i.received = Disabled
	}
	i.sent = nil
}

func (i *ipp) expire() {
	i.received, i.heard, i.mismatches = Expired, wire.PDU{ShortTimeout: true}, nil
	i.clock.Start(&i.currentWhile, shortTimeout, func() { i.received = Defaulted })
}

// Share sends the other systems a membership report that our gateway heard, so
// that theirs have joined before they are needed.
func (e *Engine) Share(vid uint16, packet []byte) {
	e.passOn(wire.Copy{Portal: e.config.Portal.MAC, VID: vid, Packet: packet}, nil)
}

// passOn follows the IPLs that carry data, which have no loop.
func (e *Engine) passOn(c wire.Copy, from *ipp) {
	if from != nil {
		c.Hops++
		if c.Hops != 1 {
			return
		}
	}
	for n, i := range e.ipps {
		if i != from && e.view.ways[i.Neighbor] == lag.FirstIPL+lag.Way(n) {
			i.send(c)
		}
	}
}
