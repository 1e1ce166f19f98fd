package pim

import (
	"bytes"
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Receiving join attributes: RFC 5384 §3.3. What a neighbour sends of last-hop
// routers goes on to lhr.go, and its needs to reservation.go.

// maxForeign bounds the attributes of unknown types that one Join can leave with us.
const maxForeign = 512

// An extension is what a route has beyond RFC 7761. Most have none.
type extension struct {
	adjacencies []*adjacency // in the order of §3.3.3
	// overflow runs while some neighbour's Join has found no room among those.
	overflow timer.Timer
	told     []*telling

	census
	reservations []*reservation
	faults
}

// An adjacency is what one neighbour's latest Join said of a route.
type adjacency struct {
	route    *route
	neighbor *neighbor
	slot     slots.Slot // in the neighbour
	expiry   timer.Timer

	lhrList
	needs   wire.Needs
	foreign []wire.Attribute // the transitive ones
}

func (a *adjacency) Slot() *slots.Slot { return &a.slot }

func (c *Config) extensions() (x wire.Extensions) {
	if c.LHR.Enabled {
		x.LHR = c.LHR.Attribute
	}
	if c.QoS.Enabled {
		x.QoS, x.Failure = c.QoS.Attribute, c.QoS.FailureType
	}
	return x
}

// common returns the extensions for which a neighbour has the same numbers as we.
func (n *neighbor) common() (x wire.Extensions) {
	ours, theirs := n.iface.config.extensions(), n.extensions
	if ours.LHR == theirs.LHR {
		x.LHR = ours.LHR
	}
	if ours.QoS == theirs.QoS && ours.Failure == theirs.Failure {
		x.QoS, x.Failure = ours.QoS, ours.Failure
	}
	return x
}

// reviewExtensions follows a change of the neighbours, or of what they announce.
func (i *iface) reviewExtensions() {
	i.attributes = i.everyNeighbor(func(n *neighbor) bool { return n.hello.JoinAttributes })
	i.allReport = i.everyNeighbor(func(n *neighbor) bool { return n.common().LHR != 0 })
	if i.extended == 0 {
		return
	}
	for b := range i.branches.All() {
		b.route.touch()
	}
	for r := range i.routesThrough() {
		r.touch()
	}
}

func (r *route) extend() *extension {
	if r.extension == nil {
		r.extension = &extension{}
		r.origin.extended++
	}
	return r.extension
}

func (r *route) searchAdjacency(n *neighbor) (int, bool) {
	if r.extension == nil {
		return 0, false
	}
	return slices.BinarySearchFunc(r.extension.adjacencies, n, func(a *adjacency, n *neighbor) int {
		return cmp.Or(a.neighbor.addr.Compare(n.addr), strings.Compare(a.neighbor.iface.link.Name, n.iface.link.Name))
	})
}

// adjacency returns nil if that or the route is missing.
func (r *route) adjacency(n *neighbor) *adjacency {
	if r != nil {
		if at, found := r.searchAdjacency(n); found {
			return r.extension.adjacencies[at]
		}
	}
	return nil
}

// adjacencies yields those on the branch's interface. The loop may end the current one.
func (b *branch) adjacencies(yield func(*adjacency) bool) {
	if x := b.route.extension; x != nil {
		for _, a := range slices.Backward(x.adjacencies) {
			if a.neighbor.iface == b.iface && !yield(a) {
				return
			}
		}
	}
}

// said is the attributes of one entry.
type said struct {
	lists   []wire.LHRs
	needs   wire.Needs
	foreign []wire.Attribute
}

func (n *neighbor) read(attributes []wire.Attribute) (s said, err error) {
	f, common := n.iface.family, n.common()
	for _, attribute := range attributes {
		valid := true
		switch kind := attribute.Type; {
		case kind == common.LHR && kind != 0:
			s.lists = append(s.lists, wire.LHRs{})
			s.lists[len(s.lists)-1], valid = attribute.LHRs(f)
		case kind == common.QoS && kind != 0:
			s.needs, valid = attribute.Needs(f)
		case !attribute.Transitive:
		case wire.Len(s.foreign...)+wire.Len(attribute) > maxForeign:
			err = inet.DropLimit
		default:
			s.foreign = append(s.foreign, wire.Attribute{Type: kind, Transitive: true, Value: slices.Clone(attribute.Value)})
		}
		if !valid {
			return said{}, inet.DropMalformed
		}
	}
	return s, err
}

// hearAttributes takes those of a Join, which replace the last (§3.3.4). One with a
// malformed attribute counts as a plain Join.
func (r *route) hearAttributes(n *neighbor, attributes []wire.Attribute, holdTime time.Duration) error {
	e := r.origin.Engine
	s, err := n.read(attributes)
	a := r.adjacency(n)
	if a == nil && s.foreign == nil && e.config.extensions() == (wire.Extensions{}) {
		return err
	}
	if a == nil && !n.store(1) {
		e.hold(&r.extend().overflow, holdTime, func() {
			if !r.deleted {
				r.unsettle()
			}
		})
		r.unsettle()
		return inet.DropLimit
	} else if a == nil {
		a = r.addAdjacency(n)
	}
	e.hold(&a.expiry, holdTime, a.end)
	if s.needs != a.needs || !sameAttributes(s.foreign, a.foreign) {
		a.needs, a.foreign = s.needs, s.foreign
		r.unsettle()
	}
	return cmp.Or(a.hearLists(s.lists), err)
}

func (r *route) addAdjacency(n *neighbor) *adjacency {
	x, a := r.extend(), &adjacency{route: r, neighbor: n, lhrList: lhrList{plain: true}}
	at, _ := r.searchAdjacency(n)
	x.adjacencies = slices.Insert(x.adjacencies, at, a)
	n.adjacencies.Add(a)
	r.unsettle()
	return a
}

// store makes room for more adjacencies or LHRs, if the limits allow, or gives it back.
func (n *neighbor) store(more int) bool {
	e := n.iface.Engine
	if more > 0 && (n.stored+more > e.config.LHR.MaxPerNeighbor || e.stored+more > e.config.LHR.Max) {
		return false
	}
	n.stored, e.stored = n.stored+more, e.stored+more
	return true
}

// end does nothing to a nil adjacency.
func (a *adjacency) end() {
	if a == nil {
		return
	}
	r, n := a.route, a.neighbor
	a.clearList()
	n.iface.clock.Stop(&a.expiry)
	n.adjacencies.Remove(a)
	n.store(-1)
	at, _ := r.searchAdjacency(n)
	r.extension.adjacencies = slices.Delete(r.extension.adjacencies, at, at+1)
	r.unsettle()
}

func sameAttributes(a, b []wire.Attribute) bool {
	return slices.EqualFunc(a, b, func(x, y wire.Attribute) bool { return x.Type == y.Type && bytes.Equal(x.Value, y.Value) })
}

// foreignAttributes takes each type from the first neighbour that sends it (§3.3.3).
func (x *extension) foreignAttributes() (chosen []wire.Attribute) {
	var taken uint64
	for _, a := range x.adjacencies {
		before := taken
		for _, attribute := range a.foreign {
			if before>>attribute.Type&1 == 0 && wire.Len(chosen...)+wire.Len(attribute) <= maxForeign {
				chosen, taken = append(chosen, attribute), taken|1<<attribute.Type
			}
		}
	}
	return chosen
}

// publishExtension runs once per flush, so that many changes share one Join.
func (r *route) publishExtension() {
	e := r.origin.Engine
	if r.extension == nil && (r.deleted || e.config.extensions() == wire.Extensions{}) {
		return
	}
	x := r.extend()
	r.takeCensus()
	r.reviewTellings()
	r.publishReservations()
	r.reviewFaults()
	if r.deleted || len(x.adjacencies) == 0 && e.config.extensions() == (wire.Extensions{}) {
		e.clock.Stop(&x.overflow)
		r.extension = nil
		e.extended--
	}
}
