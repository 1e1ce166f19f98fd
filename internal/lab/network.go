package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Network is a topology's namespaces, links, addresses and unicast routes.
type Network struct {
	*Topology

	Nodes map[string]*Namespace
	// Bridges is the namespace of the LANs' bridges, which no node can see.
	Bridges *Namespace
	taps    []*os.File

	cuts    []cut
	lastCut uint32
	dropper *ebpf.Program // nil until the first cut
}

// NewNetwork builds a network.
func NewNetwork(t *Topology) (*Network, error) {
	n := &Network{Topology: t, Nodes: map[string]*Namespace{}}
	if err := n.build(); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Network) build() (err error) {
	n.Bridges, err = NewNamespace()
	if err != nil {
		return err
	}
	if err := n.Bridges.Sysctl(map[string]string{"ipv6/conf/default/disable_ipv6": "1"}); err != nil {
		return err
	}
	for _, name := range n.nodes() {
		node, err := NewNamespace()
		if err != nil {
			return err
		}
		n.Nodes[name] = node
		forward := "0"
		if n.number(name) <= len(n.Routers) {
			forward = "1"
		}
		err = node.Sysctl(map[string]string{
			"ipv4/ip_forward": forward, "ipv6/conf/all/forwarding": forward,
			"ipv4/conf/all/rp_filter": "0", "ipv4/conf/default/rp_filter": "0", "ipv4/igmp_max_memberships": "4096",
			"ipv6/conf/default/accept_dad": "0", "ipv6/conf/default/addr_gen_mode": "1", // addresses are ours to choose, and usable at once
			// The report that Linux repeats after a link comes up excludes too much, so it must precede any listener.
			"ipv6/conf/default/mldv2_unsolicited_report_interval": "10",
		})
		if err == nil && slices.Contains(n.Switches, name) {
			_, err = node.addBridge(SwitchBridge)
		}
		if err != nil {
			return err
		}
	}
	for _, l := range n.Links {
		if err := n.Wire(l); err != nil {
			return fmt.Errorf("link %s: %w", l.Name, err)
		}
	}
	return n.Reroute()
}

// Wire creates a link's interfaces and brings them up.
func (n *Network) Wire(l *Link) error {
	var err error
	a := l.Nodes[0]
	b := l.Nodes[1]
	switch {
	case l.isBundle(): // see Plug
	case l.isCarried():
		err = n.carried(l)
	case len(l.Nodes) == 2 && !l.Bridge:
		err = n.Nodes[a].Veth(l.Interface(a), n.Nodes[b], l.Interface(b), l.MTU)
	default:
		err = n.bridge(l)
	}
	if err != nil {
		return err
	}
	return n.setState(l, true)
}

// SwitchBridge is the name of a switch's bridge. No link can have it.
const SwitchBridge = "br.0"

func (n *Namespace) addBridge(name string) (*netlink.Bridge, error) {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = name
	if err := errors.Join(n.Netlink.LinkAdd(bridge), n.Netlink.LinkSetUp(bridge)); err != nil {
		return nil, fmt.Errorf("make a bridge: %w", err)
	}
	return bridge, nil
}

func (n *Network) bridge(l *Link) error {
	bridge, err := n.Bridges.addBridge(fmt.Sprint("br", l.number))
	if err != nil {
		return err
	}
	if l.Snooping {
		if err := n.Bridges.snoop(bridge); err != nil {
			return err
		}
	}
	for _, node := range l.Nodes {
		if err := n.WirePort(node, l); err != nil {
			return err
		}
	}
	return nil
}

// WirePort creates a node's interface on a bridged link. It is down, and has no addresses.
func (n *Network) WirePort(node string, l *Link) error {
	port := n.port(node, l)
	if err := n.Bridges.Veth(port.Name, n.Nodes[node], l.Interface(node), l.MTU); err != nil {
		return err
	}
	return errors.Join(n.Isolate(node, l, false), n.Bridges.Netlink.LinkSetUp(port))
}

func (n *Network) port(node string, l *Link) *netlink.Device {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprintf("p%d-%d", l.number, n.number(node))}}
}

