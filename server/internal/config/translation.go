package config

import (
	"cmp"
	"net/netip"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The limits of all instances together.
const (
	maxTranslations = 2048
	maxStaticGroups = 65536
)

// TranslationsPath returns the path of the container translations.
func (i Instance) TranslationsPath() tree.Path { return i.MulticastPath().To("translations") }

// A translation is a rule, with the instance of its inner channels.
type translation struct {
	forwarding.Translation

	in Instance
	at tree.Path
}

// A translationConverter converts the translations.
type translationConverter struct{ *converter }

// translations converts an instance's rules. [translationConverter.connectTranslations] checks them against all others.
func (c translationConverter) translations(model *gen.NetworkInstance_Multicast) {
	var byFamily [inet.Families][]forwarding.Translation
	for name, t := range sorted(cmp.Or(model, &gen.NetworkInstance_Multicast{}).Translation) {
		at := c.in.TranslationsPath().To("translation", name).To("config")
		c.require(len(c.allTranslations) < maxTranslations, at, "there may be %d translations", maxTranslations)
		rule := c.translation(at, t)
		if c.err != nil {
			return
		}
		f := inet.FamilyOf(rule.Outer.Groups.Addr())
		byFamily[f] = append(byFamily[f], rule)
		c.allTranslations = append(c.allTranslations, translation{rule, c.in, at})
	}
	for f, rules := range byFamily {
		c.instance.Families[f].PIM.Translations = forwarding.NewTranslations(rules)
	}
}

func (c translationConverter) translation(at tree.Path, model *gen.NetworkInstance_Multicast_Translation) forwarding.Translation {
	rule := forwarding.Translation{
		Name: model.GetName(), OuterVRF: string(InstanceNamed(cmp.Or(model.GetFromInstance(), c.in.Key()))), Interface: model.GetInterface(), Static: model.GetStatic(),
		OuterPort: model.GetOuterPort(), Port: model.GetInnerPort(), TTL: model.GetTtl(), DSCP: model.GetDscp(), SetsDSCP: model.Dscp != nil,
	}
	c.require(model.OuterGroups != nil, at, "a translation needs outer-groups")
	rule.Outer.Groups = c.translatedGroups(at.To("outer-groups"), model.OuterGroups, netip.Prefix{})
	if c.err != nil {
		return rule
	}
	f := inet.FamilyOf(rule.Outer.Groups.Addr())
	rule.Outer.Sources = c.translatedSources(at.To("outer-sources"), f, model.OuterSources, f.AllAddresses())
	rule.Inner.Groups = c.translatedGroups(at.To("inner-groups"), model.InnerGroups, rule.Outer.Groups)
	rule.Inner.Sources = c.translatedSources(at.To("inner-sources"), f, model.InnerSources, rule.Outer.Sources)

	inner, outer := rule.Inner, rule.Outer
	c.require(inet.FamilyOf(inner.Groups.Addr()) == f, at.To("inner-groups"), "a translation stays within one address family")
	c.require(inner.Groups.Bits() == outer.Groups.Bits(), at.To("inner-groups"), "%v must be as large as the outer-groups, %v", inner.Groups, outer.Groups)
	c.require(inner.Sources.Bits() == outer.Sources.Bits() || inner.Sources.IsSingleIP(), at.To("inner-sources"),
		"%v must be one address, or as large as the outer-sources", inner.Sources)
	c.onlyIf(at, rule.Port != 0, "with an inner-port", "outer-port")
	c.interfaceName(at.To("interface"), rule.Interface)

	rule.InPlace = inner == outer && rule.OuterVRF == string(c.in)
	if rule.InPlace {
		c.require(rule.Port != 0 || rule.TTL != 0 || rule.SetsDSCP, at, "this translation changes nothing")
		c.require(rule.Interface != "", at, "a translation that keeps the group and the source needs the interface by which they come in")
		c.require(!rule.Static, at.To("static"), "channels that keep their addresses are joined like any others; use a static group")
	}
	return rule
}

func (c translationConverter) translatedGroups(at tree.Path, text *string, unset netip.Prefix) netip.Prefix {
	if text == nil {
		return unset
	}
	p := c.onePrefix(at, *text)
	c.require(inet.IsRoutableGroup(p.Addr()) && inet.FamilyOf(p.Addr()).AllGroups().Bits() <= p.Bits() && isOfOneScope(p), at,
		"%v is not a range of groups that can all be routed", p)
	return p
}

// isOfOneScope keeps an IPv6 range from reaching into the groups of a link (RFC 4291 §2.7).
func isOfOneScope(groups netip.Prefix) bool { return groups.Addr().Is4() || groups.Bits() >= 16 }

func (c translationConverter) translatedSources(at tree.Path, f inet.Family, text *string, unset netip.Prefix) netip.Prefix {
	if text == nil {
		return unset
	}
	p := c.onePrefix(at, *text)
	c.require(inet.FamilyOf(p.Addr()) == f, at, "%v is not an %v prefix, as the outer-groups are", p, f)
	c.require(p.Bits() == 0 || inet.IsRoutableSource(p.Addr()), at, "%v is not a range of sources that can be routed", p)
	return p
}

func (c translationConverter) onePrefix(at tree.Path, text string) netip.Prefix {
	p := tree.PrefixOf(text)
	c.require(p.IsValid(), at, "%.60q is neither an address nor a prefix", text)
	return p.Masked()
}
