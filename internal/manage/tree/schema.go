// Package tree is data shaped by the YANG models: its schema, its nodes, paths
// into it, and its forms as JSON, YAML and generated structs.
//
// It exists beside ygot because people write configurations. They need a value
// converted by its leaf's type, and an error that gives the line and the path.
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

	byName map[string]*Schema
	index  int // among its siblings
}

// A Module is a served YANG module.
type Module struct {
	Name, Organization, Revision string
}

// A Model is all the modules together.
type Model struct {
	Root    *Schema
	Modules []Module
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
		if module := modules.Modules[name]; name == module.Name { // it is also there with its revision
			m.Modules = append(m.Modules, Module{Name: name, Organization: module.Organization.Name, Revision: module.Current()})
			maps.Copy(top, yang.ToEntry(module).Dir)
		}
	}
	return m, m.Root.adopt(top, nil)
}

func (s *Schema) adopt(entries map[string]*yang.Entry, keys []string) error {
	first := slices.Concat(keys, []string{"config", "state"})
	rank := func(name string) uint { return uint(slices.Index(first, name)) } // absent is last
	names := slices.SortedFunc(maps.Keys(entries), func(a, b string) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a, b)) })
	s.byName = map[string]*Schema{}
	for index, name := range names {
		child := &Schema{Name: name, Parent: s, index: index}
		if err := child.describe(entries[name]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		s.Children, s.byName[name] = append(s.Children, child), child
	}
	s.Keys = s.Children[:len(keys)]
	return nil
}

var volatileNames = []string{"counters", "drops", "events", "up-time", "current-datetime", "query-expires", "neighbor-expires"}

func (s *Schema) describe(e *yang.Entry) (err error) {
	s.Module, err = e.InstantiatingModule()
	if err != nil {
		return err
	}
	s.Description = strings.Join(strings.Fields(e.Description), " ")
	s.Config, s.Volatile = !e.ReadOnly(), s.Parent.Volatile || slices.Contains(volatileNames, s.Name)
	switch {
	case e.IsList():
		s.Kind = List
	case e.IsLeaf():
		s.Kind = Leaf
	case e.IsLeafList():
		s.Kind = LeafList
	}
	if !s.IsLeaf() {
		return s.adopt(e.Dir, strings.Fields(e.Key))
	}
	if leaf, ok := e.Node.(*yang.Leaf); ok && leaf.Units != nil {
		s.Units = leaf.Units.Name
	}
	s.Default, _ = e.SingleDefaultValue()
	s.Type, err = typeOf(e)
	return err
}

// IsLeaf reports whether s is a leaf or a leaf-list.
func (s *Schema) IsLeaf() bool { return s.Kind >= Leaf }

// IsKey reports whether s is a key of a list.
func (s *Schema) IsKey() bool { return s.Parent != nil && s.index < len(s.Parent.Keys) }

// IsMirror reports whether a leaf is the state that repeats a setting.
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

// brief keeps a client's text from swelling an error message.
func brief(text string) string {
	const limit = 80
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit], "") + "…"
}
