package pim

// The RP's side of MSDP (RFC 3618 §3), which is an engine of its own. That engine holds the
// sources of other RPs. Only those whose group has listeners become routes here.

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const (
	// rpKeepalivePeriod is that of RFC 7761 §4.11: how long a source counts as ours after a Register.
	rpKeepalivePeriod = 185 * time.Second
	// refusalTime outlasts the packets that are still on their way when a source is pruned.
	// Each of them would otherwise have it joined again.
	refusalTime = 10 * time.Second
)

// MSDPOutput is what MSDP is to be told.
type MSDPOutput struct {
	// OwnSources holds changes, in order.
	OwnSources []OwnSource
	// Wanted holds the groups that have come to have listeners, and so need their [RemoteSource]s.
	Wanted []netip.Addr
}

// An OwnSource is an active one that registers with this router as its RP, or would have to.
type OwnSource struct {
	inet.Channel

	RP     netip.Addr // invalid if it has ceased to be one
	Packet []byte     // its first; optional
}

// A RemoteSource is one that another RP has announced.
type RemoteSource struct {
	inet.Channel

	Peer    netip.Addr // that it was heard from
	Packet  []byte     // one that came with the announcement; optional
	Refused bool       // a filter no longer admits it, so its stream is to end
}

// SetMSDP tells whether MSDP runs. While it does not, the engine has no [MSDPOutput].
func (e *Engine) SetMSDP(now engine.Instant, runs bool) {
	e.clock.Tick(now)
	if runs != e.tib.msdp.runs {
		e.tib.msdp.runs = runs
		clear(e.tib.msdp.shares)
		e.tib.sweeps.anySourceGroups(e.family.AllGroups())
		e.finishEvent()
	}
}

// ReceiveRemoteSource handles an announcement, much as a Register. It is to be repeated
// while the source lasts, and when its group is among [MSDPOutput.Wanted].
func (e *Engine) ReceiveRemoteSource(now engine.Instant, s RemoteSource) {
	e.clock.Tick(now)
	if !e.tib.routable(s.Channel) {
		return
	}
	e.tib.freshen(s.Channel)
	if s.Refused {
		e.tib.msdp.refuse(s.Channel)
	} else {
		e.tib.msdp.join(s)
	}
	e.finishEvent()
}

// A sourceExchange is the TIB's part of MSDP.
type sourceExchange struct {
	tib  *tib
	runs bool
	// shares are what the flows of remote sources count against, by peer. So a peer cannot
	// crowd out the sources of another, nor those that register.
	shares map[netip.Addr]*iface
}

// shareName is that of each share. No real interface can have it.
const shareName = "/msdp"

func newSourceExchange(t *tib) sourceExchange {
	return sourceExchange{tib: t, shares: map[netip.Addr]*iface{}}
}

// exchanged is a flow's part of MSDP.
type exchanged struct {
	registered  timer.Timer // runs while Registers come
	announcedBy netip.Addr  // the RP that MSDP was told of, while it is an own source
	// begun says that its first packet has passed.
	begun bool
	// refused keeps its Keepalive Timer from running.
	refused bool
}

func (x *sourceExchange) join(s RemoteSource) {
	t := x.tib
	if all := t.find(inet.AnySource(s.Group)); all == nil || !all.solicits {
		return
	}
	if x.shares[s.Peer] == nil {
		x.shares[s.Peer] = newInterface(shareName, t, nil)
	}
	r := t.obtainFlow(s.Channel, x.shares[s.Peer])
	if r == nil {
		t.out.global().Drops[inet.DropLimit]++
		return
	}
	if r.cutOff() { // it now registers with the other RP
		r.flow.setRegisteredBy(netip.Addr{})
	}
	r.flow.keepAlive()
	if s.Packet != nil && r.takesFrom(t.tunnel) { // §8
		t.out.Decapsulated = append(t.out.Decapsulated, wire.Register{Packet: s.Packet})
	}
}

