package config_test

import (
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/server/internal/config"
)

// No setting may do nothing. The daemon's side of this is TestEveryLeafIsServed.
func TestEverySettingChangesTheRouter(t *testing.T) {
	// These are for people, or are OpenConfig's ways of repeating what other leaves imply.
	inert := []string{"hostname", "acl-set[name][type]/config/description", "[sequence-id]/config/description", "network-instance[name]/config/description",
		"[name]/config/type", "address[ip]/config/type", "interface-ref/config/interface", "interface-ref/config/subinterface"}
	matters := map[*tree.Schema]bool{}
	names, _ := filepath.Glob(filepath.Join(filepath.Dir(everything), "*.yaml"))
	for _, name := range names {
		file, err := config.ReadFile(name)
		original := convert(t, file, err)
		file.Tree.EachLeaf(nil, func(at tree.Path, leaf *tree.Node) {
			matters[leaf.Schema] = matters[leaf.Schema] || slices.ContainsFunc(otherValues(leaf), func(values []string) bool {
				root := file.Tree.Clone()
				root.Find(at...).Values = values
				if values == nil {
					root.Delete(tree.Selection{at})
				}
				changed, err := config.Convert(root)
				return err == nil && !reflect.DeepEqual(changed, original)
			})
		})
	}
	tree.Served().Root.Walk(func(s *tree.Schema) {
		if !s.IsLeaf() || !s.Config || s.IsKey() || namesItsEntry(s) {
			return
		}
		if listed := slices.ContainsFunc(inert, func(end string) bool { return strings.HasSuffix(s.String(), end) }); listed == matters[s] {
			t.Errorf("%v: changes the router: %v; is listed as inert: %v", s, matters[s], listed)
		}
	})
}

func namesItsEntry(s *tree.Schema) bool {
	key := s.Parent.Parent.Child(s.Name)
	return key != nil && key.IsKey()
}

// otherValues returns some that a leaf might have. The first is none.
func otherValues(leaf *tree.Node) [][]string {
	others := append(leaf.Schema.Type.Names(), "true", "false", "3", "lag1", "02:00:00:00:00:77", "ff3e::/48", "10.9.0.0/16", leaf.Values[0]+"1")
	if n, err := strconv.Atoi(leaf.Values[0]); err == nil {
		others = append(others, strconv.Itoa(n+1), strconv.Itoa(n-1))
	}
	all := [][]string{nil}
	for _, text := range others {
		if value, err := leaf.Schema.Type.Parse(text); err == nil {
			all = append(all, []string{value})
		}
	}
	return all
}
