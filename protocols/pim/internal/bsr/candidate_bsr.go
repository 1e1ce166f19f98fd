package bsr

import (
	"maps"
	"math"
	"math/big"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Standing as the BSR, and collecting the candidate RPs once elected: §3.1.1, §3.3.

// minInterval is BS_Min_Interval.
const minInterval = 10 * time.Second

// CandidateBSR offers the router as the BSR.
type CandidateBSR struct {
	Addr                  netip.Addr
	Priority, HashMaskLen uint8
	Interval              time.Duration
}

type bsrCandidacy struct {
	config     CandidateBSR
	collected  rpSet                         // the C-RP-Set
	announced  map[wire.Range]engine.Instant // until when each range must be in our Bootstraps
	originated engine.Instant
}

func (r *Router) standAsBSR(config CandidateBSR) {
	z := r.global()
	elected := z.state() == electedBSR
	switch {
	case config == r.asBSR.config:
	case elected && config.Addr == r.asBSR.config.Addr:
		r.asBSR.config = config
		r.originate()
	case elected: // a last Bootstrap with the lowest priority has the others stand at once
		r.asBSR.config.Priority = 0
		r.originate()
		r.asBSR.config = config
		z.expire()
	default:
		r.asBSR.config = config
		if z.ourWeight().beats(z.bsr) || !z.bsr.addr.IsValid() {
			z.expire()
		}
	}
}

// randOverride is BS_Rand_Override (§5), by which the better candidate speaks first.
func randOverride(ours, last weight) time.Duration {
	number := func(a netip.Addr) float64 {
		value, _ := new(big.Int).SetBytes(a.AsSlice()).Float64()
		return value
	}
	bits := float64(ours.addr.BitLen())
	behind := float64(max(last.priority, ours.priority) - ours.priority)
	addrDelay := 2 - number(ours.addr)/math.Exp2(bits-1)
	if behind == 0 {
		addrDelay = math.Log2(1+max(0, number(last.addr)-number(ours.addr))) / (bits / 2)
	}
	return time.Duration((5 + 2*math.Log2(1+behind) + addrDelay) * float64(time.Second))
}

func (r *Router) originateSoon() {
	earliest := r.asBSR.originated.Add(minInterval)
	r.clock.Lower(&r.global().timer, max(0, earliest.Sub(r.clock.Now())))
}

// originate sends our own Bootstrap, and so enters electedBSR.
func (r *Router) originate() {
	z := r.global()
	config := r.asBSR.config
	m := wire.Bootstrap{
		Tag:         z.tag + 1 + uint16(r.clock.Rand.Uint32N(1<<15)),
		HashMaskLen: config.HashMaskLen,
		Priority:    config.Priority,
		BSR:         config.Addr,
	}
	for _, groups := range r.rangesToAnnounce() {
		m.Ranges = append(m.Ranges, r.announcement(groups))
	}
	r.asBSR.originated = r.clock.Now()
	r.clock.Start(&z.timer, config.Interval, r.originate)
	r.network.Flood(m)
	z.store(m)
}

// rangesToAnnounce keeps a range for a while after it has lost its RPs. It is then sent
// empty, which removes them.
func (r *Router) rangesToAnnounce() []wire.Range {
	c := &r.asBSR
	now := r.clock.Now()
	for _, e := range c.collected.entries {
		c.announced[e.groups] = now.Add(r.global().timeout())
	}
	maps.DeleteFunc(c.announced, func(_ wire.Range, until engine.Instant) bool {
		return until < now || len(c.announced) > 2*maxMappings
	})
	return slices.SortedFunc(maps.Keys(c.announced), compareRanges)
}

func (r *Router) announcement(groups wire.Range) wire.RangeRPs {
	c := &r.asBSR
	// A range that is offered both ways is bidirectional (§3.3).
	if !groups.Bidir && len(c.collected.of(wire.Range{Groups: groups.Groups, Bidir: true})) > 0 {
		return wire.RangeRPs{Range: groups}
	}
	rps := c.collected.of(groups)
	rps = rps[:min(len(rps), math.MaxUint8)]
	for at := range rps {
		rps[at].HoldTime = max(rps[at].HoldTime, c.config.Interval*5/2)
	}
	return wire.RangeRPs{Range: groups, Total: uint8(len(rps)), RPs: rps}
}

// ReceiveCandidate handles a Candidate-RP-Advertisement. Its error is an [inet.Drop].
func (r *Router) ReceiveCandidate(m wire.CandidateRP) error {
	if r.global().state() != electedBSR {
		return inet.DropDestination
	}
	r.collect(m)
	return nil
}

func (r *Router) collect(m wire.CandidateRP) {
	if len(m.Ranges) == 0 { // older routers mean all groups by that
		m.Ranges = []wire.Range{{Groups: r.family.AllGroups()}}
	}
	for _, groups := range m.Ranges {
		if r.isGroupRange(groups.Groups) {
			r.asBSR.collected.update(unscoped(groups), m.RP)
		}
	}
}

func (r *Router) candidatesChanged() {
	if r.global().state() == electedBSR {
		r.originateSoon()
	}
}

func (r *Router) forgetCandidates() {
	r.asBSR.collected.clear()
	r.asBSR.announced = map[wire.Range]engine.Instant{}
}
