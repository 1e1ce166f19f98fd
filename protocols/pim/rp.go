package pim

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Which RP a group has: RFC 7761 §4.7, in the order of RFC 6226 §6.

// A Mapping offers an RP for a range of groups.
type Mapping struct {
	Groups netip.Prefix `json:"groups"`
	RP     netip.Addr   `json:"rp"`
	Static bool         `json:"-"` // or else from a BSR
	Bidir  bool         `json:"bidir,omitzero"`

	Scope       netip.Prefix `json:"scope,omitzero"` // of its zone
	Priority    uint8        `json:"priority"`
	HashMaskLen uint8        `json:"hash-mask"`
}

// rpOf is RP(G). It is invalid if the group has none.
func (e *Engine) rpOf(group netip.Addr) netip.Addr { return e.mappingOf(group).RP }

func (e *Engine) mappingOf(group netip.Addr) (best Mapping) {
	if rp := embeddedRP(group); rp.IsValid() && e.config.EmbeddedRP {
		return Mapping{RP: rp}
	}
	if len(e.mappings) == 0 || e.config.SSM.Contains(group) || e.config.Dense.Contains(group) {
		return best
	}
	for _, m := range e.mappings {
		if m.Groups.Contains(group) && m.beats(best, group) {
			best = m
		}
	}
	return best
}

func (m Mapping) beats(other Mapping, group netip.Addr) bool {
	switch {
	case m.Groups.Bits() != other.Groups.Bits():
		return m.Groups.Bits() > other.Groups.Bits()
	case m.Bidir != other.Bidir:
		return m.Bidir
	case m.Static != other.Static:
		return other.Static
	case m.Static:
		return other.RP.Less(m.RP)
	case m.Bidir: // there is no hash
		return cmp.Or(cmp.Compare(other.Priority, m.Priority), m.RP.Compare(other.RP)) > 0
	}
	return cmp.Or(cmp.Compare(other.Priority, m.Priority), cmp.Compare(m.hash(group), other.hash(group)), m.RP.Compare(other.RP)) > 0
}

// hash is §4.7.2. An IPv6 address is folded into 32 bits by exclusive or.
func (m Mapping) hash(group netip.Addr) uint32 {
	fold := func(a netip.Addr) (word uint32) {
		for part := range slices.Chunk(a.AsSlice(), 4) {
			word ^= binary.BigEndian.Uint32(part)
		}
		return word
	}
	const multiplier, increment = 1103515245, 12345
	masked, _ := group.Prefix(min(int(m.HashMaskLen), group.BitLen()))
	return (multiplier*((multiplier*fold(masked.Addr())+increment)^fold(m.RP)) + increment) % (1 << 31)
}

// embeddedRP returns the RP within a group's own address (RFC 3956 §3, §4).
func embeddedRP(group netip.Addr) netip.Addr {
	g := group.As16()
	flags, id, bits := g[1]>>4, g[2]&0x0f, int(g[3])
	if group.Is4() || flags != 0b0111 || id == 0 || bits == 0 || bits > 64 {
		return netip.Addr{}
	}
	var a [16]byte
	copy(a[:], g[4:12])
	a = netip.PrefixFrom(netip.AddrFrom16(a), bits).Masked().Addr().As16()
	a[15] = id
	if rp := netip.AddrFrom16(a); rp.IsGlobalUnicast() && a[0]|a[1] != 0 {
		return rp
	}
	return netip.Addr{}
}

// reviewMappings gathers the mappings anew. A change may concern any group.
func (e *Engine) reviewMappings() {
	var mappings []Mapping
	for _, rp := range e.config.StaticRPs {
		for _, groups := range rp.Groups {
			mappings = append(mappings, Mapping{Groups: groups, RP: rp.Addr, Static: true, Bidir: rp.Bidir})
		}
	}
	for _, z := range e.zones {
		for _, l := range z.learnt {
			mappings = append(mappings, Mapping{Groups: l.groups.Groups, Bidir: l.groups.Bidir, RP: l.Addr, Scope: z.scope, Priority: l.Priority, HashMaskLen: z.hashMaskLen})
		}
	}
	e.mappingsStale = false
	if !slices.Equal(mappings, e.mappings) {
		e.mappings, e.global().Mappings, e.rendezvousStale = mappings, mappings, true
		e.unsettleAll(false)
	}
}

func (e *Engine) unsettleAll(ssmToo bool) {
	for group, routes := range e.groups.Ordered() {
		if ssmToo || !e.config.SSM.Contains(group) {
			for _, r := range routes {
				r.unsettle()
			}
		}
	}
}

// followRP roots a (*,G) route at its RP, or at the unspecified address.
func (r *route) followRP() {
	e, old := r.origin.Engine, r.origin
	if rp := cmp.Or(e.rpOf(r.group), e.family.Zero()); rp != old.addr {
		old.routes.Remove(r)
		old.release()
		r.origin = e.origin(rp)
		r.origin.routes.Add(r)
	}
}

func (e *Engine) discovery() forwarding.Discovery {
	switch {
	case len(e.config.Proxied) > 0: // a source below a proxy is forwarded unasked
		return forwarding.AllSources
	case len(e.mappings) == 0 && !e.config.EmbeddedRP && len(e.config.Dense)+e.denseLinks == 0:
		return forwarding.NoSources
	case slices.Equal(e.config.SSM, inet.SSMRanges(e.family)):
		return forwarding.OutsideSSM
	}
	return forwarding.AllSources
}
