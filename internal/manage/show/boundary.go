package show

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// BoundariesPath is what [Boundaries] needs.
const BoundariesPath = "MCAST/boundaries"

// A Boundary is that of an interface, with what it has stopped.
type Boundary struct {
	Interface    string         `json:"interface"`
	Rules        []BoundaryRule `json:"rules"`
	TTLThreshold uint8          `json:"ttl-threshold,omitzero"`

	Packets        InOut  `json:"packets"`
	BelowThreshold uint64 `json:"ttl-packets"`
	Reports        InOut  `json:"reports"`
	Joins          InOut  `json:"joins"`
	Registers      InOut  `json:"registers"`
	Announcements  InOut  `json:"announcements"`
}

// A BoundaryRule has no name if it is the boundary's own.
type BoundaryRule struct {
	Name          string         `json:"name,omitzero"`
	Groups        []netip.Prefix `json:"groups,omitzero"`
	ExceptGroups  []netip.Prefix `json:"except-groups,omitzero"`
	Sources       []netip.Prefix `json:"sources,omitzero"`
	ExceptSources []netip.Prefix `json:"except-sources,omitzero"`
	Direction     string         `json:"direction"`
}

// InOut counts what was to come in, and what was to go out.
type InOut struct {
	In  uint64 `json:"in"`
	Out uint64 `json:"out"`
}

func (c InOut) String() string { return fmt.Sprintf("%d/%d", c.In, c.Out) }

// Boundaries returns those of all interfaces.
func Boundaries(root *tree.Node) (rows []Boundary) {
	var all gen.NetworkInstance_Multicast
	Find(root, "MCAST").Read(&all)
	for _, name := range slices.Sorted(maps.Keys(all.Boundary)) {
		b := all.Boundary[name]
		c := b.GetCounters()
		row := Boundary{
			Interface: name, Rules: []BoundaryRule{}, TTLThreshold: b.GetTtlThreshold(),
			Packets: InOut{c.GetInPackets(), c.GetOutPackets()}, BelowThreshold: c.GetTtlPackets(),
			Reports: InOut{c.GetInReports(), c.GetOutReports()}, Joins: InOut{c.GetInJoins(), c.GetOutJoins()},
			Registers: InOut{c.GetInRegisters(), c.GetOutRegisters()}, Announcements: InOut{c.GetInAnnouncements(), c.GetOutAnnouncements()},
		}
		row.addRule("", &gen.NetworkInstance_Multicast_Boundary_Rule{
			Groups: b.Groups, ExceptGroups: b.ExceptGroups, Sources: b.Sources, ExceptSources: b.ExceptSources, Direction: b.Direction,
		})
		for _, rule := range slices.Sorted(maps.Keys(b.Rule)) {
			row.addRule(rule, b.Rule[rule])
		}
		rows = append(rows, row)
	}
	return rows
}

func (b *Boundary) addRule(name string, r *gen.NetworkInstance_Multicast_Boundary_Rule) {
	rule := BoundaryRule{
		Name: name, Direction: enum(r.GetDirection()),
		Groups: prefixesIn(r.Groups), ExceptGroups: prefixesIn(r.ExceptGroups), Sources: prefixesIn(r.Sources), ExceptSources: prefixesIn(r.ExceptSources),
	}
	if len(rule.Groups)+len(rule.ExceptGroups)+len(rule.Sources)+len(rule.ExceptSources) > 0 {
		b.Rules = append(b.Rules, rule)
	}
}

func prefixesIn(texts []string) (prefixes []netip.Prefix) {
	for word := range tree.Words(strings.Join(texts, " ")) {
		prefixes = append(prefixes, tree.PrefixOf(word).Masked())
	}
	return prefixes
}

// Settings returns the boundary as the router judges by it.
func (b Boundary) Settings() forwarding.Boundary {
	settings := forwarding.Boundary{TTLThreshold: b.TTLThreshold}
	for _, r := range b.Rules {
		settings.Rules = append(settings.Rules, forwarding.BoundaryRule{
			Groups:    forwarding.Selection{Prefixes: r.Groups, Except: r.ExceptGroups},
			Sources:   forwarding.Selection{Prefixes: r.Sources, Except: r.ExceptSources},
			Direction: map[string]forwarding.Direction{"IN": forwarding.Inbound, "OUT": forwarding.Outbound}[r.Direction],
		})
	}
	return settings
}

func (r BoundaryRule) String() string {
	text := cmp.Or(List(r.Groups), "all")
	if len(r.ExceptGroups) > 0 {
		text += " but " + List(r.ExceptGroups)
	}
	if len(r.Sources)+len(r.ExceptSources) > 0 {
		text += " from " + cmp.Or(List(r.Sources), "all")
	}
	if len(r.ExceptSources) > 0 {
		text += " but " + List(r.ExceptSources)
	}
	return r.Direction + ": " + text
}

// Cells implements [Row].
func (b Boundary) Cells() []string {
	var rules []string
	for _, r := range b.Rules {
		rules = append(rules, r.String())
	}
	var threshold, below string
	if b.TTLThreshold > 0 {
		threshold, below = strconv.Itoa(int(b.TTLThreshold)), strconv.FormatUint(b.BelowThreshold, 10)
	}
	return []string{
		b.Interface, b.Packets.String(), b.Reports.String(), b.Joins.String(), b.Registers.String(), b.Announcements.String(),
		threshold, below, strings.Join(rules, "; "),
	}
}
