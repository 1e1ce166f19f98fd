package sim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/router/control"
)

// A Fault is what is wrong with one router's attachment to a link.
type Fault uint8

// The faults. Those that lose packets give no signal, and unicast routing learns of them
// only at [Network.Converge].
const (
	Sound     Fault = iota
	Deaf            // nothing comes in
	Dumb            // nothing goes out
	Silent          // both
	Blind           // no data comes in, as behind a snooping switch that does not take it for a router
	NoAddress       // it has carrier, and loses nothing
)

func (f Fault) losesInput() bool  { return f == Deaf || f == Silent }
func (f Fault) losesOutput() bool { return f == Dumb || f == Silent }

// SetFault replaces the fault of the router's attachment to a link.
func (r *Router) SetFault(link string, fault Fault) {
	p := r.port(link)
	visible := fault == NoAddress || p.fault == NoAddress
	p.fault = fault
	if visible && r.plane != nil {
		r.plane.SetMachine(r.Now(), r.machine())
		r.plane.SetLink(r.Now(), p.engineLink())
		r.plane.SetAddresses(r.Now(), r.ownAddresses())
		r.reroute()
	}
}

// PowerOff stops the whole machine. Unicast routing learns of it only at [Network.Converge].
func (r *Router) PowerOff() {
	r.presumedUp = true
	r.Crash()
}

// Quit stops the daemon in good order, on a machine that goes on routing unicast.
func (r *Router) Quit() {
	r.unicastOnly = true
	r.Stop()
}

// Converge lets unicast routing catch up with the faults that gave no signal.
func (n *Network) Converge() {
	for _, r := range n.routers {
		r.presumedUp = false
		for _, p := range r.ports {
			p.avoided = p.fault.losesInput() || p.fault.losesOutput()
		}
	}
	n.reroute()
}

// SetVirtual gives the router an address such as VRRP's, or takes it away.
func (r *Router) SetVirtual(addr netip.Addr, present bool) {
	r.virtual = slices.DeleteFunc(r.virtual, func(a netip.Addr) bool { return a == addr })
	if present {
		r.virtual = append(r.virtual, addr)
	}
	if r.plane != nil {
		r.plane.SetMachine(r.Now(), r.machine())
		r.flush()
	}
}

func (r *Router) machine() control.Machine {
	m := control.Machine{Running: map[string]bool{}, Addresses: r.ownAddresses()}
	for _, p := range r.ports {
		m.Running[p.link.Name] = !p.link.down
	}
	for _, a := range r.virtual {
		m.Addresses[a] = true
	}
	return m
}

func (r *Router) ownAddresses() map[netip.Addr]bool {
	own := map[netip.Addr]bool{}
	for _, a := range r.addrs() {
		own[a] = true
	}
	return own
}
