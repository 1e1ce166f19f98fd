package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// maxBoundaries is as many as the dataplane has interfaces.
const maxBoundaries = 8192

// BoundaryPath returns the path of an interface's boundary.
func (i Instance) BoundaryPath(name string) tree.Path {
	return i.MulticastPath().To("boundaries/boundary", name)
}

// A ruleModel has the leaves of the grouping selection, for which ygot makes no type.
type ruleModel interface {
	GetGroups() []string
	GetExceptGroups() []string
	GetSources() []string
	GetExceptSources() []string
	GetDirection() gen.E_CoppiceBoundary_Direction
}

var directions = map[gen.E_CoppiceBoundary_Direction]forwarding.Direction{
	gen.CoppiceBoundary_Direction_IN: forwarding.Inbound, gen.CoppiceBoundary_Direction_OUT: forwarding.Outbound,
}

func (c *converter) boundaries(model *gen.NetworkInstance_Multicast) {
	if model == nil || len(model.Boundary) == 0 {
		return
	}
	all := map[string]forwarding.Boundary{}
	for name, boundary := range sorted(model.Boundary) {
		at := c.in.BoundaryPath(name)
		c.interfaceName(at, name)
		c.claimInterface(at, name)
		c.require(len(all) < maxBoundaries, at, "there may be %d boundaries", maxBoundaries)
		all[name] = convertBoundary(c, at, boundary)
	}
	for f := range inet.Families {
		c.instance.Families[f].Boundaries = all
	}
}

func convertBoundary(c *converter, at tree.Path, model *gen.NetworkInstance_Multicast_Boundary) forwarding.Boundary {
	boundary := forwarding.Boundary{TTLThreshold: model.GetTtlThreshold()}
	rule, prefixes := convertRule(c, at.To("config"), model)
	if prefixes > 0 {
		boundary.Rules = append(boundary.Rules, rule)
	}
	for name, model := range sorted(model.Rule) {
		at := at.To("rules/rule", name)
		rule, named := convertRule(c, at.To("config"), model)
		c.require(named > 0, at, "a rule needs some groups or sources")
		boundary.Rules = append(boundary.Rules, rule)
		prefixes += named
	}
	c.require(len(boundary.Rules) <= forwarding.MaxBoundaryRules, at,
		"a boundary may have %d rules, and this has %d", forwarding.MaxBoundaryRules, len(boundary.Rules))
	c.require(prefixes <= forwarding.MaxBoundaryPrefixes, at,
		"a boundary may have %d prefixes, and this has %d", forwarding.MaxBoundaryPrefixes, prefixes)
	return boundary
}

// convertRule also returns how many prefixes the rule names.
func convertRule(c *converter, at tree.Path, model ruleModel) (rule forwarding.BoundaryRule, prefixes int) {
	groups := forwarding.Selection{
		Prefixes: c.groupRanges(at.To("groups"), model.GetGroups()),
		Except:   c.groupRanges(at.To("except-groups"), model.GetExceptGroups()),
	}
	sources := forwarding.Selection{
		Prefixes: c.sourceRanges(at.To("sources"), model.GetSources()),
		Except:   c.sourceRanges(at.To("except-sources"), model.GetExceptSources()),
	}
	// Such groups would look stopped, and pass.
	for _, p := range groups.Prefixes {
		sameFamily := func(source netip.Prefix) bool { return source.Addr().Is4() == p.Addr().Is4() }
		c.require(len(sources.Prefixes) == 0 || slices.ContainsFunc(sources.Prefixes, sameFamily), at.To("sources"),
			"none of these is of the family of %v, so nothing in that range would be stopped", p)
	}
	rule = forwarding.BoundaryRule{Groups: groups, Sources: sources, Direction: directions[model.GetDirection()]}
	return rule, len(groups.Prefixes) + len(groups.Except) + len(sources.Prefixes) + len(sources.Except)
}

func (c *converter) sourceRanges(at tree.Path, texts []string) []netip.Prefix {
	ranges := c.prefixes(at, eitherFamily, strings.Join(texts, " "))
	for _, p := range ranges {
		c.require(!p.Addr().IsMulticast(), at, "%v is a range of groups, and not of sources", p)
	}
	return ranges
}

// Warnings returns what is valid in a file, and yet likely to be a mistake. Each names the file and the line.
func (f *File) Warnings() (warnings []error) {
	if f.Tree == nil {
		return nil
	}
	settings, _ := Convert(f.Tree) // the file is valid
	warn := func(at tree.Path, format string, args ...any) {
		warning := &tree.Error{Path: at, Line: f.Tree.LineOf(at), Err: fmt.Errorf(format, args...)}
		warnings = append(warnings, tree.Locate(f.Name, warning))
	}
	warnOfBoundaries(Default, &settings.Instance, warn)
	for name, vrf := range sorted(settings.VRFs) {
		warnOfBoundaries(Instance(name), &vrf, warn)
	}
	return warnings
}

func warnOfBoundaries(in Instance, settings *router.Instance, warn func(at tree.Path, format string, args ...any)) {
	boundaries := settings.Families[inet.IPv4].Boundaries
	open := func(name string) bool { return boundaries[name].Equal(forwarding.Boundary{}) }
	warned := map[string]bool{}
	var used []string
	for f := range inet.Families {
		family := &settings.Families[f]
		used = append(used, family.Interfaces()...)
		someLANIsOpen := len(family.Membership) == 0 || slices.ContainsFunc(slices.Collect(maps.Keys(family.Membership)), open)
		for name := range sorted(family.Upstreams) {
			if open(name) && someLANIsOpen && !warned[name] {
				warned[name] = true
				warn(in.MembershipPath(f).To("interfaces/interface", name).To("proxy"),
					"the proxy has no boundary on %s, so whatever its LANs send to a group, such as SSDP, goes upstream; "+
						"set multicast/boundaries/boundary[interface=%[1]s]/config/groups", name)
			}
		}
	}
	for name := range sorted(boundaries) {
		switch {
		case open(name):
			warn(in.BoundaryPath(name), "this stops nothing, since it has no groups, sources or ttl-threshold")
		case !slices.Contains(used, name):
			warn(in.BoundaryPath(name), "no multicast protocol runs on %s, so this stops only the router's own Registers", name)
		}
	}
}
