package client

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// DefaultInstance is the name of the network instance that is no VRF.
const DefaultInstance = "DEFAULT"

const (
	instance = "/network-instances/network-instance[name=" + DefaultInstance + "]"
	protocol = instance + "/protocols/protocol"
)

// shorthands are the names that may start a path.
var shorthands = map[string]string{
	"PIM":   protocol + "[identifier=PIM][name=DEFAULT]/pim",
	"IGMP":  protocol + "[identifier=IGMP][name=DEFAULT]/igmp",
	"MLD":   protocol + "[identifier=IGMP][name=DEFAULT]/mld",
	"MCAST": instance + "/multicast",
}

var withOrigin = regexp.MustCompile(`^([\w-]+):(/.*)`)

// ParsePath parses a path as gnmic writes it, or one that starts with PIM, IGMP, MLD or MCAST.
func ParsePath(text string) (*gnmi.Path, error) { return ParsePathIn("", text) }

// ParsePathIn is [ParsePath] with shorthands that stand for the parts of a VRF. An empty name is the default instance.
func ParsePathIn(vrf, text string) (*gnmi.Path, error) {
	origin := ""
	rest := text
	if m := withOrigin.FindStringSubmatch(text); m != nil {
		origin = m[1]
		rest = m[2]
	}
	first, more, _ := strings.Cut(strings.TrimPrefix(rest, "/"), "/")
	if shorthands[first] != "" {
		rest = shorthands[first] + "/" + more
	}
	path, err := ygot.StringToStructuredPath(rest)
	if err != nil {
		return nil, fmt.Errorf("bad path %q: %w", text, err)
	}
	if shorthands[first] != "" && vrf != "" {
		path.Elem[1].Key["name"] = vrf
	}
	path.Origin = origin
	return path, nil
}

// Shorten puts the shorthands into a path.
func Shorten(path string) string {
	for short, long := range shorthands {
		if rest, ok := strings.CutPrefix(path, long); ok {
			return short + rest
		}
	}
	return path
}

// Complete returns the ways in which the last name of a path may go on.
func Complete(typed string) (paths []string) {
	cut := strings.LastIndexByte(typed, '/') + 1
	if cut == 0 {
		paths = slices.Sorted(maps.Keys(shorthands))
	}
	parent, err := ParsePath(typed[:cut])
	if err != nil {
		return nil
	}
	patterns, _ := tree.Expand(parent.GetElem())
	for _, p := range patterns[:min(len(patterns), 1)] {
		for _, child := range p.Schema().Children {
			paths = append(paths, cmp.Or(typed[:cut], "/")+child.Name)
		}
	}
	return slices.DeleteFunc(paths, func(path string) bool { return !strings.HasPrefix(path, typed) })
}
