package proxy

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The inner channels of translations. They are asked of [engine.Translator] in place of an
// upstream link, and are never sent upstream.

// translationOf returns the name of the rule that makes a source of the group, if any.
func (g *group) translationOf(source netip.Addr) string {
	if rule := g.engine.config.Translations.Of(inet.Channel{Source: source, Group: g.addr}); rule != nil {
		return rule.Name
	}
	return ""
}

// splitWanted returns what is to be asked of the upstream links, and what of the translator.
func (g *group) splitWanted() (upstream, translated engine.Records) {
	upstream = g.wanted
	rule := g.engine.config.Translations.Of(inet.AnySource(g.addr))
	if rule == nil {
		return upstream, translated
	}
	upstream.Include = nil
	for _, source := range g.wanted.Include {
		if g.translationOf(source) != "" {
			translated.Include = append(translated.Include, source)
		} else {
			upstream.Include = append(upstream.Include, source)
		}
	}
	translated.HasExclude = g.wanted.HasExclude
	if allSources := rule.Inner.Sources.Bits() == 0; allSources {
		upstream.HasExclude = false
	}
	return upstream, translated
}
