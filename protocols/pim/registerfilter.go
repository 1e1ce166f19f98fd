package pim

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The RP's Register filters, and the boundaries that Registers meet. A running source sends
// only a Null-Register each minute, so a change of either must not wait for its next one.

// maxRefusals bounds the refused sources that the RP remembers. Others wait for their DR's next probe.
const maxRefusals = 4096

// filtersRegister reports whether the filters refuse a router's Registers for a channel.
func (t *tib) filtersRegister(router netip.Addr, c inet.Channel) bool {
	_, peers := t.rps.Anycast(t.rps.Of(c.Group))
	return !t.config.RegisterSources.Admits(c.Source) || !slices.Contains(peers, router) && !t.config.RegisterRouters.Admits(router)
}

// refusesRegister is [tib.filtersRegister] with the boundaries.
func (t *tib) refusesRegister(router netip.Addr, c inet.Channel) bool {
	_, stopped := t.channelBoundary(router, c, forwarding.Inbound)
	return stopped || t.filtersRegister(router, c)
}

// screenRegister returns why a Register is refused, or nil.
func (t *tib) screenRegister(router netip.Addr, c inet.Channel) error {
	name, stopped := t.channelBoundary(router, c, forwarding.Inbound)
	if !stopped && !t.filtersRegister(router, c) {
		return nil
	}
	t.refusals.note(router, c)
	if r := t.find(c); r != nil && r.flow != nil {
		r.flow.receiveRefusedRegister(router)
	}
	if !stopped {
		return inet.DropFiltered
	}
	t.out.countStop(name, forwarding.Register, forwarding.Inbound)
	return errAtBoundary
}

// isRPOf reports whether we take Registers for a group.
func (t *tib) isRPOf(group netip.Addr) bool {
	return t.rps.IsOurs(t.rps.Of(group)) && t.modeOf(group) == Sparse
}

func (f *flow) acceptRegister(router netip.Addr, m wire.Register) {
	f.setRegisteredBy(router)
	f.route.tib().msdp.noteRegister(f, m)
	f.keepAlive()
	f.route.tib().reviewMarked()
}

func (f *flow) setRegisteredBy(router netip.Addr) {
	if f.cutOff || f.registeredBy != router {
		f.cutOff = false
		f.registeredBy = router
		f.route.mark()
	}
}

// receiveRefusedRegister keeps a source cut off for as long as any last hop joins it.
func (f *flow) receiveRefusedRegister(router netip.Addr) {
	if router == f.registeredBy {
		f.followRegisterPolicy()
		f.refreshed = f.refreshed || slices.ContainsFunc(f.route.downstream, (*downstream).joined)
	}
}

// followRegisterPolicy judges a running source again, at its DR and at its RP.
func (f *flow) followRegisterPolicy() {
	t, c := f.route.tib(), f.route.channel()
	if f.registerStopped && f.register.RP().IsValid() {
		_, f.registerStopped = t.channelBoundary(f.register.RP(), c, forwarding.Outbound)
		if !f.registerStopped {
			f.register.Stop(f) // the review enters Join again
		}
	}
	if !f.registeredBy.IsValid() {
		return
	}
	cutOff := t.isRPOf(c.Group) && t.refusesRegister(f.registeredBy, c)
	if cutOff != f.cutOff {
		f.cutOff = cutOff
		f.keepalive = !cutOff
		f.route.mark()
	}
}

// cutOff reports whether we, as the RP, have come to refuse a source that was running.
func (r *route) cutOff() bool { return r.flow != nil && r.flow.cutOff }

// joinsCutOffSource reports whether the (S,G) Join is to be taken for that of a last hop which
// learnt of the source from us. It would otherwise keep the stream going for ever.
func joinsCutOffSource(d *downstream) bool {
	if !d.route.cutOff() {
		return false
	}
	all := d.parent()
	return all != nil && all.joined()
}

// A refusalTable holds the sources whose Registers the RP has lately refused.
type refusalTable struct {
	tib       *tib
	byChannel map[inet.Channel]*refusal
}

type refusal struct {
	router netip.Addr
	expiry timer.Timer
}

func (rs *refusalTable) note(router netip.Addr, c inet.Channel) {
	r := rs.byChannel[c]
	if r == nil && len(rs.byChannel) >= maxRefusals {
		return
	}
	if r == nil {
		r = &refusal{}
		rs.byChannel[c] = r
	}
	r.router = router
	rs.tib.clock.Start(&r.expiry, keepalivePeriod, func() { delete(rs.byChannel, c) })
}

// retry takes up the sources that are no longer refused, as if their Registers had come again.
func (rs *refusalTable) retry() {
	if len(rs.byChannel) == 0 {
		return
	}
	rs.tib.sweeps.queue.Add(sweepKey{kind: ofRefusals}, func() sweep.Step {
		left := slices.SortedFunc(maps.Keys(rs.byChannel), inet.Channel.Compare)
		return func() bool {
			if len(left) == 0 {
				return false
			}
			rs.retryOne(left[0])
			left = left[1:]
			return true
		}
	})
}

func (rs *refusalTable) retryOne(c inet.Channel) {
	t, refused := rs.tib, rs.byChannel[c]
	if refused == nil || !t.routable(c) || !t.isRPOf(c.Group) || t.refusesRegister(refused.router, c) {
		return
	}
	t.clock.Stop(&refused.expiry)
	delete(rs.byChannel, c)
	t.freshen(c)
	if r := t.obtainFlow(c, t.tunnel); r != nil {
		r.flow.acceptRegister(refused.router, wire.NullRegister(c))
	}
}

func (e *Engine) followRegisterFilters(old *Config) {
	if !slices.Equal(old.RegisterSources, e.config.RegisterSources) || !slices.Equal(old.RegisterRouters, e.config.RegisterRouters) {
		e.tib.sweeps.anySourceGroups(e.family.AllGroups())
		e.tib.refusals.retry()
	}
}
