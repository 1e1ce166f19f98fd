package pim

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
)

// When listeners move a source from the shared tree to its own: RFC 7761 §4.2.1.

// meterPeriod is the time over which a rate is held against a threshold.
const meterPeriod = time.Second

func (r *route) checkSwitchToSPT() {
	f, e := r.flow, r.origin.Engine
	switch tree, policy := r.wish(), r.sptPolicy(); {
	case tree < engine.RouterPolicy, tree == engine.RouterPolicy && policy.Never:
	case tree == engine.ShortestPath, policy.Threshold == 0:
		f.keepalive = true
	case !f.meter.Running():
		f.octets = e.kernel.Traffic(r.channel()).Octets
		e.clock.Start(&f.meter, meterPeriod, r.readMeter)
	}
}

// wish returns the strongest hint of the links that we serve from the shared
// tree. One that gives none leaves it to the policy.
func (r *route) wish() (tree engine.Tree) {
	if _, shared := r.sharedHop(); !shared {
		return engine.NoHint
	}
	for b := range r.views() {
		if !b.listenedAsAny() || !b.parent().serves() {
			continue
		}
		hint := b.iface.hints[r.group].For(r.source())
		if hint == engine.NoHint {
			hint = engine.RouterPolicy
		}
		tree = max(tree, hint)
	}
	return tree
}

func (r *route) sptPolicy() SPTPolicy {
	return longestMatch(r.origin.config.SPT, r.group, func(p SPTPolicy) netip.Prefix { return p.Groups })
}

func (r *route) readMeter() {
	bits, policy := 8*(r.origin.kernel.Traffic(r.channel()).Octets-r.flow.octets), r.sptPolicy()
	r.flow.keepalive = r.flow.keepalive || bits >= policy.Threshold && !policy.Never && r.wish() == engine.RouterPolicy
	r.unsettle()
}

func (i *iface) setHints(group netip.Addr, hints engine.Hints) {
	if len(hints) == 0 {
		delete(i.hints, group)
		return
	}
	if i.hints == nil {
		i.hints = map[netip.Addr]engine.Hints{}
	}
	i.hints[group] = hints
}
