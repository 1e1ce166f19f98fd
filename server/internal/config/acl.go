package config

import (
	"net/netip"
	"strconv"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

func (c *converter) acls() {
	c.sets = [inet.Families]map[string]inet.Ranges{{}, {}}
	if c.root.Acl == nil {
		return
	}
	for key, set := range c.root.Acl.AclSet {
		f := inet.IPv4
		if key.Type == gen.Acl_ACL_TYPE_ACL_IPV6 {
			f = inet.IPv6
		}
		ranges := inet.Ranges{}
		for sequence, entry := range sorted(set.AclEntry) {
			at := tree.At("acl/acl-sets/acl-set/acl-entries/acl-entry", key.Name, key.Type.String(), strconv.FormatUint(uint64(sequence), 10))
			ranges = append(ranges, c.aclEntry(at, f, entry))
		}
		c.sets[f][key.Name] = ranges
	}
}

func (c *converter) aclEntry(at tree.Path, f inet.Family, e *gen.Acl_AclSet_AclEntry) inet.Range {
	action := e.GetActions().GetForwardingAction()
	c.require(action != 0, at.To("actions/config/forwarding-action"), "this must be set")
	c.require(f == inet.IPv4 && e.Ipv6 == nil || f == inet.IPv6 && e.Ipv4 == nil, at, "the entry is not of its set's family")

	r := inet.Range{Prefix: f.AllAddresses(), Except: action != gen.Acl_FORWARDING_ACTION_ACCEPT}
	v4 := e.GetIpv4()
	v6 := e.GetIpv6()
	for _, text := range []string{v4.GetDestinationAddress(), v4.GetSourceAddress(), v6.GetDestinationAddress(), v6.GetSourceAddress()} {
		if p, _ := netip.ParsePrefix(text); p.Bits() > 0 {
			c.require(r.Prefix.Bits() == 0, at, "give the groups as the source or as the destination, not both")
			c.require(p.Addr().IsMulticast(), at, "%v is not a range of groups", p)
			r.Prefix = p
		}
	}
	return r
}

const eitherFamily = inet.Families

// prefixes parses a list that OpenConfig leaves as a string.
func (c *converter) prefixes(at tree.Path, f inet.Family, text string) (list inet.AllowList) {
	for word := range tree.Words(text) {
		p := tree.PrefixOf(word)
		c.require(p.IsValid(), at, "%.60q is not a prefix", word)
		c.require(f == eitherFamily || inet.FamilyOf(p.Addr()) == f, at, "%.60q is not an %v prefix", word, f)
		list = append(list, p.Masked())
	}
	return list
}
