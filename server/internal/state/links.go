package state

import (
	"cmp"
	"math"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A link is an interface: in the kernel, in the configuration, or both. It has an
// entry in /interfaces, in /lacp, or in both.
type link struct {
	kernel       *rtnl.Link
	config, lacp *tree.Node
	aggregate    *aggregate.State
	lastChange   time.Time
}

func (l *link) speaksLACP() bool { return l.aggregate != nil && !l.aggregate.Static }

func (t systemTables) editLink(name string, edit func(*link)) {
	l := *cmp.Or(t.links.values.Get(name), t.lacp.values.Get(name), &link{})
	edit(&l)
	t.links.set(name, either(l.kernel != nil || l.config != nil || l.aggregate != nil, &l, nil))
	t.lacp.set(name, either(l.lacp != nil || l.speaksLACP(), &l, nil))
}

func (t systemTables) setLink(name string, kernel *rtnl.Link) {
	t.editLink(name, func(l *link) {
		if operStatus(l.kernel) != operStatus(kernel) {
			l.lastChange = time.Now()
		}
		l.kernel = kernel
	})
}

func (t systemTables) configureLinks(root *tree.Node) {
	var names []string
	for _, known := range []*rowTable[string, link]{t.links, t.lacp} {
		for name := range known.values.All() {
			names = append(names, name)
		}
	}
	for _, list := range []string{"interfaces", "lacp/interfaces"} {
		for _, entry := range cmp.Or(root.Find(tree.At(list)...), &tree.Node{}).Children {
			names = append(names, entry.Key)
		}
	}
	for _, name := range names {
		t.editLink(name, func(l *link) {
			l.config = root.Find(tree.At("interfaces/interface", name)...)
			l.lacp = root.Find(tree.At("lacp/interfaces/interface", name)...)
		})
	}
}

// CheckTypes refuses a configuration that mistakes the type of an interface.
func (s *Store) CheckTypes(root *tree.Node, aggregates aggregate.Config) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, l := range s.system.links.values.All() {
		at := tree.At("interfaces/interface/config/type", name)
		given := root.Find(at...)
		if given == nil || l.kernel == nil || aggregates[name].LACP.Members != nil {
			continue
		}
		framed := l.kernel.Ethernet && !l.kernel.Loopback && given.Values[0] == gen.IETFInterfaces_InterfaceType_ethernetCsmacd.String()
		if actual := l.kind().String(); given.Values[0] != actual && !framed {
			return at.Errorf("the interface is of the type %s", actual)
		}
	}
	return nil
}

func (l *link) kind() gen.E_IETFInterfaces_InterfaceType {
	switch k := l.kernel; {
	case k.Loopback:
		return gen.IETFInterfaces_InterfaceType_softwareLoopback
	case k.Kind == "bridge":
		return gen.IETFInterfaces_InterfaceType_bridge
	case k.Kind == "vlan":
		return gen.IETFInterfaces_InterfaceType_l2vlan
	case k.Kind == "bond", l.aggregate != nil:
		return gen.IETFInterfaces_InterfaceType_ieee8023adLag
	case k.Ethernet:
		return gen.IETFInterfaces_InterfaceType_ethernetCsmacd
	case k.Kind == "device":
		return gen.IETFInterfaces_InterfaceType_other
	}
	return gen.IETFInterfaces_InterfaceType_tunnel
}

func operStatus(l *rtnl.Link) gen.E_Interface_OperStatus {
	switch {
	case l == nil:
		return gen.Interface_OperStatus_NOT_PRESENT
	case l.Running:
		return gen.Interface_OperStatus_UP
	case l.Oper == netlink.OperLowerLayerDown:
		return gen.Interface_OperStatus_LOWER_LAYER_DOWN
	case l.Oper == netlink.OperDormant:
		return gen.Interface_OperStatus_DORMANT
	case l.Oper == netlink.OperTesting:
		return gen.Interface_OperStatus_TESTING
	}
	return gen.Interface_OperStatus_DOWN
}

