package pim

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/failure"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Failure messages that go back down the tree, hop by hop. They reach the LHRs that the
// router at fault cannot address. Each router keeps what its upstream neighbour has said of
// a route, and tells its own downstream neighbours as it would of a fault of its own.

// maxUpstreamFaults bounds what upstream neighbours can leave with one route.
const maxUpstreamFaults = 256

// An upstreamFault is one that an upstream neighbour has told of.
type upstreamFault struct {
	wire.Fault

	from   *peer
	expiry timer.Timer
}

// isFailureMessage tells one from a State Refresh, which is multicast.
func (i *iface) isFailureMessage(d inet.Datagram) bool {
	config := &i.tib.config.QoS
	return config.Enabled && !d.Dst.IsMulticast() && wire.HasType(d, config.FailureType)
}

// receiveFailure believes only a neighbour from which we have asked for the stream.
func (i *iface) receiveFailure(d inet.Datagram) error {
	m, err := wire.DecodeFailure(d)
	from := i.peers[d.Src]
	switch {
	case err != nil, !m.HopByHop:
		return err // ReceiveUnicast gets the routed ones
	case d.Dst != i.link.Addr:
		return inet.DropDestination
	case d.TTL != wire.HopByHopTTL, i.tib.local.all[m.Link]:
		return inet.DropSource
	case from == nil:
		return inet.DropNotNeighbor
	}

	// A source that comes by the shared tree may have no route of its own here.
	joined := from.joinedBy(m.Channel, inet.AnySource(m.Group))
	switch {
	case !m.Failed: // it also follows our Prune, when there may be nothing left to end
		for _, x := range joined {
			x.endUpstreamFault(x.upstreamFault(from, m.Fault))
		}
	case len(joined) == 0:
		return inet.DropSource
	default:
		err = joined[0].holdUpstreamFault(from, m.Fault)
	}
	if err == nil {
		i.tib.out.global().NoticesReceived++
	}
	return err
}

// joinedBy returns the extensions of those channels' routes that have joined the neighbour.
func (p *peer) joinedBy(channels ...inet.Channel) (joined []*extension) {
	for _, c := range channels {
		r := p.iface.tib.find(c)
		if r != nil && r.extension.sentTo(p) != nil {
			joined = append(joined, r.extension)
		}
	}
	return joined
}

// upstreamFault returns nil if there is none.
func (x *extension) upstreamFault(from *peer, f wire.Fault) *upstreamFault {
	for _, u := range x.upstreamFaults {
		if u.from == from && u.Fault == f {
			return u
		}
	}
	return nil
}

func (x *extension) holdUpstreamFault(from *peer, f wire.Fault) error {
	u := x.upstreamFault(from, f)
	if u == nil {
		if len(x.upstreamFaults) >= maxUpstreamFaults {
			return inet.DropLimit
		}
		if err := x.route.tib().failures.Hold(from.Addr, f); err != nil {
			return err
		}
		u = &upstreamFault{Fault: f, from: from}
		x.upstreamFaults = append(x.upstreamFaults, u)
		x.route.touch()
	}
	x.expireUpstreamFault(u, failure.HoldTime)
	return nil
}

func (x *extension) expireUpstreamFault(u *upstreamFault, after time.Duration) {
	x.Clock().Start(&u.expiry, after, func() { x.endUpstreamFault(u) })
}

// endUpstreamFault does nothing for nil.
func (x *extension) endUpstreamFault(u *upstreamFault) {
	at := slices.Index(x.upstreamFaults, u)
	if at < 0 {
		return
	}
	x.upstreamFaults = slices.Delete(x.upstreamFaults, at, at+1)
	x.Clock().Stop(&u.expiry)
	x.route.tib().failures.Release(u.Fault)
	if !x.route.deleted {
		x.route.touch()
	}
}

// dropFormerUpstreamFaults ends the faults of a path that the route has left. It leaves that
// to their timers, since it runs in a flush, when no route may be reviewed.
func (x *extension) dropFormerUpstreamFaults() {
	for _, u := range x.upstreamFaults {
		s := x.sentTo(u.from)
		if s == nil || s.values.types.QoS == 0 || x.route.deleted {
			x.expireUpstreamFault(u, 0)
		}
	}
}

// passOnUpstreamFaults leaves out those of live-live's spare path. Two routers that were
// each other's spare would otherwise keep each other's faults for ever.
func (x *extension) passOnUpstreamFaults(faults *failure.Faults) {
	if len(x.upstreamFaults) == 0 {
		return
	}
	everyone := func(*adjacency) bool { return true }
	neighbors := neighborsToTell(&x.route.tib().config.QoS, allRequesters(x.route), everyone)
	for _, u := range x.upstreamFaults {
		if s := x.sentTo(u.from); s != nil && !s.values.spare {
			faults.Tell(u.Fault, neighbors...)
		}
	}
}

// neighborsToTell chooses among the neighbours on some interfaces that have asked to be
// told of a fault, and can read a message that comes hop by hop.
func neighborsToTell(config *QoSConfig, affected []*downstream, chosen func(*adjacency) bool) (neighbors []failure.Recipient) {
	for _, d := range affected {
		for a := range d.adjacencies {
			features := a.peer.Extensions.Features
			wanted := config.Notify != NotifyStation || features.Has(wire.ReleasesOnFailure)
			if a.needs.Notify && wanted && features.Has(wire.TakesHopByHop) && chosen(a) {
				neighbors = append(neighbors, failure.Recipient{To: a.peer.Addr, Interface: d.iface.link.Name, GenerationID: a.generationID})
			}
		}
	}
	return neighbors
}

// needsHopByHop is false if routed messages can reach all behind the neighbour who care.
func (a *adjacency) needsHopByHop() bool {
	listsAll := a.peer.common().LHR != 0 && a.lhrs.Complete()
	return !listsAll || a.peer.Extensions.Features.Has(wire.ReleasesOnFailure)
}

// reviewRelease follows a change in the faults that other routers have told of.
func (e *Engine) reviewRelease(c inet.Channel) {
	if r := e.tib.find(c); r != nil && e.config.QoS.ReleaseOnFailure {
		r.mark()
	}
}
