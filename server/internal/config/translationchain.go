package config

// This file checks the translations of all network instances against each other.

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/inet"
)

// connectTranslations follows the conversion of all instances.
func (c translationConverter) connectTranslations() {
	static := 0
	for n := range c.allTranslations {
		t := &c.allTranslations[n]
		c.connectTranslation(t)
		c.checkOverlaps(t, c.allTranslations[:n])
		if t.Static {
			static += 1 << min(t.Outer.Groups.Addr().BitLen()-t.Outer.Groups.Bits(), 30)
			c.require(static <= maxStaticGroups, t.at.To("static"), "static translations may have %d groups in all", maxStaticGroups)
		}
	}
	depths := map[*translation]int{}
	for n := range c.allTranslations {
		if c.err == nil {
			c.chainDepth([]*translation{&c.allTranslations[n]}, depths)
		}
	}
}

// connectTranslation checks that both instances can do their parts, and tells the outer one.
func (c translationConverter) connectTranslation(t *translation) {
	f := inet.FamilyOf(t.Outer.Groups.Addr())
	outerName := Instance(t.OuterVRF).Key()
	inner, _ := c.config.Of(string(t.in))
	outer, exists := c.config.Of(t.OuterVRF)
	c.require(exists, t.at.To("from-instance"), "there is no network instance %.60q", outerName)
	c.require(routes(inner.Families[f], f, t.Inner.Groups.Addr()), t.at, "neither PIM nor a proxy forwards %v in this instance", t.Inner.Groups)
	if t.Interface != "" {
		c.require(slices.Contains(outer.Families[f].Interfaces(), t.Interface), t.at.To("interface"),
			"%s has no %v protocol in the instance %s; make the router a host there", t.Interface, f, outerName)
		return
	}
	c.require(routes(outer.Families[f], f, t.Outer.Groups.Addr()), t.at,
		"neither PIM nor a proxy can join %v in the instance %s; name the interface by which it comes in", t.Outer.Groups, outerName)
	fromAnySource := !t.Outer.Sources.IsSingleIP() && (t.Static || t.Inner.Sources.Bits() != t.Outer.Sources.Bits())
	c.require(!fromAnySource || !outer.Families[f].SSM.Ranges.Contains(t.Outer.Groups.Addr()), t.at,
		"%v is in the SSM range, so this translation needs a single address as its outer-sources", t.Outer.Groups)
	if c.err != nil {
		return
	}
	outer.Families[f].Lends = true
	if t.OuterVRF == "" {
		c.config.Instance = outer
	} else {
		c.config.VRFs[t.OuterVRF] = outer
	}
}

func routes(family control.Config, f inet.Family, group netip.Addr) bool {
	return family.Routing || family.Proxied(f).Contains(group)
}

func (c translationConverter) checkOverlaps(t *translation, earlier []translation) {
	layers := 1
	for n := range earlier {
		other := &earlier[n]
		sameWayIn := other.OuterVRF == t.OuterVRF && other.Interface == t.Interface
		if sameWayIn && other.Outer.Groups.Overlaps(t.Outer.Groups) {
			layers++
		}
		apart := t.InPlace && other.InPlace && !sameWayIn // two ways for one channel
		if other.in == t.in && !apart && other.Inner.Overlaps(t.Inner) {
			c.require(false, t.at, "the translation %q makes some of the same channels", other.Name)
		}
	}
	c.require(layers <= forward.MaxTranslationLayers, t.at.To("outer-groups"), "at most %d translations may have outer-groups that overlap", forward.MaxTranslationLayers)
}

// feeds reports whether another rule would translate some of a rule's inner channels again. A
// rule with an interface takes only what comes from a link.
func (t *translation) feeds(next *translation) bool {
	return next.Interface == "" && next.OuterVRF == string(t.in) && next.Outer.Overlaps(t.Inner)
}

// chainDepth returns how many translations a packet may pass through, from the last of a chain on.
func (c translationConverter) chainDepth(chain []*translation, known map[*translation]int) int {
	last := chain[len(chain)-1]
	if depth, done := known[last]; done {
		return depth
	}
	depth := 1
	for n := range c.allTranslations {
		next := &c.allTranslations[n]
		if !last.feeds(next) {
			continue
		}
		if at := slices.Index(chain, next); at >= 0 {
			c.require(false, next.at, "packets would go round in a loop: %s", describeChain(append(chain[at:], next)))
		}
		if c.err != nil {
			return depth
		}
		depth = max(depth, 1+c.chainDepth(append(chain, next), known))
	}
	c.require(depth <= forward.MaxTranslationDepth, last.at, "a packet would pass through %d translations from here on, and may pass through %d", depth, forward.MaxTranslationDepth)
	known[last] = depth
	return depth
}

func describeChain(chain []*translation) string {
	var names []string
	for _, t := range chain {
		name := strconv.Quote(t.Name)
		if t.in != Default {
			name += " in " + t.in.Key()
		}
		names = append(names, name)
	}
	return strings.Join(names, " feeds ")
}
