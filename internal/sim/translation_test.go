package sim_test

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// translate plays "translate ROUTER NAME OUTER INNER [on=LINK] [static]", and "untranslate ROUTER NAME".
// An inner channel whose source is * keeps the source.
func (s *story) translate(adds bool, r *sim.Router, name string, args []string) {
	rules := slices.DeleteFunc(slices.Clone(r.Config.PIM.Translations.All()), func(t forwarding.Translation) bool { return t.Name == name })
	if adds {
		rule := forwarding.Translation{Name: name, Outer: s.scope(args[0]), Inner: s.scope(args[1]), Static: slices.Contains(args, "static")}
		if rule.Inner.Sources.Bits() == 0 {
			rule.Inner.Sources = rule.Outer.Sources
		}
		for _, option := range args[2:] {
			if link, named := strings.CutPrefix(option, "on="); named {
				rule.Interface = link
			}
		}
		rules = append(rules, rule)
	}
	r.Config.PIM.Translations = forwarding.NewTranslations(rules)
	r.Config.Lends = len(rules) > 0
	if r.Running() {
		r.Start()
	}
}

func (s *story) scope(channel string) forwarding.Scope {
	c := s.channel(channel)
	scope := forwarding.Scope{Groups: netip.PrefixFrom(c.Group, c.Group.BitLen()), Sources: netip.PrefixFrom(c.Source, c.Source.BitLen())}
	if c.IsAnySource() {
		scope.Sources = netip.PrefixFrom(c.Source, 0)
	}
	return scope
}
