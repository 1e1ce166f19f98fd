// Paths writes the reference of YANG paths, from the models.
package main

import (
	"cmp"
	"fmt"
	"log"
	"math"
	"os"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

const head = `<!-- Generated from the models by tools/paths. Do not edit. -->

# YANG paths

Every leaf that Coppice serves. Those under ` + "`config`" + ` can be set, and appear again under
` + "`state`" + ` with the value in force. A module is named where it is one of Coppice's own.
[gNMI](gnmi.md#paths) explains ` + "`PIM`, `IGMP`, `MLD` and `MCAST`" + `.
`

func main() {
	var page strings.Builder
	page.WriteString(head)
	tree.Served().Root.Walk(func(s *tree.Schema) {
		var rows []string
		for _, leaf := range s.Children {
			if leaf.IsLeaf() && !leaf.IsKey() && !leaf.IsMirror() {
				rows = append(rows, row(leaf))
			}
		}
		if rows != nil {
			fmt.Fprintf(&page, "\n### `%s`\n\n| Leaf | Type | Default | Meaning |\n|---|---|---|---|\n%s", shorten(s), strings.Join(rows, ""))
		}
	})
	if err := os.WriteFile(os.Args[1], []byte(page.String()), 0o644); err != nil {
		log.Fatal(err)
	}
}

func shorten(s *tree.Schema) string {
	const instance = "/network-instances/network-instance[name]/"
	const protocol = instance + "protocols/protocol[identifier][name]/"
	return strings.NewReplacer(protocol+"pim", "PIM", protocol+"igmp", "IGMP", protocol+"mld", "MLD", instance+"multicast", "MCAST").Replace(s.String())
}

func row(leaf *tree.Schema) string {
	t := leaf.Type
	meaning := leaf.Description
	kind := cmp.Or(strings.Join(t.Names(), ", "), t.Name)
	if natural := t.Min == 0 && t.Max&(t.Max+1) == 0 && t.Max >= math.MaxUint8; t.Base == tree.Uint && !natural {
		kind = fmt.Sprintf("%d to %d", t.Min, t.Max)
	}
	if leaf.Kind == tree.LeafList {
		kind = "list of " + kind
	}
	if leaf.Units != "" {
		kind += ", " + leaf.Units
	}
	if strings.HasPrefix(leaf.Module, "coppice-") {
		meaning += " (" + leaf.Module + ")"
	}
	return fmt.Sprintf("| `%s` | %s | %s | %s |\n", leaf.Name, kind, leaf.Default, meaning)
}
