package config

import (
	"net/netip"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

func (c *converter) links() {
	c.config.Links = map[string]rtnl.LinkConfig{}
	for name, i := range sorted(c.root.Interface) {
		at := interfaceAt(name)
		c.interfaceName(at, name)
		const maxAlias = 255
		c.require(len(i.GetDescription()) <= maxAlias, at.To("config/description"), "longer than %d octets", maxAlias)
		link := rtnl.LinkConfig{Enabled: i.GetEnabled(), MTU: int(i.GetMtu()), Alias: i.GetDescription()}
		link.MAC = c.mac(at.To("ethernet/config/mac-address"), i.GetEthernet().GetMacAddress())

		sub := i.GetSubinterface(0)
		subAt := at.To("subinterfaces/subinterface", "0")
		var secondary []netip.Prefix
		if ipv4 := sub.GetIpv4(); ipv4 != nil {
			for ip, a := range sorted(ipv4.Address) {
				p := c.address(subAt.To("ipv4/addresses/address", ip), ip, a.PrefixLength)
				if a.Type == gen.Ipv4_Address_Type_SECONDARY {
					secondary = append(secondary, p)
				} else {
					link.Addrs = append(link.Addrs, p)
				}
			}
		}
		link.Addrs = append(link.Addrs, secondary...)
		if ipv6 := sub.GetIpv6(); ipv6 != nil {
			const minIPv6MTU = 1280
			c.require(link.MTU == 0 || link.MTU >= minIPv6MTU, at.To("config/mtu"), "IPv6 addresses need at least %d", minIPv6MTU)
			for ip, a := range sorted(ipv6.Address) {
				at := subAt.To("ipv6/addresses/address", ip)
				linkLocal := a.Type == gen.Ipv6_Address_Type_LINK_LOCAL_UNICAST
				c.require(a.Type == 0 || linkLocal == addr(ip).IsLinkLocalUnicast(), at.To("config/type"), "%s is not of this type", ip)
				link.Addrs = append(link.Addrs, c.address(at, ip, a.PrefixLength))
			}
		}
		c.config.Links[name] = link
	}
}

func (c *converter) address(at tree.Path, ip string, length *uint8) netip.Prefix {
	a := addr(ip)
	c.require(!a.IsMulticast() && !a.IsUnspecified(), at, "not a unicast address")
	c.require(length != nil, at.To("config/prefix-length"), "this must be set")
	if length == nil {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(a, int(*length))
}
