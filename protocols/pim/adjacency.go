package pim

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/lhr"
	"github.com/coppice-net/coppice/protocols/pim/internal/outbox"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Receiving join attributes: RFC 5384 §3.3.

// maxUnknown bounds the octets of attributes of unknown types that one Join can leave with us.
const maxUnknown = 512

// An adjacency is what one downstream neighbour's latest Join said of a route. Its exported
// methods are for its list of LHRs.
type adjacency struct {
	route  *route
	peer   *peer
	expiry timer.Timer
	// generationID is the neighbour's at that Join. One that has restarted has no use for a
	// failure message until it joins again.
	generationID uint32

	lhrs    *lhr.List
	needs   wire.Needs
	unknown []wire.Attribute // the transitive ones
}

// joinAttributes is the attributes of one entry, decoded.
type joinAttributes struct {
	lhrs    []wire.LHRs
	needs   wire.Needs
	unknown []wire.Attribute
}

// decodeAttributes returns none if any is malformed.
func (p *peer) decodeAttributes(attributes []wire.Attribute) (decoded joinAttributes, err error) {
	family, common := p.iface.tib.family, p.common()
	for _, a := range attributes {
		valid := true
		switch {
		case a.Type != 0 && a.Type == common.LHR:
			var lhrs wire.LHRs
			lhrs, valid = a.LHRs(family)
			decoded.lhrs = append(decoded.lhrs, lhrs)
		case a.Type != 0 && a.Type == common.QoS:
			decoded.needs, valid = a.Needs(family)
		case !a.Transitive:
		case wire.Len(decoded.unknown...)+wire.Len(a) > maxUnknown:
			err = inet.DropLimit
		default:
			a.Value = slices.Clone(a.Value)
			decoded.unknown = append(decoded.unknown, a)
		}
		if !valid {
			return joinAttributes{}, inet.DropMalformed
		}
	}
	return decoded, err
}

// receiveAttributes takes those of a Join, which replace the last (§3.3.4).
func receiveAttributes(r *route, from *peer, attributes []wire.Attribute, holdTime time.Duration) error {
	t := r.tib()
	decoded, err := from.decodeAttributes(attributes)
	a := r.extension.adjacency(from)
	if a == nil && decoded.unknown == nil && !t.config.anyExtension() {
		return err
	}
	if a == nil {
		a = extend(r).addAdjacency(from)
	}
	if a == nil {
		t.clock.Hold(&r.extension.overflow, holdTime, r.mark)
		r.mark()
		return inet.DropLimit
	}

	t.clock.Hold(&a.expiry, holdTime, a.end)
	if a.generationID != from.generationID() {
		a.generationID = from.generationID()
		r.touch()
	}
	if decoded.needs != a.needs || !sameAttributes(decoded.unknown, a.unknown) {
		a.needs = decoded.needs
		a.unknown = decoded.unknown
		r.mark()
	}
	return cmp.Or(a.lhrs.Receive(decoded.lhrs), err)
}

func sameAttributes(a, b []wire.Attribute) bool {
	return slices.EqualFunc(a, b, func(x, y wire.Attribute) bool { return x.Type == y.Type && bytes.Equal(x.Value, y.Value) })
}

// searchAdjacency keeps to the order of §3.3.3. A neighbour that is gone sorts beside its successor.
func (x *extension) searchAdjacency(p *peer) (at int, found bool) {
	return slices.BinarySearchFunc(x.adjacencies, p, func(a *adjacency, p *peer) int {
		return cmp.Or(a.peer.Addr.Compare(p.Addr), a.peer.iface.compare(p.iface))
	})
}

// adjacency returns a neighbour's. It is nil if there is none, or no extension.
func (x *extension) adjacency(p *peer) *adjacency {
	if x == nil {
		return nil
	}
	if at, found := x.searchAdjacency(p); found {
		return x.adjacencies[at]
	}
	return nil
}

// addAdjacency returns nil if the neighbour's quota is used up.
func (x *extension) addAdjacency(p *peer) *adjacency {
	if !p.quota.Take() {
		return nil
	}
	a := &adjacency{route: x.route, peer: p, generationID: p.generationID()}
	a.lhrs = lhr.NewList(a)
	at, _ := x.searchAdjacency(p)
	x.adjacencies = slices.Insert(x.adjacencies, at, a)
	x.route.mark()
	return a
}

// adjacencies yields the route's on this interface. The loop may end the current one.
func (d *downstream) adjacencies(yield func(*adjacency) bool) {
	if d.route.extension == nil {
		return
	}
	for _, a := range slices.Backward(d.route.extension.adjacencies) {
		if a.peer.iface == d.iface && !yield(a) {
			return
		}
	}
}

func (a *adjacency) end() {
	x := a.route.extension
	a.lhrs.Clear()
	a.Clock().Stop(&a.expiry)
	a.peer.quota.Release(1)
	at, _ := x.searchAdjacency(a.peer)
	x.adjacencies = slices.Delete(x.adjacencies, at, at+1)
	a.route.mark()
}

func (a *adjacency) Clock() *timing.Clock { return a.route.tib().clock }

func (a *adjacency) Neighbor() lhr.Neighbor { return lhr.Neighbor(a.peer.name()) }

func (a *adjacency) Quota() *lhr.Quota { return &a.peer.quota }

func (a *adjacency) ListChanged() { a.route.touch() }

// RequestList sends a Prune downstream. That means nothing to a router that has no Join of
// ours to end, so one without the extension ignores it.
func (a *adjacency) RequestList() {
	r, i := a.route, a.peer.iface
	attributeType := a.peer.common().LHR
	if attributeType == 0 || !i.allReadAttributes {
		return
	}
	entry := r.request(outbox.Prune).Source()
	entry.Attributes = wire.LHRs{Op: wire.Resend}.Attributes(attributeType, r.tib().family)
	set := wire.GroupSet{Group: netip.PrefixFrom(r.group, r.group.BitLen()), Prunes: []wire.Source{entry}}
	i.send(wire.JoinPrune{Upstream: a.peer.Addr, HoldTime: i.settings.joinHoldTime(), Groups: []wire.GroupSet{set}})
}

// requestsList reports whether an entry among the neighbour's Prunes is such a request.
func (p *peer) requestsList(s wire.Source) bool {
	attributeType := p.common().LHR
	if attributeType == 0 || len(s.Attributes) != 1 || s.Attributes[0].Type != attributeType {
		return false
	}
	lhrs, valid := s.Attributes[0].LHRs(p.iface.tib.family)
	return valid && lhrs.Op == wire.Resend
}
