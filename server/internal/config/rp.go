package config

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

// RPPath returns the container of a family's RPs and BSR, which have one shape.
func (i Instance) RPPath(f inet.Family) tree.Path {
	return i.PIMPath().To([...]string{"global", "global/ipv6"}[f])
}

func (c *converter) rps(f inet.Family, settings *pim.Config) {
	at := c.in.RPPath(f)
	var model gen.NetworkInstance_Protocol_Pim_Global
	c.tree.Find(at...).Read(&model)
	for address, rp := range sorted(model.RendezvousPoint) {
		at := at.To("rendezvous-points/rendezvous-point", address)
		static := pim.StaticRP{
			Addr: c.router(at, f, address), Groups: c.groups(at.To("config/multicast-groups"), f, rp.GetMulticastGroups()), Bidir: rp.GetBidirectional(),
		}
		c.require(!static.Bidir || len(rp.AnycastMembers) == 0, at.To("config/anycast-members"), "a bidirectional RP has no anycast set: use a phantom address")
		for _, member := range rp.AnycastMembers {
			static.Anycast = append(static.Anycast, c.router(at.To("config/anycast-members"), f, member))
		}
		c.require(!slices.Contains(static.Anycast, static.Addr), at.To("config/anycast-members"), "these are the routers' own addresses, not the shared one")
		settings.StaticRPs = append(settings.StaticRPs, static)
	}
	if bsr := model.GetBsr().GetCandidateBsr(); bsr.GetAddress() != "" {
		at := at.To("bsr/candidate-bsr/config")
		bits := uint8(8 * f.AddrLen())
		settings.CandidateBSR = pim.CandidateBSR{
			Addr: c.router(at.To("address"), f, bsr.GetAddress()), Priority: bsr.GetPriority(),
			HashMaskLen: *cmp.Or(bsr.HashMaskLength, new(bits-2)), Interval: seconds(bsr.GetInterval()),
		}
		c.require(settings.CandidateBSR.HashMaskLen <= bits, at.To("hash-mask-length"), "an %v address has %d bits", f, bits)
	}
	if rp := model.GetBsr().GetCandidateRp(); rp.GetAddress() != "" {
		at := at.To("bsr/candidate-rp/config")
		settings.CandidateRP = pim.CandidateRP{
			Addr: c.router(at.To("address"), f, rp.GetAddress()), Priority: rp.GetPriority(), Bidir: rp.GetBidirectional(),
			Groups: c.groups(at.To("multicast-groups"), f, rp.GetMulticastGroups()), Interval: seconds(rp.GetInterval()),
		}
	}
}

// router parses the address of a router that others must be able to reach.
func (c *converter) router(at tree.Path, f inet.Family, text string) netip.Addr {
	a := addr(text)
	c.require(inet.IsRoutableSource(a) && inet.FamilyOf(a) == f, at, "%v is not a global %v address", a, f)
	return a
}

// groupPrefixes is [converter.prefixes] for ranges of groups.
func (c *converter) groupPrefixes(at tree.Path, f inet.Family, text string) []netip.Prefix {
	list := c.prefixes(at, f, text)
	for _, p := range list {
		c.require(p.Addr().IsMulticast(), at, "%v is not a range of groups", p)
	}
	return list
}

// groups takes no text for all groups.
func (c *converter) groups(at tree.Path, f inet.Family, text string) []netip.Prefix {
	list := c.groupPrefixes(at, f, text)
	if len(list) == 0 {
		return []netip.Prefix{f.AllGroups()}
	}
	return list
}
