package relay

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// carrierHold keeps the carrier while a link comes into sync again, as after a change of
// key. Routes and neighbours would take far longer to come back than the link does.
const carrierHold = time.Second

// carrier is that of the aggregate's own interface.
type carrier struct {
	up        bool
	heldUntil engine.Instant // Never unless it is being held
}

func (c *carrier) update(now engine.Instant, enoughLinks bool, ports []lacp.PortState) {
	syncing := slices.ContainsFunc(ports, func(p lacp.PortState) bool {
		return p.Selection == lacp.Selected && p.Mux != lacp.Distributing
	})
	if !enoughLinks && c.up && syncing && now < c.heldUntil {
		c.heldUntil = min(c.heldUntil, now.Add(carrierHold))
		return
	}
	*c = carrier{up: enoughLinks, heldUntil: engine.Never}
}

// hasEnoughLinks takes the number of links that distribute, in the whole portal.
func (e *Engine) hasEnoughLinks(aggregator lag.AggregatorState, links int) bool {
	// While the IPL is the network's, only the bridge can reach the other system's links.
	reachable := len(aggregator.Ports) > 0 || links > 0 && !iplIsNetwork(&e.tables)
	// With no partner, a link can only be one that has fallen back, and that is enough.
	fallenBack := !e.config.LACP.Static && aggregator.Partner == lag.Partner{} && e.directive.Partner == lag.Partner{}
	return reachable && (links >= e.config.LACP.MinLinks || fallenBack)
}
