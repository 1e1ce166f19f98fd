package pim

import (
	"slices"
	"time"
)

// Make before break for a LAN's forwarder. A router that loses the role of DR, or is
// drained, goes on forwarding each channel until its successor does.
//
// The dataplane sees that by the successor's copies. A switch may hide those, so our Hellos
// also say that we are covering. The DR then asserts at the first packet of each channel.

const (
	// handoverLimit leaves a successor that has just booted the time to learn its unicast routes.
	handoverLimit = 3 * time.Minute
	// learningTime is how long a successor may take to hear of the listeners.
	learningTime = 15 * time.Second
)

// resign has every route on the link hand over.
func (i *iface) resign() {
	i.resignedAt = i.tib.sweeps.nextEpoch()
	i.tib.sweeps.downstream(i)
}

// handoverTime returns how long the link's DR gets to take a channel over, or zero. Another
// maker's router may never tell that it has, so duplicates are risked for it only on request.
func (i *iface) handoverTime() time.Duration {
	dr, _ := i.hello.DR()
	successor := i.peers[dr]
	switch {
	case successor == nil:
		return 0
	case successor.HasStatus:
		return handoverLimit
	case i.settings.Standby, i.tib.config.Drained:
		return learningTime
	default:
		return 0
	}
}

// idleTime returns the pause after which a stream no longer needs us in another router's place.
func idleTime(d *downstream) time.Duration {
	config := d.iface.tib.config
	if config.Drained || d.backup.State().TakenOver() {
		return config.SwitchTimeout
	}
	return learningTime
}

// catchUpHandovers applies the events of handovers that a route has missed.
func catchUpHandovers(r *route, since epoch) {
	var resigned []*iface
	for d := range r.interfaces {
		if d.iface.resignedAt > since && mustHandOver(d) {
			resigned = append(resigned, d.iface)
		}
		if d.iface.coveredAt > since && owesAnnouncement(d) {
			r.announces = true
		}
	}
	for _, i := range resigned {
		d := r.obtainOn(i)
		d.backup.HandOver(backupActions{d}, i.handoverTime())
	}
}

// mustHandOver leaves alone what neighbours have joined. They move that themselves.
func mustHandOver(d *downstream) bool {
	switch {
	case d.route.mode != Sparse, d.iface.handoverTime() == 0:
		return false
	case d.backup.State().Covers():
		return d.backup.State().TakenOver() && d.iface.tib.config.Drained
	default:
		return wasForwarding(d) && d.hasListeners() && !d.joined() && !d.joinedAsAny()
	}
}

// wasForwarding reports whether the interface was outgoing when the route was last published.
func wasForwarding(d *downstream) bool {
	published := d.route.published
	return published != nil && slices.Contains(published.entry.Outgoing, d.iface.link.Name)
}

// owesAnnouncement reports whether some neighbour may be forwarding in our place.
func owesAnnouncement(d *downstream) bool {
	return d.iface.isDR && d.iface.neighborCovers && !d.route.wildcard && d.route.mode == Sparse &&
		d.hasListeners() && d.forwards() && !d.backup.State().Covers()
}

// reviewAnnouncement asks for a route's next packet if it has just begun to owe one.
func reviewAnnouncement(r *route) {
	if r.tib().coveredLinks > 0 && !r.announces {
		r.announces = r.anyInterface(func(d *downstream) bool { return owesAnnouncement(d) && !wasForwarding(d) })
	}
}

// announce asserts, now that a packet has shown that the route delivers.
func announce(r *route) {
	r.announces = false
	r.hadData = true
	r.mark()
	var owed []*iface
	for d := range r.interfaces {
		if owesAnnouncement(d) {
			owed = append(owed, d.iface)
		}
	}
	for _, i := range owed {
		d := r.obtainOn(i)
		if d.CouldAssert() {
			d.assert.Claim(d)
		} else {
			d.receiveData() // which has (*,G) assert
		}
	}
}

// countCovering counts a route that has begun or ceased to forward here in another's place.
func (i *iface) countCovering(begun bool) {
	if begun {
		i.covering++
	} else {
		i.covering--
	}
	if i.covering <= 1 {
		i.touch() // for the Status option
	}
}

// followCovering follows the neighbours that forward in another's place.
func (i *iface) followCovering() {
	covers := !i.everyPeer(func(p *peer) bool { return !p.Status.Covering })
	if covers == i.neighborCovers {
		return
	}
	i.neighborCovers = covers
	if !covers {
		i.tib.coveredLinks--
		return
	}
	i.tib.coveredLinks++
	if i.isDR {
		i.coveredAt = i.tib.sweeps.nextEpoch()
		i.tib.sweeps.downstream(i)
	}
}
