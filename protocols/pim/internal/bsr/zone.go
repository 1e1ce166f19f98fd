package bsr

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// defaultPeriod is BS_Period.
const defaultPeriod = 60 * time.Second

// state is a zone's state in the machines of §3.1.1 and §3.1.2.
type state uint8

const (
	// A router that is no candidate has these.
	acceptAny state = iota
	acceptPreferred
	// A candidate has these.
	pendingBSR
	candidateBSR
	electedBSR
)

// A zone is the global scope, or an admin scope that a Bootstrap has named.
type zone struct {
	router *Router
	scope  netip.Prefix // invalid for the global zone

	bsr         weight // zero in acceptAny and pendingBSR
	hashMaskLen uint8
	timer       timer.Timer // the Bootstrap Timer

	tag    uint16
	ranges []wire.RangeRPs // the latest message, from all its fragments
	rps    rpSet
}

// A weight ranks BSRs.
type weight struct {
	priority uint8
	addr     netip.Addr
}

func (w weight) beats(other weight) bool {
	return cmp.Or(cmp.Compare(w.priority, other.priority), w.addr.Compare(other.addr)) > 0
}

func (r *Router) newZone(scope netip.Prefix) *zone {
	rps := rpSet{family: r.family, clock: r.clock, changed: func() { r.changed = true }}
	return &zone{router: r, scope: scope, rps: rps}
}

func (z *zone) abandoned() bool {
	return z.scope.IsValid() && !z.timer.Running() && len(z.rps.entries) == 0
}

// ourWeight is zero unless we are a candidate in this zone.
func (z *zone) ourWeight() weight {
	if z.scope.IsValid() {
		return weight{}
	}
	c := z.router.asBSR.config
	return weight{c.Priority, c.Addr}
}

// state follows from the candidacy, which the settings may change at any time, and the BSR.
func (z *zone) state() state {
	ours := z.ourWeight().addr
	switch {
	case !ours.IsValid() && !z.bsr.addr.IsValid():
		return acceptAny
	case !ours.IsValid():
		return acceptPreferred
	case !z.bsr.addr.IsValid():
		return pendingBSR
	case z.bsr.addr != ours:
		return candidateBSR
	default:
		return electedBSR
	}
}

func (z *zone) receive(m wire.Bootstrap) {
	theirs := weight{m.Priority, m.BSR}
	laterFragment := theirs == z.bsr && m.Tag == z.tag
	switch {
	case m.NoForward && z.bsr.addr.IsValid() && !laterFragment: // only the first of these counts
	case z.ourWeight().beats(theirs):
		z.receiveNonPreferred(m)
	case m.BSR == z.bsr.addr || theirs.beats(z.bsr):
		z.receivePreferred(m)
	}
}

func (z *zone) receivePreferred(m wire.Bootstrap) {
	if !m.NoForward {
		z.router.network.Flood(m)
	}
	z.store(m)
	z.router.clock.Start(&z.timer, z.timeout(), z.expire)
}

// receiveNonPreferred handles a Bootstrap from a BSR that is worse than we are.
func (z *zone) receiveNonPreferred(m wire.Bootstrap) {
	switch z.state() {
	case electedBSR:
		z.router.originateSoon()
	case candidateBSR:
		if m.BSR == z.bsr.addr { // it has lowered its priority
			z.router.network.Flood(m)
			z.bsr.priority = m.Priority
			z.expire()
		}
	case pendingBSR:
		if !m.NoForward {
			z.router.network.Flood(m)
		}
	case acceptAny, acceptPreferred:
	}
}

// timeout is BS_Timeout. Only a candidate is told of a period that is not the default.
func (z *zone) timeout() time.Duration {
	period := defaultPeriod
	if z.ourWeight().addr.IsValid() {
		period = z.router.asBSR.config.Interval
	}
	return 2*period + 10*time.Second
}

// expire enters acceptAny or pendingBSR. It refreshes the RP-Set, which must last
// through the next election.
func (z *zone) expire() {
	for _, r := range z.ranges {
		z.storeRange(r)
	}
	last := z.bsr
	z.setBSR(weight{})
	z.ranges = nil
	z.router.clock.Stop(&z.timer)
	if z.state() == pendingBSR {
		z.router.clock.Start(&z.timer, randOverride(z.ourWeight(), last), z.router.originate)
	}
}

func (z *zone) setBSR(w weight) {
	moved := w.addr != z.bsr.addr
	z.bsr = w
	z.router.changed = true
	if moved && !z.scope.IsValid() {
		z.router.forgetCandidates()
		z.router.advertiseEagerly()
	}
}

// store is the action "Store RP-Set". A range counts once all its RPs have come.
func (z *zone) store(m wire.Bootstrap) {
	if m.Tag != z.tag || m.BSR != z.bsr.addr {
		z.tag = m.Tag
		z.ranges = nil
	}
	z.setBSR(weight{m.Priority, m.BSR})
	z.hashMaskLen = m.HashMaskLen

	size := 0
	for _, r := range z.ranges {
		size += 1 + len(r.RPs)
	}
	for _, r := range m.Ranges {
		size += 1 + len(r.RPs)
		if size > 2*maxMappings || !z.router.isGroupRange(r.Groups) {
			continue
		}
		whole := z.reassemble(r)
		namesOnlyTheZone := len(m.Ranges) == 1 && r.Scoped && r.Total == 0
		if !namesOnlyTheZone {
			z.storeRange(whole)
		}
	}
}

// reassemble adds a fragment's share of a range to what the earlier ones brought.
func (z *zone) reassemble(part wire.RangeRPs) wire.RangeRPs {
	at := slices.IndexFunc(z.ranges, func(r wire.RangeRPs) bool { return r.Range == part.Range })
	if at < 0 {
		at = len(z.ranges)
		z.ranges = append(z.ranges, wire.RangeRPs{Range: part.Range, Total: part.Total})
	}
	whole := &z.ranges[at]
	for _, rp := range part.RPs {
		if len(whole.RPs) < int(whole.Total) && !slices.Contains(whole.RPs, rp) {
			whole.RPs = append(whole.RPs, rp)
		}
	}
	return *whole
}

func (z *zone) storeRange(r wire.RangeRPs) {
	if len(r.RPs) >= int(r.Total) {
		z.rps.replace(unscoped(r.Range), r.RPs)
	}
}