func (s *Store) renderLink(n *tree.Node, name string, l *link, live bool) {
	if l.config != nil {
		n.Merge(l.config)
	}
	i := &gen.Interface{Name: &name, OperStatus: operStatus(l.kernel)}
	if !l.lastChange.IsZero() {
		i.LastChange = new(uint64(l.lastChange.UnixNano()))
	}
	const entry = 2 // steps from the root
	if ethernet := n.Find(tree.At("interfaces/interface/ethernet")[entry:]...); ethernet != nil {
		ethernet.Mirror()
	}
	if l.aggregate != nil {
		s.renderAggregation(n.Make(tree.At("interfaces/interface/aggregation")[entry:]...), l.aggregate, live)
	}
	if k := l.kernel; k != nil {
		if k.Ethernet && !k.Loopback {
			i.GetOrCreateEthernet().MacAddress = new(lag.MAC(k.MAC).String())
		}
		i.Ifindex = new(uint32(k.Index))
		i.Type = l.kind()
		i.Enabled = &k.Enabled
		i.Logical = new(k.Kind != "device" || k.Loopback)
		i.Description = optional(k.Alias)
		i.AdminStatus = gen.Interface_AdminStatus_DOWN
		if k.Enabled {
			i.AdminStatus = gen.Interface_AdminStatus_UP
		}
		if k.MTU >= minMTU {
			i.Mtu = new(uint16(min(k.MTU, math.MaxUint16)))
		}
		for _, a := range k.Addrs {
			renderAddress(i.GetOrCreateSubinterface(0), a)
		}
		counted := &rtnl.LinkCounters{}
		if live {
			counted = rtnl.Counters(k.Index)
		}
		i.Counters = linkCounters(counted)
		if multicast, isPort := s.dataplane.LinkCounters(k.Index); isPort && i.Counters != nil {
			i.Counters.InMulticastPkts = new(cmp.Or(counted.Multicast, multicast.In))
			i.Counters.OutMulticastPkts = &multicast.Out
			if live {
				i.FastPath = s.renderFastPathLink(k.Index, multicast.Fast)
			}
		}
	}
	n.Write(i)
}

// minMTU is the lowest that the model can show.
const minMTU = 68

func linkCounters(c *rtnl.LinkCounters) *gen.Interface_Counters {
	if c == nil {
		return nil
	}
	return &gen.Interface_Counters{
		InOctets: &c.RxBytes, InPkts: &c.RxPackets, InMulticastPkts: &c.Multicast,
		InDiscards: &c.RxDropped, InErrors: &c.RxErrors, InFcsErrors: &c.RxCrcErrors,
		OutOctets: &c.TxBytes, OutPkts: &c.TxPackets, OutDiscards: &c.TxDropped, OutErrors: &c.TxErrors,
	}
}

func renderAddress(sub *gen.Interface_Subinterface, a rtnl.Address) {
	ip := a.Prefix.Addr()
	length := new(uint8(a.Prefix.Bits()))
	if ip.Is4() {
		v4 := sub.GetOrCreateIpv4().GetOrCreateAddress(ip.String())
		v4.PrefixLength = length
		v4.Type = gen.Ipv4_Address_Type_PRIMARY
		v4.Origin = gen.Ipv4_Address_Origin_DHCP
		if a.Secondary {
			v4.Type = gen.Ipv4_Address_Type_SECONDARY
		}
		if a.Permanent {
			v4.Origin = gen.Ipv4_Address_Origin_STATIC
		}
		return
	}
	v6 := sub.GetOrCreateIpv6().GetOrCreateAddress(ip.String())
	v6.PrefixLength = length
	v6.Type = gen.Ipv6_Address_Type_GLOBAL_UNICAST
	switch {
	case ip.IsLinkLocalUnicast():
		v6.Type = gen.Ipv6_Address_Type_LINK_LOCAL_UNICAST
		v6.Origin = gen.Ipv6_Address_Origin_LINK_LAYER
	case a.Permanent:
		v6.Origin = gen.Ipv6_Address_Origin_STATIC
	default:
		v6.Origin = gen.Ipv6_Address_Origin_OTHER
	}
	switch {
	case a.Duplicate:
		v6.Status = gen.Address_Status_DUPLICATE
	case a.Tentative:
		v6.Status = gen.Address_Status_TENTATIVE
	case a.Deprecated:
		v6.Status = gen.Address_Status_DEPRECATED
	default:
		v6.Status = gen.Address_Status_PREFERRED
	}
}
