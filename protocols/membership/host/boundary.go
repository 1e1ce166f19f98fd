package host

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// screen takes out of a group's records what the boundary would not let in. The sockets
// keep theirs, so a boundary that is loosened has them reported at once.
func (g *group) screen(wanted engine.Records) engine.Records {
	i := g.iface
	if len(i.config.Boundary.Rules) == 0 || wanted.Empty() {
		g.withheld = false
		return wanted
	}
	crosses := func(source netip.Addr) bool {
		return !i.config.Boundary.Stops(inet.Channel{Source: source, Group: g.addr}, forwarding.Inbound)
	}
	screened := wanted
	screened.Include = addrset.Filter(wanted.Include, crosses)
	if screened.Empty() || !crosses(i.family.Zero()) {
		screened = engine.Records{}
	}
	withheld := !screened.Equal(wanted)
	if withheld && !g.withheld {
		i.out.Stops = append(i.out.Stops, forwarding.Stop{Interface: i.link.Name, Message: forwarding.Report, Direction: forwarding.Outbound})
	}
	if withheld != g.withheld {
		g.markChanged()
	}
	g.withheld = withheld
	return screened
}

func (i *iface) boundaryChanged() {
	i.sweep(sweepBoundary, i.allGroups, func(g *group) {
		g.catchUp()
		g.review()
	})
}
