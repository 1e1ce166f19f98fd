package lacp

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Selection says whether a port may join the aggregator, or why not.
type Selection uint8

// All from TooFewLinks on are the standard's STANDBY.
const (
	NoPartner Selection = iota
	OtherPartner
	LoopedBack
	TooFewLinks
	PortalPrefersOther // another system of the portal has a lower partner
	Withheld           // by the portal
	Selected
	FallenBack
)

// A group is the ports that could aggregate with each other.
type group struct {
	lag.Partner

	individual string // the one port, if its partner aggregates with no other
}

func (p *port) group() group {
	g := group{Partner: lag.Partner{System: p.partner.Actor.System, Key: p.partner.Actor.Key}}
	if !p.partner.Actor.State.Has(wire.Aggregatable) {
		g.individual = p.name
	}
	return g
}

func (p *port) loopedBack() bool {
	return p.partner.Actor.System == p.actor.System && p.partner.Actor.Key == p.actor.Key
}

// choose prefers a partner that is in sync. It then keeps to the system that it
// has, and takes the lowest key, as a portal would of a partner that has split.
func (e *Engine) choose() (best group, inSync bool) {
	ports := slices.DeleteFunc(slices.Clone(e.ports), func(p *port) bool { return !p.hasPartner() || p.loopedBack() })
	if len(ports) == 0 {
		return group{}, false
	}
	first := func(a, b bool) int { return map[[2]bool]int{{true, false}: -1, {false, true}: 1}[[2]bool{a, b}] }
	p := slices.MinFunc(ports, func(a, b *port) int {
		g, h := a.group(), b.group()
		return cmp.Or(first(a.partnerInSync(), b.partnerInSync()), first(g.System == e.chosen.System, h.System == e.chosen.System),
			g.Compare(h.Partner), first(g == e.chosen, h == e.chosen))
	})
	return p.group(), p.partnerInSync()
}

func (p *port) partnerInSync() bool { return p.partner.Actor.State.Has(wire.InSync) }

func (e *Engine) selectPorts() (share lag.Share) {
	chosen, inSync := e.choose()
	e.chosen = chosen
	if inSync {
		share.Partner = chosen.Partner
	}
	for _, p := range e.ports {
		share.Heard = share.Heard || p.hasPartner()
		switch {
		case p.received == LACPDisabled, p.hasPartner() && !p.loopedBack() && p.group() == chosen:
			p.selected = Selected
			share.Candidates++
		case !p.hasPartner():
			p.selected = NoPartner
		case p.loopedBack():
			p.selected = LoopedBack
		default:
			p.selected = OtherPartner
		}
	}
	allowed, v := Selected, e.verdict
	switch {
	case v.Withhold, v.Forming:
		allowed = Withheld
	case v.Partner != lag.Partner{} && v.Partner != chosen.Partner:
		allowed = PortalPrefersOther
	case int(share.Candidates)+v.Candidates < e.config.MinLinks:
		allowed = TooFewLinks
	}
	for _, p := range e.ports {
		if p.selected == Selected {
			p.selected = allowed
		}
	}
	if p := e.fallbackPort(); p != nil && !share.Heard && allowed != Withheld {
		share.Fallback = true
		if v.MayFallBack {
			p.selected = FallenBack
		}
	}
	return share
}

// fallbackPort keeps to the port in use, or else takes the best identifier.
func (e *Engine) fallbackPort() (best *port) {
	for _, p := range e.ports {
		switch {
		case !e.config.Fallback || p.received != Defaulted || p.fallbackWhile.Running():
		case p.mux == Distributing:
			return p
		case best == nil || cmp.Or(cmp.Compare(p.actor.Port.Priority, best.actor.Port.Priority), cmp.Compare(p.actor.Port.Number, best.actor.Port.Number)) < 0:
			best = p
		}
	}
	return best
}