// refuse prunes a source, unless it is our own or someone has joined it by name.
func (x *sourceExchange) refuse(c inet.Channel) {
	r := x.tib.find(c)
	if r == nil || r.flow == nil || !x.tib.rps.IsOurs(r.rp()) || isOwnSource(r) {
		return
	}
	f := r.flow
	f.msdp.refused = true
	f.keepalive = false
	f.Clock().Start(&f.timer, refusalTime, f.end)
	r.mark()
}

// isOwnSource holds at the RP. A source that it merely carries is not its own (§6), and nor
// is one on a link whose DR is another router, unless that registers it here (§3).
func isOwnSource(r *route) bool {
	if r.flow == nil || r.cutOff() || r.mode != Sparse || !r.tib().rps.IsOurs(r.rp()) {
		return false
	}
	return r.flow.msdp.registered.Running() || isFirstHop(r)
}

// isForeign reports whether a route's flow is there only because another RP announced it.
// A Null-Register would have an anycast peer take it for its own.
func (x *sourceExchange) isForeign(r *route) bool {
	return r.flow.by.link.Name == shareName && !isOwnSource(r)
}

// review puts out what has changed for MSDP about a route.
func (x *sourceExchange) review(r *route) {
	t := x.tib
	switch {
	case r.wildcard:
		solicits := x.runs && r.mode == Sparse && t.rps.IsOurs(r.rp()) && r.joinDesired()
		if solicits && !r.solicits {
			t.out.MSDP.Wanted = append(t.out.MSDP.Wanted, r.group)
		}
		r.solicits = solicits
	case x.runs && isOwnSource(r):
		x.announce(r.flow, r.rp())
	case r.flow != nil:
		x.announce(r.flow, netip.Addr{})
	}
}

// announce takes an invalid RP for a flow that is not an own source.
func (x *sourceExchange) announce(f *flow, rp netip.Addr) {
	if rp == f.msdp.announcedBy {
		return
	}
	f.msdp.announcedBy = rp
	if x.runs {
		x.tib.out.MSDP.OwnSources = append(x.tib.out.MSDP.OwnSources, OwnSource{Channel: f.route.channel(), RP: rp})
	}
}

func (x *sourceExchange) endFlow(f *flow) {
	x.tib.clock.Stop(&f.msdp.registered)
	x.announce(f, netip.Addr{})
}

// noteRegister follows each Register that is accepted.
func (x *sourceExchange) noteRegister(f *flow, m wire.Register) {
	wasRegistered := f.msdp.registered.Running()
	x.tib.clock.Start(&f.msdp.registered, rpKeepalivePeriod, f.route.mark)
	if !wasRegistered {
		f.route.mark()
		x.review(f.route)
	}
	if m.Null {
		f.msdp.begun = true
	} else {
		x.notePacket(f, m.Packet)
	}
}

// notePacket passes an own source's first packet to MSDP.
func (x *sourceExchange) notePacket(f *flow, packet []byte) {
	if rp := f.msdp.announcedBy; rp.IsValid() && !f.msdp.begun {
		x.tib.out.MSDP.OwnSources = append(x.tib.out.MSDP.OwnSources, OwnSource{Channel: f.route.channel(), RP: rp, Packet: slices.Clone(packet)})
	}
	f.msdp.begun = true
}

// awaitsFirstPacket reports whether the dataplane is to hand over a packet, although the
// source is on the RP's own link and needs no Register.
func (x *sourceExchange) awaitsFirstPacket(r *route) bool {
	return x.runs && r.flow == nil && r.mode == Sparse && isFirstHop(r) && x.tib.rps.IsOurs(r.rp())
}

// restoreFlow gives a source that was registering a whole period to do so again.
func (x *sourceExchange) restoreFlow(f *flow, registered bool) {
	f.msdp.begun = true
	if registered {
		x.tib.clock.Start(&f.msdp.registered, rpKeepalivePeriod, f.route.mark)
	}
}
