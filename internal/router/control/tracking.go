package control

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A Track lowers the DR priority of an interface while something is missing. It names
// an interface, a route or an address. The last two are of the plane's own family.
type Track struct {
	Name string

	Interface string       // must be up, with carrier
	Route     netip.Prefix // must be reachable, by a route that is no less specific
	Address   netip.Addr   // must be one of this machine's, as VRRP's is at the master

	Decrement uint32 // zero takes the whole priority
}

// Concerns reports whether a track acts in a family.
func (t Track) Concerns(f inet.Family) bool {
	switch {
	case t.Route.IsValid():
		return inet.FamilyOf(t.Route.Addr()) == f
	case t.Address.IsValid():
		return inet.FamilyOf(t.Address) == f
	default:
		return true
	}
}

// probe returns the address that stands for a tracked route. It is in the middle of the
// prefix, since the kernel has special uses for the ends.
func (t Track) probe() netip.Addr {
	octets := t.Route.Masked().Addr().AsSlice()
	if bits := t.Route.Bits(); bits < 8*len(octets) {
		octets[bits/8] |= 0x80 >> (bits % 8)
	}
	addr, _ := netip.AddrFromSlice(octets)
	return addr
}

// TrackingState is the state of an interface's tracks.
type TrackingState struct {
	Up map[string]bool // by the name of the track
}

// Machine is what a plane knows of all interfaces, whether or not it uses them.
type Machine struct {
	Running   map[string]bool     // up, with carrier
	Addresses map[netip.Addr]bool // on those
	Loopbacks []netip.Addr        // the IPv4 addresses that an unnumbered link may borrow, best first
}

// A tracker keeps the state of the tracks.
type tracker struct {
	kernel  sharedKernel
	tracks  map[string][]Track // by interface
	probes  map[netip.Addr]bool
	states  map[string]TrackingState
	changed map[string]bool // since the last flush
}

func newTracker(kernel sharedKernel) tracker {
	return tracker{kernel: kernel, states: map[string]TrackingState{}, changed: map[string]bool{}}
}

// configure is to be followed by review.
func (t *tracker) configure(tracks map[string][]Track) {
	probes := map[netip.Addr]bool{}
	for _, list := range tracks {
		for _, track := range list {
			if track.Route.IsValid() {
				probes[track.probe()] = true
			}
		}
	}
	for addr := range probes {
		t.kernel.Track(addr)
	}
	for addr := range t.probes {
		t.kernel.Untrack(addr)
	}
	t.tracks, t.probes = tracks, probes
}

// review returns the interfaces whose tracks have changed state.
func (t *tracker) review(machine Machine) (changed []string) {
	for name := range t.states {
		if len(t.tracks[name]) == 0 {
			delete(t.states, name)
			t.changed[name] = true
		}
	}
	for _, name := range slices.Sorted(maps.Keys(t.tracks)) {
		up := map[string]bool{}
		for _, track := range t.tracks[name] {
			up[track.Name] = t.isUp(track, name, machine)
		}
		if !maps.Equal(up, t.states[name].Up) {
			t.states[name] = TrackingState{Up: up}
			t.changed[name] = true
			changed = append(changed, name)
		}
	}
	return changed
}

// isUp does not count a route that leaves by the LAN itself. That leads to the very router
// which should take over.
func (t *tracker) isUp(track Track, lan string, machine Machine) bool {
	switch {
	case track.Route.IsValid():
		path := t.kernel.tracked[track.probe()].path
		leadsAway := func(h engine.Hop) bool { return h.Interface != lan && machine.Running[h.Interface] }
		return path.Local || path.Bits >= track.Route.Bits() && slices.ContainsFunc(path.Hops, leadsAway)
	case track.Address.IsValid():
		return machine.Addresses[track.Address]
	default:
		return machine.Running[track.Interface]
	}
}

// lower applies an interface's failed tracks to its settings.
func (t *tracker) lower(name string, settings *pim.InterfaceConfig) {
	for _, track := range t.tracks[name] {
		if t.states[name].Up[track.Name] {
			continue
		}
		settings.Unfit = true
		if track.Decrement == 0 {
			settings.DRPriority = 0
		}
		settings.DRPriority -= min(settings.DRPriority, track.Decrement)
	}
}

func (t *tracker) flush() []engine.Change[string, TrackingState] {
	return takeChanges(t.changed, t.states)
}

// SetMachine tells of the interfaces and addresses. Call it before [Plane.SetLink], with the same news.
func (p *Plane) SetMachine(now engine.Instant, machine Machine) {
	borrowed := p.loopback()
	p.machine = machine
	p.links.running = machine.Running
	p.mrib.SetRunning(machine.Running)
	if p.loopback() != borrowed {
		p.followLoopback(now)
	}
	p.reviewTracks(now)
}

func (p *Plane) reviewTracks(now engine.Instant) {
	for _, name := range p.tracker.review(p.machine) {
		p.apply(now, name)
	}
}
