package pim

import (
	"net/netip"

	autorpwire "github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/rp"
)

// What PIM needs to know of Auto-RP, which is an engine of its own.

// SetAutoRP tells whether Auto-RP runs. It then floods its own two groups, so they get no
// routes. Once it has stopped, the listeners' interests in them must be told again.
func (e *Engine) SetAutoRP(now engine.Instant, runs bool) {
	e.clock.Tick(now)
	if runs == e.tib.autoRPRuns {
		return
	}
	e.tib.autoRPRuns = runs
	for _, group := range autorpwire.Groups() {
		e.tib.sweeps.groups(netip.PrefixFrom(group, group.BitLen()))
	}
	e.finishEvent()
}

// SetAutoRPMappings replaces the mappings that Auto-RP has learnt. It reads only their Groups, RP and Negative.
func (e *Engine) SetAutoRPMappings(now engine.Instant, mappings []Mapping) {
	e.clock.Tick(now)
	var learnt []rp.Mapping
	for _, m := range mappings {
		learnt = append(learnt, rp.Mapping{Groups: m.Groups, RP: m.RP, Negative: m.Negative, AutoRP: true})
	}
	e.followMappings(e.rps.LearnAutoRP(learnt))
	e.finishEvent()
}

// leftToAutoRP reports whether a group carries the messages of an Auto-RP that runs.
func (t *tib) leftToAutoRP(group netip.Addr) bool {
	return t.autoRPRuns && (group == autorpwire.Announcement.Group() || group == autorpwire.Mapping.Group())
}

// leftToOthers reports whether a group is not PIM's to route.
func (t *tib) leftToOthers(group netip.Addr) bool {
	return t.config.Proxied.Contains(group) || t.leftToAutoRP(group)
}
