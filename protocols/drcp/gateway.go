package drcp

import (
	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/internal/conversation"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The DRNI Gateway and Aggregator machine, with the IPP and the sharing machines. They
// give each conversation the first gateway of its list that is up, and each IPL its use.
// An entry that changes forwards nothing until all systems have agreed on the view.

// moveTowards takes the next step from an entry's value to the wanted one, by way of zero.
func moveTowards[T comparable](entry, wanted T, agreed bool) (next T) {
	if agreed || entry == wanted {
		return wanted
	}
	return next
}

// iplIsNetwork reports whether an IPL that is shared by time is the network's at present.
// No frame can then cross it from a gateway to a port, so each system is its own gateway.
func (e *Engine) iplIsNetwork() bool {
	sharedByTime := len(e.ipps) == 1 && e.ipps[0].sharing.Method == lag.ByTime
	return sharedByTime && !e.view.any(func(s *wire.System) bool { return s.Blocked })
}

func (e *Engine) updateGateways() {
	if !e.gatewaysStale {
		return
	}
	gatewaysDone := e.updateConversations()
	iplsDone := e.updateIPLs()
	e.gatewaysStale = !gatewaysDone || !iplsDone
}

// updateConversations reports whether all have their final direction.
func (e *Engine) updateConversations() (done bool) {
	v := &e.view
	alone := e.iplIsNetwork()
	var available []uint16
	for s := range v.all {
		if s.Gateway && (s.Number() == e.config.Number || !alone) {
			available = append(available, uint16(s.Number()))
		}
	}
	safe := v.agreed && !v.any(func(s *wire.System) bool { return s.TakeoverPending })

	done = true
	clear(e.gatewayMasks[:])
	for id, order := range e.inForce.gateways.Orders {
		if order == nil || alone {
			order = available
		}
		owner := conversation.First(order, available)
		e.gatewayMasks[owner].Add(id)
		e.gateways[id] = moveTowards(e.gateways[id], v.directions[owner], safe)
		done = done && e.gateways[id] == v.directions[owner]
	}
	return done
}

// updateIPLs reports whether all have their final use.
func (e *Engine) updateIPLs() (done bool) {
	done = true
	for n, i := range e.ipps {
		wanted := e.wantedUse(n)
		staysNetwork := i.use >= lag.Network && wanted >= lag.Network
		i.use = moveTowards(i.use, wanted, e.view.agreed || staysNetwork)
		done = done && i.use == wanted
	}
	return done
}

func (e *Engine) wantedUse(n int) lag.Use {
	number := e.ipps[n].config.Neighbor
	neighbor := &e.view.systems[number]
	neighborFloods := neighbor.Gateway && (neighbor.Candidates > 0 || len(neighbor.Ports) > 0)
	switch {
	case e.iplIsNetwork() && neighborFloods:
		return lag.Network
	case e.iplIsNetwork():
		return lag.NetworkAlone
	case e.view.directions[number] == viaIPL(n):
		return lag.Open
	default:
		return lag.Closed
	}
}

// A Plan is the portal's part of the dataplane's tables.
type Plan struct {
	// Gateways is valid until the next call to the engine.
	Gateways *lag.Directions
	// GatewayAlgorithm is the one in force.
	GatewayAlgorithm lag.Algorithm
	IPLs             [2]lag.IPL
	// Links holds the direction of each link of the other systems that frames can reach,
	// by its link number.
	Links map[uint16]lag.Direction
	// Agreed is set when conversations may move to those links.
	Agreed bool
	// Distributing counts the links of the other systems, even while the IPL is the network's.
	Distributing int
}

// Plan follows [Engine.Settle].
func (e *Engine) Plan() Plan {
	p := Plan{Gateways: &e.gateways, GatewayAlgorithm: e.inForce.gatewayAlgorithm, Links: map[uint16]lag.Direction{}, Agreed: e.view.agreed}
	for n, i := range e.ipps {
		p.IPLs[n] = lag.IPL{Sharing: i.sharing, Interface: i.name, Neighbor: i.neighborMAC, Use: i.use}
	}
	for s := range e.view.all {
		if s.Number() == e.config.Number {
			continue
		}
		p.Distributing += len(s.Ports)
		if e.iplIsNetwork() {
			continue
		}
		for _, port := range s.Ports {
			p.Links[port.Link] = e.view.directions[s.Number()]
		}
	}
	return p
}
