package pim

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// Make before break. A route that must change its way in keeps the old one until
// the stream itself comes by the new, and the dataplane merges the two meanwhile.
// Live-live is a handover that never ends.

// Phase is how far a handover has come.
type Phase = forwarding.Phase

// The phases.
const (
	Recording = forwarding.Recording
	Waiting   = forwarding.Waiting
	Stalled   = forwarding.Stalled
	Draining  = forwarding.Draining
	Filtering = forwarding.Filtering
	Live      = forwarding.Live
)

func pending(p Phase) bool   { return p <= Stalled }
func joinsBoth(p Phase) bool { return p != Recording && p != Filtering }

type handover struct {
	route   *route
	other   hop        // the new way in; once Filtering, the one given up
	slot    slots.Slot // in the engine
	phase   Phase
	live    bool
	window  time.Duration
	timer   timer.Timer
	then    func(*route) // when the phase is over
	packets uint64       // when the wait began
}

func (h *handover) Slot() *slots.Slot { return &h.slot }

func (r *route) beginHandover(to hop, live bool) {
	r.endHandover()
	config := &r.origin.config
	r.handover = &handover{route: r, other: to, live: live}
	r.origin.handovers.Add(r.handover)
	// The move between trees waits for data even with the feature off (§4.2.2).
	if config.MakeBeforeBreak || live {
		r.handover.window = config.MergeWindow
	}
	// What has forwarded nothing has nothing to record.
	if r.handover.window == 0 || r.published == nil || len(r.published.Outgoing()) == 0 {
		r.joinOther()
	} else {
		r.enter(Recording, r.handover.window, (*route).joinOther)
	}
}

func (r *route) enter(p Phase, lasts time.Duration, then func(*route)) {
	h := r.handover
	h.phase, h.then = p, then
	r.origin.clock.Start(&h.timer, lasts, h.expire)
}

func (h *handover) expire() {
	h.then(h.route)
	h.route.unsettle()
}

func (r *route) joinOther() {
	if r.handover.live {
		r.handover.phase = Live
	} else {
		r.await()
	}
}

func (r *route) await() {
	r.handover.packets = r.carried()
	r.enter(Waiting, r.origin.config.SwitchTimeout, (*route).timeOut)
}

// carried counts the packets that depend on the route's way in.
func (r *route) carried() (packets uint64) {
	if !r.wildcard || r.twoWay() {
		return r.origin.kernel.Traffic(r.channel()).Packets
	}
	for _, child := range r.children() {
		if child.shared {
			packets += child.carried()
		}
	}
	return packets
}

func (r *route) timeOut() {
	h, e := r.handover, r.origin.Engine
	in, _ := r.inputs()
	idle := r.carried() == h.packets
	if idle && in.iface == e.tunnel {
		r.await() // there is nothing to prune, and Registers may yet be the only way
		return
	}
	if h.phase == Waiting {
		e.global().SwitchTimeouts++
	}
	// A route that is gone may be on its way to being replaced, but not for ever.
	if idle || h.other.iface == nil {
		r.cutOver()
		return
	}
	r.await()
	h.phase = Stalled
}

// delivered tells that the stream has come by the other path.
func (r *route) delivered() {
	if h := r.handover; h.phase == Waiting || h.phase == Stalled {
		r.enter(Draining, h.window, (*route).cutOver)
		r.unsettle()
	}
}

// cutOver makes the other path the way in, and so prunes the old.
func (r *route) cutOver() {
	old, _ := r.inputs()
	r.hop, r.handover.other, r.shared = r.handover.other, old, false
	r.origin.global().Switches++
	if old.iface == r.hop.iface { // the shared tree has moved there in the same instant
		r.endHandover()
		return
	}
	r.enter(Filtering, r.handover.window, (*route).endHandover)
}

// cancelHandover prunes the other path, which may have delivered something already.
func (r *route) cancelHandover(best hop) {
	if r.handover.phase == Recording {
		r.endHandover()
		r.followAfresh(best)
	} else {
		r.enter(Filtering, r.handover.window, (*route).endHandover)
	}
}

func (r *route) endHandover() {
	if r.handover != nil {
		r.origin.clock.Stop(&r.handover.timer)
		r.origin.handovers.Remove(r.handover)
		r.handover = nil
	}
}
