package relay

import (
	"maps"
	"slices"

	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// assigned is what the table of ports was last worked out from.
type assigned struct {
	local, remote map[uint16]lag.Way
	agreed        bool
}

// buildTables also returns how many links distribute, in the whole portal.
func (r *Relay) buildTables() (*lag.Tables, int) {
	c := &r.config.LACP
	t := &lag.Tables{Ports: r.tables.Ports}
	t.PortAlgorithm, t.GatewayAlgorithm, t.Services, t.DiscardWrong = c.Algorithm, lag.Unspecified, c.Services, r.lacp.DiscardsWrong()
	plan := drcp.Plan{Agreed: true}
	if r.portal != nil {
		plan = r.portal.Plan()
		t.GatewayAlgorithm, t.Gateways, t.IPLs = r.config.Portal.GatewayAlgorithm, *plan.Gateways, plan.IPLs
		// Apart, each system takes in whatever comes to it.
		t.DiscardWrong = t.DiscardWrong && t.IPLs[0].Use < lag.Network
	} else {
		for id := range t.Gateways {
			t.Gateways[id] = lag.MyGateway
		}
	}
	next := assigned{remote: plan.Links, agreed: plan.Agreed}
	t.Members, next.local = r.lacp.Members()
	if r.local == nil || next.agreed != r.agreed || !maps.Equal(next.local, r.local) || !maps.Equal(next.remote, r.remote) {
		r.assigned = next
		r.assign(&t.Ports, t.IPLs[0].Use >= lag.Network)
	}
	return t, len(next.local) + plan.Distributing
}

// assign gives each conversation the first link of its list that works. One that
// must wait for the portal to agree goes by a link of our own meanwhile, if there
// is any: a frame has only one copy, so that can reorder but not repeat it.
func (r *Relay) assign(ports *lag.Ways, apart bool) {
	a := &r.assigned
	r.carried = map[uint16]*lag.Mask{}
	local := slices.Sorted(maps.Keys(a.local))
	all := slices.AppendSeq(slices.Clone(local), maps.Keys(a.remote))
	slices.Sort(all)
	for id, order := range r.config.LACP.Lists.Orders {
		pick := func(links []uint16) uint16 {
			if link := lag.First(order, links); link != 0 || order != nil && !apart {
				return link
			}
			return lag.Spread(id, links)
		}
		link := pick(all)
		way, ours := a.local[link]
		if !ours {
			way = a.remote[link]
			if way != ports[id] && !a.agreed {
				way = a.local[pick(local)]
			}
		}
		ports[id] = way
		if r.carried[link] == nil {
			r.carried[link] = &lag.Mask{}
		}
		r.carried[link].Add(id)
	}
}
