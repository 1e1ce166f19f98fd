package relay

import (
	"maps"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/internal/conversation"
	"github.com/coppice-net/coppice/protocols/lag"
)

// An assignment gives each port conversation a link. Its maps are by link number.
type assignment struct {
	// What it is worked out from.
	local, remote map[uint16]lag.Direction
	agreed        bool

	carried map[uint16]*lag.Mask
}

// buildTables also returns how many links distribute, in the whole portal.
func (e *Engine) buildTables() (*lag.Tables, int) {
	members := e.lacp.Plan()
	if e.backup != nil {
		e.backup.narrow(&members)
	}
	t := &lag.Tables{Ports: e.tables.Ports}
	t.PortAlgorithm = e.inForce.Algorithm
	t.Services = e.inForce.Services
	t.Members = members.Members

	portal := drcp.Plan{Agreed: true}
	if e.portal == nil {
		t.GatewayAlgorithm = lag.Unspecified
		for id := range t.Gateways {
			t.Gateways[id] = lag.MyGateway
		}
	} else {
		portal = e.portal.Plan()
		t.GatewayAlgorithm = portal.GatewayAlgorithm
		t.Gateways = *portal.Gateways
		t.IPLs = portal.IPLs
	}

	next := assignment{local: members.Links, remote: portal.Links, agreed: portal.Agreed}
	if !e.assignment.holdsFor(&next) {
		next.assign(e.inForce.Lists, t)
		e.assignment = next
	}
	moving := e.lacp.Moving(&t.Ports)
	// While the IPL is the network's, each system takes in whatever comes to it.
	t.DiscardWrong = members.DiscardWrong && !moving && !iplIsNetwork(t)
	return t, len(members.Links) + portal.Distributing
}

func iplIsNetwork(t *lag.Tables) bool { return t.IPLs[0].Use >= lag.Network }

func sameTables(a, b *lag.Tables) bool {
	return a.Gateways == b.Gateways && a.Ports == b.Ports && reflect.DeepEqual(&a.Wiring, &b.Wiring)
}

// holdsFor reports whether the assignment has been worked out, and from the same links as next.
func (a *assignment) holdsFor(next *assignment) bool {
	return a.carried != nil && a.agreed == next.agreed && maps.Equal(a.local, next.local) && maps.Equal(a.remote, next.remote)
}

// assign updates the table of ports. A conversation that moves to another system must wait
// for the portal to agree, and meanwhile takes a link of our own if there is any. A frame
// has only one copy, so that can reorder frames but not repeat them.
func (a *assignment) assign(lists lag.Lists, t *lag.Tables) {
	a.carried = map[uint16]*lag.Mask{}
	local := slices.Sorted(maps.Keys(a.local))
	all := slices.AppendSeq(slices.Clone(local), maps.Keys(a.remote))
	slices.Sort(all)
	anyLink := iplIsNetwork(t)
	for id, order := range lists.Orders {
		link := pickLink(id, order, all, anyLink)
		direction, isLocal := a.local[link]
		if !isLocal {
			direction = a.remote[link]
			if direction != t.Ports[id] && !a.agreed {
				direction = a.local[pickLink(id, order, local, anyLink)]
			}
		}
		t.Ports[id] = direction
		if a.carried[link] == nil {
			a.carried[link] = &lag.Mask{}
		}
		a.carried[link].Add(id)
	}
}

// pickLink returns the first of a conversation's links that is available. Failing that, it
// returns zero, unless the conversation has no list or may take any link.
func pickLink(id uint16, order, available []uint16, anyLink bool) uint16 {
	link := conversation.First(order, available)
	if link == 0 && (order == nil || anyLink) {
		return conversation.Spread(id, available)
	}
	return link
}