// Isolate cuts a node off from the rest of a LAN, or ends that. Its carrier stays.
func (n *Network) Isolate(node string, l *Link, isolated bool) error {
	if isolated {
		return n.Bridges.Netlink.LinkSetNoMaster(n.port(node, l))
	}
	return n.Bridges.Netlink.LinkSetMaster(n.port(node, l), &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("br", l.number)}})
}

// SetCarrier takes the carrier from a node's port on a LAN, or gives it back. No route is moved.
func (n *Network) SetCarrier(node string, l *Link, up bool) error {
	if up {
		return n.Bridges.Netlink.LinkSetUp(n.port(node, l))
	}
	return n.Bridges.Netlink.LinkSetDown(n.port(node, l))
}

// SetLink takes a link down or brings it up, and moves the routes to match.
func (n *Network) SetLink(l *Link, up bool) error {
	if err := n.setState(l, up); err != nil {
		return err
	}
	return n.Reroute()
}

func (n *Network) setState(l *Link, up bool) error {
	l.down = !up
	var errs []error
	for _, node := range l.Nodes {
		errs = append(errs, n.setEnd(node, l, up))
	}
	return errors.Join(errs...)
}

func (n *Network) setEnd(node string, l *Link, up bool) error {
	if n.lacksAggregate(node, l) {
		return nil
	}
	kernel := n.Nodes[node].Netlink
	device, err := kernel.LinkByName(l.Interface(node))
	switch {
	case err != nil:
		return err
	case !up:
		return kernel.LinkSetDown(device)
	case l.bare:
		return kernel.LinkSetUp(device)
	case slices.Contains(n.Switches, node):
		return errors.Join(kernel.LinkSetMaster(device, &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: SwitchBridge}}), kernel.LinkSetUp(device))
	}
	errs := []error{kernel.LinkSetUp(device)}
	for _, p := range []netip.Prefix{n.Addr(node, l, inet.IPv4), n.Addr(node, l, inet.IPv6), n.linkLocal(l.addressOwner(node))} {
		errs = append(errs, kernel.AddrReplace(device, &netlink.Addr{IPNet: rtnl.IPNet(p), Flags: unix.IFA_F_NODAD}))
	}
	return errors.Join(errs...)
}

// Reroute points every node's routes along the shortest paths.
func (n *Network) Reroute() error {
	var errs []error
	for _, node := range n.nodes() {
		errs = append(errs, n.reroute(node))
	}
	return errors.Join(errs...)
}

func (n *Network) reroute(node string) error {
	var errs []error
	hops := n.nextHops(node)
	for _, l := range n.Links {
		for f := range inet.Families {
			if n.hasAddress(node) && !l.bare {
				errs = append(errs, n.route(node, l, hops[l], f))
			}
		}
	}
	return errors.Join(errs...)
}

// routeMetric keeps the lab's routes from replacing the kernel's connected routes.
const routeMetric = 20

func (n *Network) route(node string, to *Link, hop nextHop, f inet.Family) error {
	kernel := n.Nodes[node].Netlink
	route := &netlink.Route{Dst: rtnl.IPNet(n.Addr(node, to, f).Masked()), Priority: routeMetric, Protocol: unix.RTPROT_STATIC}
	if hop.link == nil || n.lacksAggregate(node, hop.link) {
		if err := kernel.RouteDel(route); !errors.Is(err, unix.ESRCH) {
			return err
		}
		return nil
	}
	route.Gw = n.Addr(hop.router, hop.link, f).Addr().AsSlice()
	if err := kernel.RouteReplace(route); err != nil {
		return fmt.Errorf("add a route from %s to %s: %w", node, to.Name, err)
	}
	return nil
}

// Close releases the namespaces.
func (n *Network) Close() error {
	var errs []error
	for _, tap := range n.taps {
		errs = append(errs, tap.Close())
	}
	for _, node := range n.Nodes {
		errs = append(errs, node.Close())
	}
	errs = append(errs, n.dropper.Close())
	if n.Bridges != nil {
		errs = append(errs, n.Bridges.Close())
	}
	return errors.Join(errs...)
}
