package drcp

import (
	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// What the portal requires of this system's LACP, so that the partner sees one system.

func (e *Engine) updateDirective() {
	v := &e.view
	d := lag.Directive{
		Key:         v.operKey(),
		Partner:     v.lowestPartner(),
		Forming:     e.forming.Running(),
		Withhold:    e.mustYield() || e.stranded(),
		Settling:    e.settling(),
		Isolated:    len(e.ipps) > 0,
		MayFallBack: e.mayFallBack(),

		LowestOfSplit:         e.lowestOfSplit(),
		PartnerKeyBeforeSplit: e.history.PartnerKey,
	}
	for s := range v.all {
		if s.Number() != e.config.Number {
			d.Candidates += int(s.Candidates)
			d.Distributing = d.Distributing || len(s.Ports) > 0
			d.Isolated = false
		}
	}
	e.directive = d
}

func (v *view) lowestPartner() (lowest lag.Partner) {
	var none lag.Partner
	for s := range v.all {
		if s.Partner != none && (lowest == none || s.Partner.Compare(lowest) < 0) {
			lowest = s.Partner
		}
	}
	return lowest
}

// settling reports whether it is too early to attach another port.
func (e *Engine) settling() bool {
	// The neighbour floods in our place while we have no member, and must stop first.
	neighborMayFlood := e.iplIsNetwork() && !e.view.agreed
	// When a split heals, the partner takes our ports at once. The other part may not have
	// let go of our conversations yet.
	newKey := e.view.operKey() != e.agreedKey
	return e.gatewaysStale || neighborMayFlood || newKey
}

// stranded reports whether we could hand frames to no gateway, though another part of the
// portal may have one. The partner must then send them there.
func (e *Engine) stranded() bool {
	if e.gatewayUp {
		return false
	}
	anyGateway := e.view.any(func(s *wire.System) bool { return s.Gateway })
	return e.iplIsNetwork() || !e.view.reachesNeighbors(e.ipps) && !anyGateway
}

// mayFallBack picks the lowest system that is ready, if none hears LACP. That starts only
// in an agreed view, so that no two fall back at once.
func (e *Engine) mayFallBack() bool {
	if e.view.any(func(s *wire.System) bool { return s.Heard }) {
		return false
	}
	for s := range e.view.all {
		if s.Fallback {
			return s.Number() == e.config.Number && (e.directive.MayFallBack || e.view.agreed)
		}
	}
	return false
}
