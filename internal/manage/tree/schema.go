// Package tree holds data that is shaped by the YANG models. It has the schema, the nodes
// of a data tree, paths with gNMI's wildcards, and conversions to and from JSON, YAML and
// the generated structs.
//
// It exists beside ygot because people write configurations by hand. They need a value
// converted by its leaf's type, and an error that gives the line and the path.
//
// It enforces the parts of YANG that the models use: ranges, lengths, patterns,
// enumerations, identities, list keys, leaf-lists and leafrefs. The tests hold it to
// ygot's validation, and fail if a model starts to use any other constraint.
package tree

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/openconfig/goyang/pkg/yang"

	models "github.com/coppice-net/coppice/yang"
)

// Kind is the kind of a schema node.
type Kind uint8

// The kinds.
const (
	Container Kind = iota
	List
	Leaf
	LeafList
)

// A Schema describes a node.
type Schema struct {
	Name, Module string
	Description  string
	Kind         Kind
	Config       bool
	// Volatile leaves change without an event: counters and clocks.
	Volatile bool

	Parent   *Schema
	Children []*Schema // keys first
	Keys     []*Schema

	Type           *Type
	Default, Units string

	byName   map[string]*Schema
	index    int    // among its siblings
	refersTo string // the path of a leafref in the configuration
}

// A Module is a served YANG module.
type Module struct {
	Name, Organization, Revision string
}

// A Model is all the modules together.
type Model struct {
	Root    *Schema
	Modules []Module

	leafrefs []leafref
	secrets  Selection
}

// Served returns the model that is built in.
func Served() *Model { return served() }

var served = sync.OnceValue(func() *Model {
	m, err := load(models.Modules)
	if err != nil {
		panic("the built-in YANG modules are broken: " + err.Error())
	}
	return m
})

func load(files fs.FS) (*Model, error) {
	modules := yang.NewModules()
	err := fs.WalkDir(files, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		text, err := fs.ReadFile(files, name)
		return errors.Join(err, modules.Parse(string(text), name))
	})
	err = errors.Join(append(modules.Process(), err)...)
	if err != nil {
		return nil, err
	}
	m := &Model{Root: &Schema{Config: true}}
	top := map[string]*yang.Entry{}
	for _, name := range slices.Sorted(maps.Keys(modules.Modules)) {
		if module := modules.Modules[name]; name == module.Name { // goyang lists each module again as name@revision
			m.Modules = append(m.Modules, Module{Name: name, Organization: module.Organization.Name, Revision: module.Current()})
			maps.Copy(top, yang.ToEntry(module).Dir)
		}
	}
	if err := m.Root.addChildren(top, nil, patternCache{}); err != nil {
		return nil, err
	}
	m.secrets = findSecrets(m.Root)
	return m, m.findLeafrefs()
}

// addChildren orders the children as they are printed: keys, config, state, then by name.
func (s *Schema) addChildren(entries map[string]*yang.Entry, keys []string, patterns patternCache) error {
	first := slices.Concat(keys, []string{"config", "state"})
	rank := func(name string) uint { return uint(slices.Index(first, name)) } // -1 wraps round, and so is last
	names := slices.SortedFunc(maps.Keys(entries), func(a, b string) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a, b)) })
	s.byName = map[string]*Schema{}
	for index, name := range names {
		child := &Schema{Name: name, Parent: s, index: index}
		if err := child.describe(entries[name], patterns); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		s.Children = append(s.Children, child)
		s.byName[name] = child
	}
	s.Keys = s.Children[:len(keys)]
	return nil
}

var volatileNames = []string{"counters", "drops", "events", "lost", "up-time", "current-datetime", "query-expires", "neighbor-expires"}

func (s *Schema) describe(e *yang.Entry, patterns patternCache) (err error) {
	s.Module, err = e.InstantiatingModule()
	if err != nil {
		return err
	}
	s.Description = strings.Join(strings.Fields(e.Description), " ")
	s.Config = !e.ReadOnly()
	s.Volatile = s.Parent.Volatile || slices.Contains(volatileNames, s.Name)
	switch {
	case e.IsList():
		s.Kind = List
	case e.IsLeaf():
		s.Kind = Leaf
	case e.IsLeafList():
		s.Kind = LeafList
	}
	if !s.IsLeaf() {
		return s.addChildren(e.Dir, strings.Fields(e.Key), patterns)
	}
	if leaf, ok := e.Node.(*yang.Leaf); ok && leaf.Units != nil {
		s.Units = leaf.Units.Name
	}
	s.Default, _ = e.SingleDefaultValue()
	if s.Config && e.Type.Kind == yang.Yleafref {
		s.refersTo = e.Type.Path
	}
	s.Type, err = typeOf(e, patterns)
	return err
}

// IsLeaf reports whether s is a leaf or a leaf-list.
func (s *Schema) IsLeaf() bool { return s.Kind >= Leaf }

// IsKey reports whether s is a key of a list.
func (s *Schema) IsKey() bool { return s.Parent != nil && s.index < len(s.Parent.Keys) }

// IsMirror reports whether a leaf is under state, and repeats a leaf under config.
func (s *Schema) IsMirror() bool {
	config := s.Parent.Parent.Child("config")
	return !s.Config && config != nil && config.Child(s.Name) != nil
}

// Child returns the child of a name, or nil. The name may have a module prefix.
// Clients take that from their own copy of the models, so it is not checked.
func (s *Schema) Child(name string) *Schema { return s.byName[unqualified(name)] }

func unqualified(name string) string { return name[strings.IndexByte(name, ':')+1:] }

// Walk calls visit for s and all below it.
func (s *Schema) Walk(visit func(*Schema)) {
	visit(s)
	for _, child := range s.Children {
		child.Walk(visit)
	}
}

// String returns the path of s, with the names of the keys.
func (s *Schema) String() string {
	if s.Parent == nil {
		return ""
	}
	var text strings.Builder
	text.WriteString(s.Parent.String() + "/" + s.Name)
	for _, key := range s.Keys {
		text.WriteString("[" + key.Name + "]")
	}
	return text.String()
}

// ErrUnknown marks a name that the models lack.
var ErrUnknown = errors.New("not in Coppice's models")

func (s *Schema) unknown(name string) error {
	if s.IsLeaf() {
		return fmt.Errorf("%q is %w: %s is a leaf", brief(name), ErrUnknown, s.Name)
	}
	var names []string
	for _, child := range s.Children {
		names = append(names, child.Name)
	}
	return fmt.Errorf("%q is %w; %s", brief(name), ErrUnknown, Suggest(unqualified(name), names))
}

// brief shortens a client's text for an error message.
func brief(text string) string {
	const limit = 80
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit], "") + "…"
}
