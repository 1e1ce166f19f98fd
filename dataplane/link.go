package dataplane

// A Link is what a dataplane needs to know of a network interface.
type Link struct {
	Name       string
	Index, MTU int
	// Ethernet is false for a link with no Ethernet header, such as PPPoE, tun or GRE.
	Ethernet bool
	Loopback bool
	MAC      [6]byte
	// Hardware names the link's type, such as "ether", "gre" or "infiniband". It may be empty.
	Hardware string
	// Multipoint is true for an IP tunnel that has no unicast remote address.
	Multipoint bool
	// VRF names the network instance that routes on it. It is empty for the default one.
	VRF string
}
