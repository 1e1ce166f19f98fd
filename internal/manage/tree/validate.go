package tree

import (
	"fmt"
	"slices"
	"strings"
)

// Validate ends the editing of a whole configuration. Each value was checked when it was
// decoded, so this checks what relates one node to another. It also drops empty containers,
// and fills in each list key that was given only once. Its error is an [Error].
func (n *Node) Validate() error {
	if err := n.normalize(nil); err != nil {
		return err
	}
	for _, leafref := range Served().leafrefs {
		if err := n.checkLeafref(leafref); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) normalize(at Path) error {
	if err := n.completeKeys(at); err != nil {
		return err
	}
	for _, child := range n.Children {
		if err := child.normalize(append(at, child.Step)); err != nil {
			return err
		}
	}
	n.dropEmptyChildren()
	return nil
}

// completeKeys gives each key of a list entry its value in both of the places where
// OpenConfig has it: in the entry, and in the entry's container config.
func (n *Node) completeKeys(at Path) error {
	for i, value := range n.Keys() {
		key := n.Schema.Keys[i]
		inEntry := Path{{Schema: key}}
		inConfig := Path{}.below(n.Schema, "config/"+key.Name)
		for _, path := range []Path{inEntry, inConfig} {
			leaf := n.Make(path...)
			if leaf.Values != nil && leaf.Values[0] != value {
				return &Error{Path: slices.Concat(at, path), Line: leaf.Line, Err: fmt.Errorf("%q differs from the entry's key", brief(leaf.Values[0]))}
			}
			leaf.Values = []string{value}
		}
	}
	return nil
}

// checkLeafref requires each value of a leafref to be the value of a leaf that it refers
// to (RFC 7950 §9.9).
func (n *Node) checkLeafref(ref leafref) (err error) {
	var targets map[string]bool // collected only if the leafref is used
	Selection{ref.from}.Each(n, nil, func(at Path, leaf *Node) {
		if targets == nil {
			targets = n.valuesAt(ref.to)
		}
		// An empty name refers to nothing. Saved configurations may have one.
		dangles := func(value string) bool { return value != "" && !targets[value] }
		if err == nil && slices.ContainsFunc(leaf.Values, dangles) {
			err = &Error{Path: slices.Clone(at), Line: leaf.Line, Err: ref.missing()}
		}
	})
	return err
}

func (n *Node) valuesAt(pattern Path) map[string]bool {
	values := map[string]bool{}
	Selection{pattern}.Each(n, nil, func(_ Path, leaf *Node) {
		for _, value := range leaf.Values {
			values[value] = true
		}
	})
	return values
}

// A leafref is a setting whose value must be that of another. Both paths are patterns.
type leafref struct {
	from, to Path
}

// missing names the target by the node that its container config belongs to.
func (r leafref) missing() error {
	target := r.to.Schema()
	return fmt.Errorf("there is no %s of this %s", target.Parent.Parent.Name, target.Name)
}

// findLeafrefs fills in m.leafrefs. It leaves out the list keys, which completeKeys checks.
func (m *Model) findLeafrefs() (err error) {
	m.Root.Walk(func(s *Schema) {
		if s.refersTo == "" || s.IsKey() && s.refersTo == "../config/"+s.Name {
			return
		}
		names, absolute := strings.CutPrefix(s.refersTo, "/")
		target := m.Root
		for name := range strings.SplitSeq(names, "/") {
			target = target.Child(name)
			if target == nil || !absolute {
				err = fmt.Errorf("%v: the leafref %q is not an absolute path without predicates", s, s.refersTo)
				return
			}
		}
		m.leafrefs = append(m.leafrefs, leafref{from: s.pattern(), to: target.pattern()})
	})
	return err
}
