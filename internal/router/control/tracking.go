package control

import "net/netip"

// A Track lowers the DR priority of an interface while something is missing. It names
// an interface, a route or an address.
type Track struct {
	Name string

	Interface string       // must be up, with carrier
	Route     netip.Prefix // must be reachable
	Address   netip.Addr   // must be one of this machine's, as VRRP's is at the master

	Decrement uint32 // zero takes the whole priority
}

// TrackingState is the state of an interface's tracks.
type TrackingState struct {
	Up map[string]bool // by the name of the track
}
