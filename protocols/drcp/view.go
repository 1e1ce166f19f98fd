package drcp

import (
	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A view is the part of the portal that this system can reach: the standard's
// Drni_Portal_System_State. Its arrays are by system number.
type view struct {
	systems    [systemSlots]wire.System
	directions [systemSlots]lag.Direction
	heardOn    [systemSlots]*ipp
	// agreed is set when every system in it has announced the same versions.
	agreed bool
}

// viaIPL returns the direction of the IPP at some place in the engine's list.
func viaIPL(n int) lag.Direction { return lag.FirstIPL + lag.Direction(n) }

// thirdSystem returns the number that is neither a nor b.
func thirdSystem(a, b uint8) uint8 { return 1 + 2 + 3 - a - b }

// newView is the standard's updatePortalState. What a neighbour says of itself replaces
// what the other neighbour says of it.
func newView(me uint8, home wire.System, ipps []*ipp) (v view) {
	for _, i := range ipps {
		third := thirdSystem(me, i.config.Neighbor)
		if i.hasNeighbor() && i.heard.Other.Number() == third {
			v.systems[third] = i.heard.Other
			v.heardOn[third] = i
		}
	}
	for _, i := range ipps {
		if i.hasNeighbor() {
			v.systems[i.config.Neighbor] = i.heard.Home
			v.heardOn[i.config.Neighbor] = i
		}
	}
	v.systems[me] = home

	v.directions[me] = lag.MyGateway
	for n, i := range ipps {
		neighbor := i.config.Neighbor
		if !i.hasNeighbor() || !v.carriesData(me, neighbor) {
			continue
		}
		v.directions[neighbor] = viaIPL(n)
		if third := thirdSystem(me, neighbor); v.carriesData(neighbor, third) {
			v.directions[third] = viaIPL(n)
		}
	}

	for number, direction := range v.directions {
		if direction == lag.Nowhere {
			v.systems[number] = wire.System{}
			v.heardOn[number] = nil
		}
	}
	return v
}

func (v *view) has(number uint8) bool { return v.systems[number].Key != 0 }

// all yields the systems, lowest number first.
func (v *view) all(yield func(*wire.System) bool) {
	for number := range uint8(systemSlots) {
		if v.has(number) && !yield(&v.systems[number]) {
			return
		}
	}
}

func (v *view) any(holds func(*wire.System) bool) bool {
	for s := range v.all {
		if holds(s) {
			return true
		}
	}
	return false
}

// operKey is the standard's updateKey: the administrative key of the lowest system.
func (v *view) operKey() uint16 {
	for s := range v.all {
		return s.Key
	}
	return 0
}

func hears(s *wire.System, number uint8) bool { return s.Hears>>number&1 != 0 }

// linked reports whether two systems hear each other.
func (v *view) linked(a, b uint8) bool { return hears(&v.systems[a], b) && hears(&v.systems[b], a) }

// carriesData reports whether the IPL between two systems is in the tree that data
// follows. A whole ring leaves out its loop-break link, by default that from 2 to 3.
func (v *view) carriesData(a, b uint8) bool {
	ring := v.linked(1, 2) && v.linked(1, 3) && v.linked(2, 3)
	if !ring {
		return v.linked(a, b)
	}
	middle := uint8(1) // the system that the loop-break link does not touch
	if other := v.systems[1].LoopBreak; (other == 2 || other == 3) && v.systems[2].LoopBreak != 3 {
		middle = thirdSystem(1, other)
	}
	return a == middle || b == middle
}

// reachesNeighbors reports whether every neighbour that is configured can be reached.
func (v *view) reachesNeighbors(ipps []*ipp) bool {
	for _, i := range ipps {
		if v.directions[i.config.Neighbor] == lag.Nowhere {
			return false
		}
	}
	return true
}
