package released

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/openconfig/goyang/pkg/yang"

	"github.com/coppice-net/coppice/internal/testkit"
	models "github.com/coppice-net/coppice/yang"
)

// The list is made by goyang alone, so it does not depend on how the daemon reads the models.
func TestReleasedYANG(t *testing.T) {
	modules := yang.NewModules()
	testkit.Must(t, fs.WalkDir(models.Modules, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		text, err := fs.ReadFile(models.Modules, name)
		return errors.Join(err, modules.Parse(string(text), name))
	}))
	testkit.Must(t, errors.Join(modules.Process()...))

	today := List{}
	for name, module := range modules.Modules {
		if name == module.Name { // it is also there with its revision
			today.Add("module "+name, "namespace "+module.Namespace.Name)
			addNodes(t, today, "", yang.ToEntry(module))
		}
	}
	Check(t, "yang.txt", today)
}

// addNodes names a node's module where it differs from its parent's, as RFC 7951 does.
func addNodes(t *testing.T, l List, parentPath string, parent *yang.Entry) {
	t.Helper()
	for name, e := range parent.Dir {
		module, err := e.InstantiatingModule()
		testkit.Must(t, err)
		if parent.Parent == nil || e.Namespace().Name != parent.Namespace().Name {
			name = module + ":" + name
		}
		path := parentPath + "/" + name
		l.Add(path, nodeFacts(t, e)...)
		addNodes(t, l, path, e)
	}
}

func nodeFacts(t *testing.T, e *yang.Entry) []string {
	t.Helper()
	facts := []string{nodeKind(e)}
	if e.ReadOnly() {
		facts = append(facts, "state")
	} else {
		facts = append(facts, strings.Join(append([]string{"config"}, constraints(e)...), ", "))
	}
	if e.IsList() {
		facts = append(facts, "key "+e.Key)
	}
	if e.ListAttr != nil && e.ListAttr.OrderedByUser {
		facts = append(facts, "ordered-by user")
	}
	if e.Type == nil {
		return facts
	}
	facts = append(facts, typeFacts(t, e, e.Type)...)
	if defaults := e.DefaultValues(); len(defaults) > 0 {
		facts = append(facts, "default "+strings.Join(defaults, " "))
	}
	if leaf, ok := e.Node.(*yang.Leaf); ok && leaf.Units != nil {
		facts = append(facts, "units "+leaf.Units.Name)
	}
	return facts
}

func nodeKind(e *yang.Entry) string {
	if e.IsLeafList() { // goyang gives it the node of a leaf
		return "leaf-list"
	}
	return e.Node.Kind()
}

// constraints are part of the fact "config", since a new one refuses what a release accepted.
func constraints(e *yang.Entry) (found []string) {
	for _, s := range e.Node.Statement().SubStatements() {
		if slices.Contains([]string{"mandatory", "must", "when", "unique", "min-elements", "max-elements"}, s.Keyword) {
			found = append(found, fmt.Sprintf("%s %q", s.Keyword, s.Argument))
		}
	}
	return found
}

// typeFacts gives the values that a type allows, and not its name, which no client sees.
func typeFacts(t *testing.T, e *yang.Entry, y *yang.YangType) []string {
	t.Helper()
	facts := []string{"type " + y.Kind.String()}
	switch y.Kind {
	case yang.Yleafref:
		target := e.Find(y.Path)
		if target == nil {
			t.Fatalf("%s refers to %s, where there is no leaf", e.Path(), y.Path)
		}
		return typeFacts(t, target, target.Type)
	case yang.Yunion:
		for _, member := range y.Type {
			facts = append(facts, typeFacts(t, e, member)...)
		}
	case yang.Yenum:
		for _, name := range slices.Sorted(maps.Keys(y.Enum.NameMap())) {
			facts = append(facts, "enum "+name)
		}
	case yang.Yidentityref:
		for _, identity := range y.IdentityBase.Values {
			facts = append(facts, "identity "+yang.RootNode(identity).Name+":"+identity.Name)
		}
		slices.Sort(facts[1:])
	case yang.Ystring, yang.Ybinary:
		length := y.Length
		if len(length) == 0 {
			length = yang.Uint64Range
		}
		facts = append(facts, "length "+length.String(), fmt.Sprintf("patterns %q", y.Pattern))
	default:
		if len(y.Range) > 0 {
			facts = append(facts, "range "+y.Range.String())
		}
	}
	return facts
}
