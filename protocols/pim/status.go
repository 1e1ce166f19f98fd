package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/hearing"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// What our Hellos say in the Status option, and what follows from the neighbours'.

func (i *iface) status() wire.Status {
	return wire.Status{
		Standby:      i.settings.Standby,
		Covering:     i.covering > 0,
		Drained:      i.tib.config.Drained,
		Probing:      i.hearing.State() == hearing.Probing,
		Subnets:      i.tib.interfaces.subnets,
		LinkPrefixes: i.linkPrefixes,
	}
}

// sendStatus sends a Hello if the last one is out of date. The end of a probe needs none.
func (i *iface) sendStatus() {
	status := i.status()
	i.sentStatus.Probing = i.sentStatus.Probing && status.Probing
	if !status.Equal(i.sentStatus) {
		i.hello.SendHello()
	}
}

// followStatus follows a neighbour's status. That is zero before it comes and after it goes.
func (i *iface) followStatus(previous, next wire.Status) {
	i.touch()
	i.followCovering()
	t := i.tib
	sameSubnets := slices.Equal(previous.Subnets, next.Subnets)
	sameLink := slices.Equal(previous.LinkPrefixes, next.LinkPrefixes)
	if i.removed || previous.Drained == next.Drained && sameSubnets && sameLink {
		return
	}
	i.followTopology()
	if t.asserts > 0 { // it may be a winner that we now pass over
		t.sweeps.downstream(i)
	}
	if !sameSubnets { // it may offer a way to sources whose routes leave elsewhere
		for _, other := range t.interfaces.sorted() {
			t.sweeps.nextHops(other)
		}
	}
}

// reviewWatch watches a link for silence where it has a standby, or BFD has ended a neighbour.
func (i *iface) reviewWatch() {
	if !i.hello.Speaks() || len(i.peers) > 0 {
		i.desertedByFailure = false
	}
	watched := i.hello.Speaks() && !i.removed && (i.settings.Standby || i.desertedByFailure)
	i.hearing.Watch(hearingEvents{i}, watched)
}

func (i *iface) deaf() bool { return i.hearing.State() == hearing.Deaf }

// setLiveness follows BFD.
func (i *iface) setLiveness(addr netip.Addr, liveness engine.Liveness) {
	hadPeers := len(i.peers) > 0
	hadOneWay := i.hello.HasOneWay()
	i.hello.SetLiveness(addr, liveness)
	if i.hello.HasOneWay() != hadOneWay {
		i.touch()
		i.tib.sweeps.downstream(i)
	}
	if hadPeers && len(i.peers) == 0 {
		i.desertedByFailure = true
		i.reviewWatch()
		i.hearing.Deserted(hearingEvents{i})
	}
}

// listSubnets finds the subnets of the watched links. The deaf ones go first if there are too many.
func (t *interfaceTable) listSubnets() {
	var deaf, heard []wire.Subnet
	for _, i := range t.sorted() {
		for _, p := range i.link.Prefixes {
			switch {
			case i.hearing.State() == hearing.Unwatched:
			case inet.FamilyOf(p.Addr()) != i.tib.family || !inet.IsRoutableSource(p.Addr()):
			case i.deaf():
				deaf = append(deaf, wire.Subnet{Prefix: p.Masked(), Deaf: true})
			default:
				heard = append(heard, wire.Subnet{Prefix: p.Masked()})
			}
		}
	}
	subnets := slices.Compact(append(deaf, heard...))
	subnets = subnets[:min(len(subnets), wire.MaxSubnets)]
	if !slices.Equal(subnets, t.subnets) {
		t.subnets = subnets
		for _, i := range t.sorted() {
			i.touch()
		}
	}
}

// hearingEvents is the [hearing.Link] of an interface.
type hearingEvents struct{ iface *iface }

func (h hearingEvents) Clock() *timing.Clock { return h.iface.tib.clock }

func (h hearingEvents) Heard() uint64 {
	t := h.iface.tib
	if meter, is := t.kernel.(engine.LinkMeter); is {
		return meter.Heard(h.iface.link.Name, t.family)
	}
	return 0
}

func (h hearingEvents) CanProbe() bool {
	return !h.iface.everyPeer(func(p *peer) bool { return !p.HasStatus })
}

func (h hearingEvents) HearingChanged(previous hearing.State) {
	i := h.iface
	state := i.hearing.State()
	if state == hearing.Probing || previous == hearing.Probing {
		i.touch()
	}
	deafChanged := state == hearing.Deaf || previous == hearing.Deaf
	if deafChanged || state == hearing.Unwatched || previous == hearing.Unwatched {
		i.tib.interfaces.listSubnets()
	}
	if deafChanged {
		i.followTopology()
	}
}
