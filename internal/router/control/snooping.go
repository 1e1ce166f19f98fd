package control

import (
	"net/netip"

	autorpwire "github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mrd"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

// What a snooping switch must be told: that this is a router, and which groups its protocols use.

// Groups returns those that the machine must join on an interface for its protocols' messages.
func (c Config) Groups(f inet.Family, name string) (groups []netip.Addr) {
	_, listened := c.Membership[name]
	settings, routed := c.routed(name)
	if listened || routed {
		groups = append(groups, wire.AllRouters(f))
	}
	if listened {
		groups = append(groups, wire.AllV3Routers(f))
	}
	if routed && !settings.Passive {
		groups = append(groups, pimwire.AllRouters(f))
	}
	if c.speaksPIM(name) && c.AutoRP.Enabled() {
		groups = append(groups, autorpwire.Groups()...)
	}
	return groups
}

// advertises reports whether the router is announced on an interface. On a feed that
// wants reports it is not, since a snooping switch would then send it every stream.
func (c Config) advertises(name string) bool {
	_, listened := c.Membership[name]
	settings, routed := c.routed(name)
	return c.RouterDiscovery.Interval > 0 && (listened || routed) && !settings.SendReports
}

// describeMembership gives router discovery the values for its advertisements (RFC 4286 §3.2.4, §3.2.5).
func (p *Plane) describeMembership(changes []engine.Change[string, membership.InterfaceState]) {
	for _, c := range changes {
		var m mrd.Membership
		if c.State != nil {
			m = mrd.Membership{QueryInterval: c.State.QueryInterval, Robustness: c.State.Robustness}
		}
		if p.config.Membership[c.Key].Version == wire.V1 {
			m.Robustness = 0
		}
		p.mrd.SetMembership(c.Key, m)
	}
}
