package lacp

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The Selection Logic chooses one partner for the aggregator, and selects the ports that
// lead to it. They stand by while they are too few, or while the portal holds them back.
// If no port hears LACP, one may fall back and forward alone.

// Selection says whether a port may join the aggregator, or why not.
type Selection uint8

// The selections.
const (
	// These are the standard's UNSELECTED.
	NoPartner Selection = iota
	OtherPartner
	LoopedBack

	// These are STANDBY.
	TooFewLinks
	PortalPrefersOther // another system of the portal has a lower partner
	Withheld           // by the portal

	// These are SELECTED.
	Selected
	FallenBack
)

// selectedValue is the standard's variable Selected.
type selectedValue uint8

const (
	isUnselected selectedValue = iota
	isStandby
	isSelected
)

func (s Selection) selected() selectedValue {
	switch s {
	case Selected, FallenBack:
		return isSelected
	case TooFewLinks, PortalPrefersOther, Withheld:
		return isStandby
	default:
		return isUnselected
	}
}

// A lagID is the partner's half of a LAG ID. Ports with the same one can aggregate.
type lagID struct {
	lag.Partner

	individual string // the one port, if its partner aggregates it with no other
}

func (p *port) lagID() lagID {
	id := lagID{Partner: lag.Partner{System: p.partner.Actor.System, Key: p.partner.Actor.Key}}
	if !p.partnerHas(wire.Aggregatable) {
		id.individual = p.name
	}
	return id
}

func (p *port) loopedBack() bool {
	return p.partner.Actor.System == p.actor.System && p.partner.Actor.Key == p.actor.Key
}

// selectPorts returns all of the aggregator's state but its ports.
func (e *Engine) selectPorts() (state lag.AggregatorState) {
	chosen, inSync := e.choosePartner()
	e.chosen = chosen
	if inSync {
		state.Partner = chosen.Partner
	}
	for _, p := range e.ports {
		p.selection = p.selectionFor(chosen)
		if p.selection == Selected {
			state.Candidates++
		}
	}
	allowed := e.selectionOfCandidates(int(state.Candidates))
	for _, p := range e.ports {
		if p.selection == Selected {
			p.selection = allowed
		}
	}

	state.Heard = e.anyPort((*port).hasPartner)
	fallback := e.fallbackPort()
	state.Fallback = fallback != nil && !state.Heard && allowed != Withheld
	if state.Fallback && e.directive.MayFallBack {
		fallback.selection = FallenBack
	}
	return state
}

// choosePartner prefers one that is in sync. It then keeps to the system that it has, and
// takes the lowest key, as a portal would of a partner that has split.
func (e *Engine) choosePartner() (id lagID, inSync bool) {
	ports := slices.DeleteFunc(slices.Clone(e.ports), func(p *port) bool { return !p.hasPartner() || p.loopedBack() })
	if len(ports) == 0 {
		return lagID{}, false
	}
	best := slices.MinFunc(ports, func(p, q *port) int {
		a, b := p.lagID(), q.lagID()
		return cmp.Or(
			trueFirst(p.partnerHas(wire.InSync), q.partnerHas(wire.InSync)),
			trueFirst(a.System == e.chosen.System, b.System == e.chosen.System),
			a.Compare(b.Partner),
			trueFirst(a == e.chosen, b == e.chosen),
		)
	})
	return best.lagID(), best.partnerHas(wire.InSync)
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	default:
		return 1
	}
}

// selectionFor judges a port by its partner alone.
func (p *port) selectionFor(chosen lagID) Selection {
	switch {
	case p.receive == LACPDisabled:
		return Selected
	case !p.hasPartner():
		return NoPartner
	case p.loopedBack():
		return LoopedBack
	case p.lagID() != chosen:
		return OtherPartner
	default:
		return Selected
	}
}

// selectionOfCandidates judges the ports that lead to the chosen partner, all together.
func (e *Engine) selectionOfCandidates(count int) Selection {
	d := e.directive
	switch {
	case d.Withhold, d.Forming:
		return Withheld
	case d.Partner != lag.Partner{} && d.Partner != e.chosen.Partner:
		return PortalPrefersOther
	case count+d.Candidates < e.config.MinLinks:
		return TooFewLinks
	default:
		return Selected
	}
}

// fallbackPort keeps to the port in use, or else takes the lowest identifier. It returns
// nil if no port may fall back.
func (e *Engine) fallbackPort() (best *port) {
	if !e.config.Fallback {
		return nil
	}
	for _, p := range e.ports {
		if p.receive != Defaulted || p.fallbackWhile.Running() {
			continue
		}
		if p.mux == Distributing {
			return p
		}
		if best == nil || lowerPortID(p.actor.Port, best.actor.Port) {
			best = p
		}
	}
	return best
}

func lowerPortID(a, b lag.PortID) bool {
	return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(a.Number, b.Number)) < 0
}
