package tree

import (
	"cmp"
	"slices"
	"strings"
)

// A Node is a container, one entry of a list, a leaf or a leaf-list.
type Node struct {
	Step

	Children []*Node  // sorted by step
	Values   []string // of a leaf or leaf-list
	Line     int      // in the file that it came from, or zero
}

// A Step leads from a node to one of its children.
type Step struct {
	Schema *Schema
	Key    string // a list entry's keys, joined by keySeparator
}

const keySeparator = "\x00"

// Keys returns the values of a list entry's keys.
func (s Step) Keys() []string {
	if s.Schema.Kind != List {
		return nil
	}
	return strings.Split(s.Key, keySeparator)
}

func (s Step) compare(t Step) int {
	return cmp.Or(cmp.Compare(s.Schema.index, t.Schema.index), strings.Compare(s.Key, t.Key))
}

// NewRoot returns an empty tree.
func NewRoot() *Node { return &Node{Step: Step{Schema: Served().Root}} }

// NewNode returns a node that is empty but for any keys.
func NewNode(step Step) *Node {
	n := &Node{Step: step}
	for i, value := range step.Keys() {
		n.Children = append(n.Children, &Node{Step: Step{Schema: step.Schema.Keys[i]}, Values: []string{value}})
	}
	return n
}

func (n *Node) search(step Step) (int, bool) {
	return slices.BinarySearchFunc(n.Children, step, func(child *Node, s Step) int { return child.compare(s) })
}

// Find returns the node at a path below n. It is nil if that or n is missing.
func (n *Node) Find(path ...Step) *Node {
	for _, step := range path {
		if n == nil {
			break
		}
		at, found := n.search(step)
		if !found {
			return nil
		}
		n = n.Children[at]
	}
	return n
}

// Make returns the node at a path below n, creating what is missing.
func (n *Node) Make(path ...Step) *Node {
	for _, step := range path {
		at, found := n.search(step)
		if !found {
			n.Children = slices.Insert(n.Children, at, NewNode(step))
		}
		n = n.Children[at]
	}
	return n
}

// Delete removes the selected nodes below n, and the containers left empty.
func (n *Node) Delete(s Selection) {
	if s.IsAll() {
		n.Children = nil
	}
	n.Children = slices.DeleteFunc(n.Children, func(child *Node) bool {
		below := s.Into(child.Step)
		if len(below) == 0 {
			return false
		}
		if below.IsAll() {
			return true
		}
		child.Delete(below)
		return child.Schema.Kind == Container && len(child.Children) == 0
	})
}

// Merge copies other into n. Leaves and leaf-lists are replaced.
func (n *Node) Merge(other *Node) *Node {
	n.Values = other.Values
	n.Line = cmp.Or(other.Line, n.Line)
	for _, child := range other.Children {
		n.Make(child.Step).Merge(child)
	}
	return n
}

// Clone returns a deep copy.
func (n *Node) Clone() *Node { return NewNode(n.Step).Merge(n) }

// Filter returns a copy with only some leaves, and the keys that lead to them.
// It is nil if there are none.
func (n *Node) Filter(keep func(leaf *Schema) bool) *Node {
	if n.Schema.IsLeaf() {
		if keep(n.Schema) {
			return n
		}
		return nil
	}
	var kept *Node
	for _, child := range n.Children {
		if child.Schema.IsKey() {
			continue
		}
		child = child.Filter(keep)
		if child != nil {
			if kept == nil {
				kept = NewNode(n.Step)
			}
			kept.Children = append(kept.Children, child)
		}
	}
	return kept
}

func (n *Node) dropEmptyChildren() {
	n.Children = slices.DeleteFunc(n.Children, func(child *Node) bool { return len(child.Children)+len(child.Values) == 0 })
}

// Mirror copies each config container below n to the state beside it, with the
// defaults of the leaves that are unset. That is the configuration in force.
func (n *Node) Mirror() *Node {
	// A container that is absent still has defaults, if it has a container config of its own.
	// Creating the others too would, for one, put a container pim in the protocol IGMP.
	for _, s := range n.Schema.Children {
		if s.Kind == Container && s.Config && s.Child("config") != nil {
			n.Make(Step{Schema: s})
		}
	}
	for _, child := range n.Children {
		child.Mirror()
	}
	if config := n.Schema.Child("config"); config != nil && config.Kind == Container {
		state := n.Make(Step{Schema: n.Schema.Child("state")})
		for _, s := range config.Children {
			if set := n.Find(Step{Schema: config}, Step{Schema: s}); set != nil {
				state.Make(Step{Schema: state.Schema.Child(s.Name)}).Values = set.Values
			} else if s.Default != "" {
				state.Make(Step{Schema: state.Schema.Child(s.Name)}).Values = []string{s.Default}
			}
		}
	}
	n.dropEmptyChildren()
	return n
}
