package pim

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/share"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/register"
)

// What data packets do to the state: RFC 7761 §4.2.

const (
	keepalivePeriod = 210 * time.Second
	// meterPeriod is the time over which a source's rate is held against a threshold.
	meterPeriod = time.Second
)

// A flow is a source that is sending. The dataplane forwards by (S,G) alone, so every
// source on the shared tree has one, and not only those that the RFC gives a Keepalive Timer.
type flow struct {
	route *route
	by    *iface // whose share of the table it counts against
	since engine.Instant

	// The dataplane reports only a first packet, so the timer looks at the route's counter.
	timer     timer.Timer
	packets   uint64 // when it last looked
	refreshed bool   // by a Register or a State Refresh, since then
	keepalive bool   // KeepaliveTimer(S,G) counts as running

	meter  timer.Timer
	octets uint64 // when that started

	register register.Machine
	// stoppedBy lists the anycast peers that need no more Registers.
	stoppedBy []netip.Addr
	// refusedUntil is when the Registers that crossed our Register-Stop have all come.
	refusedUntil engine.Instant

	// See registerfilter.go.
	registeredBy    netip.Addr // at the RP: the sender of the latest Register that was accepted
	cutOff          bool       // at the RP: it would now be refused
	registerStopped bool       // at the DR: by a boundary

	msdp exchanged
}

func (t *tib) receiveData(i *iface, c inet.Channel) {
	t.freshen(c)
	if i.boundary().Stops(c, forwarding.Inbound) { // it may still be the cause of an Assert
		if r := t.find(c); r != nil && !r.takesFrom(i) && !r.dormant() {
			r.obtainOn(i).receiveData()
		}
		return
	}
	if t.modeOf(c.Group) == Bidir {
		t.admitFlow(inet.AnySource(c.Group), i, c.Source)
		return
	}
	r := t.find(c)
	if r == nil && t.wantsSource(i, c) {
		r = t.admitFlow(c, i, c.Source)
	}
	switch {
	case r == nil:
	case r.takesFrom(i) || r.root.path.Local:
		t.receiveFromUpstream(r, i)
	default:
		r.obtainOn(i).receiveData()
	}
}

// wantsSource reports whether a new source has listeners, or needs flooding or registering.
func (t *tib) wantsSource(i *iface, c inet.Channel) bool {
	if t.find(inet.AnySource(c.Group)) != nil || t.modeOf(c.Group) == Dense {
		return true
	}
	if !t.rps.Of(c.Group).IsValid() {
		return false
	}
	path := t.roots.peek(c.Source, c.Group)
	return path.local || t.config.Translations.Of(c) != nil || path.hop.direct && path.hop.iface == i && path.attested
}

// admitFlow is [tib.obtainFlow] for a data packet, which is counted if it is refused.
func (t *tib) admitFlow(c inet.Channel, i *iface, source netip.Addr) *route {
	r := t.obtainFlow(c, i)
	if r == nil {
		i.drop(source, inet.DropLimit)
	}
	return r
}

// obtainFlow returns a reviewed route that has a flow, or nil if the limits forbid that.
// The flow has come by an interface, which may be the register tunnel.
func (t *tib) obtainFlow(c inet.Channel, by *iface) *route {
	if r := t.find(c); r != nil && r.flow != nil {
		return r
	}
	if !share.Admits(maxFlows, t.flows, by.flows) || !t.admits(c, by) {
		return nil
	}
	r := t.obtain(c)
	startFlow(r, by)
	if r.flood != nil {
		r.flood.arrivedBy = by
	}
	t.reviewMarked()
	if r.flow == nil {
		return nil
	}
	return r
}

// receiveFromUpstream handles a packet on one of a route's incoming interfaces.
func (t *tib) receiveFromUpstream(r *route, i *iface) {
	if r.flow == nil && needsFlow(r) {
		t.obtainFlow(r.channel(), i)
	}
	for _, d := range r.downstream {
		d.backup.ReceiveData(backupActions{d})
	}
	if r.announces {
		announce(r)
	}
	if r.flood != nil {
		r.flood.graft.ReceiveData(r.rpfNeighbor(r.hop))
	}
	if _, s := r.inputs(); s != nil && s.second.iface == i {
		s.machine.Delivered()
	}
}

