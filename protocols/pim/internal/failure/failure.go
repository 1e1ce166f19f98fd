// Package failure sends and receives the failure messages of QoS, which docs/qos.md describes.
//
// A fault is a need that cannot be met on some link. The router at fault repeats its
// message every minute while the fault lasts, and sends one more when it has passed.
// A message is either routed to an address, or goes hop by hop down the tree.
// A receiver forgets a fault that is not repeated within a hold time.
package failure

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The timers and limits of the messages.
const (
	Period    = time.Minute
	HoldTime  = Period * 7 / 2
	PerSecond = 100

	maxWaiting  = PerSecond * int(Period/time.Second)
	maxReceived = 16384
)

// State is a fault on one of our interfaces, or one that another router has reported.
type State struct {
	Interface string
	From      netip.Addr
	Since     engine.Instant
}

// Compare orders faults by channel first.
func Compare(a, b wire.Fault) int {
	order := cmp.Or(a.Compare(b.Channel), a.Link.Compare(b.Link), cmp.Compare(a.Error, b.Error))
	switch {
	case order != 0, a.Upstream == b.Upstream:
		return order
	case a.Upstream:
		return 1
	default:
		return -1
	}
}

// A Notice is a fault, and someone who is to be told of it.
type Notice struct {
	wire.Fault

	Recipient
}

// A Recipient is an address to which a message is routed or, with an interface, a
// downstream neighbour.
type Recipient struct {
	To        netip.Addr
	Interface string
	// GenerationID is the neighbour's, so that it is told again when it has restarted.
	GenerationID uint32
}

func (n Notice) compare(other Notice) int {
	return cmp.Or(
		Compare(n.Fault, other.Fault), n.To.Compare(other.To),
		cmp.Compare(n.Interface, other.Interface), cmp.Compare(n.GenerationID, other.GenerationID),
	)
}

// An Owner carries out what an [Agent] decides.
type Owner interface {
	// PublishFault is given nil for a fault that has passed.
	PublishFault(wire.Fault, *State)
	SendNotice(n Notice, failed bool)
	// NoticeSkipped tells that too many were waiting.
	NoticeSkipped()
}

// An Agent sends a router's failure messages at a limited rate, and keeps the faults that
// other routers report.
type Agent struct {
	// ChannelChanged is called when [Agent.Concerns] has a new answer for a channel.
	ChannelChanged func(inet.Channel)

	clock *timing.Clock
	owner Owner

	waiting  []Notice
	failed   map[Notice]bool // the latest word on each of those
	limit    timer.Limit
	received map[wire.Fault]*receivedFault
	unmet    map[need]int // how many of those concern each need
}

// NewAgent returns one that knows of no fault.
func NewAgent(clock *timing.Clock, owner Owner) *Agent {
	return &Agent{
		ChannelChanged: func(inet.Channel) {}, clock: clock, owner: owner,
		failed: map[Notice]bool{}, received: map[wire.Fault]*receivedFault{}, unmet: map[need]int{},
	}
}

func (a *Agent) enqueue(n Notice, failed bool) {
	if _, waiting := a.failed[n]; !waiting {
		if len(a.waiting) >= maxWaiting {
			a.owner.NoticeSkipped()
			return
		}
		a.waiting = append(a.waiting, n)
	}
	a.failed[n] = failed
}

// Flush sends as many of the waiting notices as the rate allows.
func (a *Agent) Flush() {
	for len(a.waiting) > 0 && a.limit.Allow(&a.clock.Clock, PerSecond) {
		n := a.waiting[0]
		a.owner.SendNotice(n, a.failed[n])
		a.waiting = a.waiting[1:]
		delete(a.failed, n)
	}
}
