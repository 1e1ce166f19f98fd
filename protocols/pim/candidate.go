package pim

import (
	"maps"
	"math"
	"math/big"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Standing as the BSR, and as an RP, in the global zone: RFC 5059 §3.1.1, §3.2, §3.3.

const (
	bootstrapMinInterval = 10 * time.Second
	advertisementBackoff = 3 * time.Second
)

// candidacies is what we stand for: the settings, while their addresses are ours.
type candidacies struct {
	asBSR CandidateBSR
	asRP  CandidateRP

	offers     []*learnt // that we have had as the BSR
	advertised map[wire.Range]engine.Instant
	originated engine.Instant

	advertising timer.Timer
	eager       int // advertisements still to send without waiting a period
}

func (z *zone) candidacy() weight {
	if z.scope.IsValid() {
		return weight{}
	}
	return weight{z.asBSR.Priority, z.asBSR.Addr}
}

func (z *zone) elected() bool { return z.bsr.addr.IsValid() && z.bsr.addr == z.candidacy().addr }

// reviewCandidacies follows a change of the settings, or of our addresses.
func (e *Engine) reviewCandidacies() {
	asBSR, asRP, z := e.config.CandidateBSR, e.config.CandidateRP, e.globalZone()
	if !e.own[asBSR.Addr] {
		asBSR = CandidateBSR{}
	}
	if !e.own[asRP.Addr] {
		asRP = CandidateRP{}
	}
	if old := e.asRP; old.Addr != asRP.Addr || !slices.Equal(old.Groups, asRP.Groups) || old.Priority != asRP.Priority || old.Interval != asRP.Interval || old.Bidir != asRP.Bidir {
		e.asRP.Groups = slices.DeleteFunc(slices.Clone(old.Groups), func(p netip.Prefix) bool {
			return old.Addr == asRP.Addr && old.Bidir == asRP.Bidir && slices.Contains(asRP.Groups, p)
		})
		e.sendAdvertisement(0)
		e.asRP = asRP
		e.advertiseEagerly()
	}
	switch {
	case asBSR == e.asBSR:
	case z.elected() && asBSR.Addr == e.asBSR.Addr:
		e.asBSR = asBSR
		z.originate()
	case z.elected(): // the lowest priority has the others stand at once
		e.asBSR.Priority = 0
		z.originate()
		e.asBSR = asBSR
		z.expire()
	default:
		e.asBSR = asBSR
		if z.candidacy().compare(z.bsr) > 0 || !z.bsr.addr.IsValid() {
			z.expire()
		}
	}
}

// standAgainst enters the state Pending, if we are a candidate.
func (z *zone) standAgainst(last weight) {
	z.clock.Stop(&z.timer)
	if ours := z.candidacy(); ours.addr.IsValid() {
		z.clock.Start(&z.timer, randOverride(ours, last), z.originate)
	}
}

// randOverride is BS_Rand_Override (§5): the better candidate speaks first.
func randOverride(ours, last weight) time.Duration {
	number := func(a netip.Addr) float64 {
		value, _ := new(big.Int).SetBytes(a.AsSlice()).Float64()
		return value
	}
	bits, behind := float64(ours.addr.BitLen()), float64(max(last.priority, ours.priority)-ours.priority)
	addrDelay := 2 - number(ours.addr)/math.Exp2(bits-1)
	if behind == 0 {
		addrDelay = math.Log2(1+max(0, number(last.addr)-number(ours.addr))) / (bits / 2)
	}
	return time.Duration((5 + 2*math.Log2(1+behind) + addrDelay) * float64(time.Second))
}

// challenge answers a Bootstrap from a BSR that is worse than we are.
func (z *zone) challenge(m wire.Bootstrap) {
	switch {
	case z.elected():
		z.originateSoon()
	case m.BSR == z.bsr.addr:
		z.flood(m)
		z.bsr.priority = m.Priority
		z.expire()
	case !z.bsr.addr.IsValid() && !m.NoForward:
		z.flood(m)
	}
}

func (z *zone) originateSoon() {
	z.clock.Lower(&z.timer, max(0, z.originated.Add(bootstrapMinInterval).Sub(z.clock.Now())))
}

func (z *zone) originate() {
	c := z.asBSR
	m := wire.Bootstrap{Tag: z.tag + 1 + uint16(z.rand.Uint32N(1<<15)), HashMaskLen: c.HashMaskLen, Priority: c.Priority, BSR: c.Addr}
	// A range that has lost its RPs is sent empty for a while, to remove them.
	for _, l := range z.offers {
		z.advertised[l.groups] = z.clock.Now().Add(z.timeout())
	}
	maps.DeleteFunc(z.advertised, func(_ wire.Range, until engine.Instant) bool {
		return until < z.clock.Now() || len(z.advertised) > 2*maxMappings
	})
	for _, groups := range slices.SortedFunc(maps.Keys(z.advertised), compareRanges) {
		r := wire.RangeRPs{Range: groups}
		// §3.3: a range that is offered both ways is bidirectional.
		outbid := !groups.Bidir && slices.ContainsFunc(z.offers, func(l *learnt) bool { return l.groups.Bidir && l.groups.Groups == groups.Groups })
		for _, l := range z.offers {
			if l.groups == groups && !outbid && r.Total < math.MaxUint8 {
				r.Total, r.RPs = r.Total+1, append(r.RPs, wire.RP{Addr: l.Addr, Priority: l.Priority, HoldTime: max(l.HoldTime, c.Interval*5/2)})
			}
		}
		m.Ranges = append(m.Ranges, r)
	}
	z.originated = z.clock.Now()
	z.clock.Start(&z.timer, c.Interval, z.originate)
	z.flood(m)
	z.store(m)
}

func (e *Engine) receiveCandidate(m wire.CandidateRP) error {
	z := e.globalZone()
	if !z.elected() {
		return inet.DropDestination
	}
	if len(m.Ranges) == 0 { // older routers mean all groups by that
		m.Ranges = []wire.Range{{Groups: e.family.AllGroups()}}
	}
	for _, r := range m.Ranges {
		if e.isGroupRange(r.Groups) {
			e.note(&e.offers, bare(r), m.RP, z.offersChanged)
		}
	}
	return nil
}

func (z *zone) offersChanged() {
	if z.elected() {
		z.originateSoon()
	}
}

func (e *Engine) bsrChanged() {
	for _, l := range e.offers {
		e.clock.Stop(&l.expiry)
	}
	e.offers, e.advertised = nil, map[wire.Range]engine.Instant{}
	e.advertiseEagerly()
}

// advertiseEagerly makes sure that a new BSR hears of us despite some loss.
func (e *Engine) advertiseEagerly() {
	e.clock.Stop(&e.advertising)
	if e.asRP.Addr.IsValid() && e.globalZone().bsr.addr.IsValid() {
		e.eager = 2
		e.clock.Start(&e.advertising, e.random(advertisementBackoff), e.advertise)
	}
}

func (e *Engine) advertise() {
	e.sendAdvertisement(e.asRP.Interval * 5 / 2)
	next := e.asRP.Interval
	if e.eager > 0 {
		e.eager, next = e.eager-1, min(next, e.random(advertisementBackoff))
	}
	e.clock.Start(&e.advertising, next, e.advertise)
}

func (e *Engine) sendAdvertisement(holdTime time.Duration) {
	const perMessage = 50 // within the smallest IPv6 MTU
	z := e.globalZone()
	for some := range slices.Chunk(e.asRP.Groups, perMessage) {
		m := wire.CandidateRP{RP: wire.RP{Addr: e.asRP.Addr, Priority: e.asRP.Priority, HoldTime: holdTime}}
		for _, groups := range some {
			m.Ranges = append(m.Ranges, wire.Range{Groups: groups, Bidir: e.asRP.Bidir})
		}
		if z.elected() {
			_ = e.receiveCandidate(m) // it refuses only when we are not elected
		} else if z.bsr.addr.IsValid() && e.own[m.Addr] {
			e.sendUnicast(m.Addr, z.bsr.addr, m)
		}
	}
}