// needsFlow reports whether anything depends on a route's source being active.
func needsFlow(r *route) bool {
	if !r.wildcard && r.hop.direct && r.barredBy(r.hop.iface) {
		return false
	}
	if r.wildcard || r.mode != Sparse {
		return r.flood != nil || r.bidirectional()
	}
	if r.parent() != nil {
		return true
	}
	rp := r.rp()
	return rp.IsValid() && (r.hop.direct || r.root.path.Local || r.tib().rps.IsOurs(rp))
}

func startFlow(r *route, by *iface) {
	t := r.tib()
	r.flow = &flow{route: r, by: by, since: t.clock.Now(), packets: r.packets()}
	t.flows++
	by.flows++
	t.clock.Start(&r.flow.timer, keepalivePeriod, r.flow.checkActivity)
	r.mark()
}

func (f *flow) checkActivity() {
	packets := f.route.packets()
	if packets == f.packets && !f.refreshed {
		f.end()
		return
	}
	f.packets = packets
	f.refreshed = false
	f.Clock().Start(&f.timer, keepalivePeriod, f.checkActivity)
}

// keepAlive starts the Keepalive Timer of a source that its RP has been told of.
func (f *flow) keepAlive() {
	f.refreshed = true
	if f.msdp.refused {
		f.msdp.refused = false
		f.Clock().Start(&f.timer, keepalivePeriod, f.checkActivity)
	}
	if !f.keepalive {
		f.keepalive = true
		f.route.mark()
		f.route.tib().reviewMarked()
	}
}

func (f *flow) end() {
	f.route.tib().msdp.endFlow(f)
	f.Clock().Stop(&f.timer)
	f.Clock().Stop(&f.meter)
	f.register.Stop(f)
	f.route.tib().flows--
	f.by.flows--
	f.route.flow = nil
	f.route.mark()
}

func (f *flow) review() {
	r := f.route
	switch {
	case !needsFlow(r):
		f.end()
	case f.keepalive, f.msdp.refused, f.cutOff, r.bidirectional():
	case r.flood != nil, r.sptBit && r.joined():
		f.keepalive = true
	default:
		f.checkSwitchToSPT()
	}
}

// checkSwitchToSPT is CheckSwitchToSpt(S,G) of §4.2.1. Starting the Keepalive Timer makes
// the source's own tree desired.
func (f *flow) checkSwitchToSPT() {
	r := f.route
	policy := longestMatch(r.tib().config.SPT, r.group)
	switch f.wantedTree() {
	case engine.ShortestPath:
		f.keepalive = true
	case engine.RouterPolicy:
		f.applyPolicy(policy)
	case engine.NoHint, engine.SharedTree:
	}
}

func (f *flow) applyPolicy(policy SPTPolicy) {
	switch {
	case policy.Never:
	case policy.Threshold == 0:
		f.keepalive = true
	case !f.meter.Running():
		f.octets = f.carriedOctets()
		f.Clock().Start(&f.meter, meterPeriod, f.readMeter)
	}
}

func (f *flow) carriedOctets() uint64 { return f.route.tib().kernel.Traffic(f.route.channel()).Octets }

func (f *flow) readMeter() {
	r := f.route
	policy := longestMatch(r.tib().config.SPT, r.group)
	bits := 8 * (f.carriedOctets() - f.octets)
	if bits >= policy.Threshold && !policy.Never && f.wantedTree() == engine.RouterPolicy {
		f.keepalive = true
	}
	r.mark()
}

// wantedTree returns the strongest hint of the listeners that we serve from the shared
// tree. One that gives none leaves it to the router's policy.
func (f *flow) wantedTree() (tree engine.Tree) {
	r := f.route
	if _, available := r.rptHop(); !available {
		return engine.NoHint
	}
	for d := range r.interfaces {
		if !d.includedAsAny() || !d.parent().responsible() && !d.mayBackUp() {
			continue
		}
		hint := d.iface.hints[r.group].For(r.source())
		if hint == engine.NoHint {
			hint = engine.RouterPolicy
		}
		tree = max(tree, hint)
	}
	return tree
}
