package tree

import "slices"

// A Selection is a set of patterns, relative to some node. An empty pattern selects that
// node and all below it.
type Selection []Path

// All selects everything.
func All() Selection { return Selection{nil} }

// IsAll reports whether the node and all below it are selected.
func (s Selection) IsAll() bool {
	return slices.ContainsFunc(s, func(p Path) bool { return len(p) == 0 })
}

// Into returns the selection further down. It is empty if nothing there is selected.
func (s Selection) Into(path ...Step) Selection {
	for _, step := range path {
		if s.IsAll() {
			break
		}
		var next Selection
		for _, p := range s {
			if p[0].matches(step) {
				next = append(next, p[1:])
			}
		}
		s = next
	}
	return s
}

// Reaches reports whether a selection from the root can select anything at, above
// or below a schema node.
func (s Selection) Reaches(target *Schema) bool {
	within := func(inner, outer *Schema) bool {
		for inner != nil && inner != outer {
			inner = inner.Parent
		}
		return inner != nil
	}
	return slices.ContainsFunc(s, func(p Path) bool { return within(p.Schema(), target) || within(target, p.Schema()) })
}

// Within narrows a selection from the root to the leaves so many levels down at most.
// Zero is no limit.
func (s Selection) Within(levels uint32) (leaves Selection) {
	if levels == 0 {
		return s
	}
	for _, p := range s {
		if p.Schema().IsLeaf() {
			leaves = append(leaves, p)
		}
		for _, child := range p.Schema().Children {
			if child.IsLeaf() || levels > 1 {
				below := Selection{append(slices.Clip(p), wildStep(child))}
				leaves = append(leaves, below.Within(max(1, levels-1))...)
			}
		}
	}
	return leaves
}

// Each calls visit for each topmost selected node. The path is reused.
func (s Selection) Each(n *Node, at Path, visit func(Path, *Node)) {
	if s.IsAll() {
		visit(at, n)
		return
	}
	for _, child := range n.Children {
		if below := s.Into(child.Step); len(below) > 0 {
			below.Each(child, append(at, child.Step), visit)
		}
	}
}

// A Differ is told how a tree has changed. The paths are reused.
type Differ interface {
	Update(at Path, leaf *Node)
	Delete(at Path)
}

// Diff reports the selected differences between two versions of a node, either
// of which may be nil. It deletes entries and leaves but never a container,
// which may hold data that these trees know nothing of.
func (s Selection) Diff(old, next *Node, at Path, d Differ) {
	leaf := at.Schema().IsLeaf()
	switch {
	case len(s) == 0, old == next:
	case next == nil && s.IsAll() && (leaf || old.Schema.Kind == List):
		d.Delete(at)
	case leaf:
		if old == nil || !slices.Equal(old.Values, next.Values) {
			d.Update(at, next)
		}
	default:
		s.diffChildren(old.children(), next.children(), at, d)
	}
}

func (n *Node) children() []*Node {
	if n == nil {
		return nil
	}
	return n.Children
}

// diffChildren walks two sorted lists of children side by side.
func (s Selection) diffChildren(olds, nexts []*Node, at Path, d Differ) {
	at = slices.Grow(at, 1) // or each child would copy it
	for len(olds)+len(nexts) > 0 {
		var old, next *Node
		var step Step
		if len(nexts) == 0 || len(olds) > 0 && olds[0].compare(nexts[0].Step) <= 0 {
			old, olds = olds[0], olds[1:]
			step = old.Step
		}
		if len(nexts) > 0 && (old == nil || nexts[0].Step == step) {
			next, nexts = nexts[0], nexts[1:]
			step = next.Step
		}
		s.Into(step).Diff(old, next, append(at, step), d)
	}
}

// EachLeaf calls visit for each leaf and leaf-list at or below n. The path is reused.
func (n *Node) EachLeaf(at Path, visit func(Path, *Node)) {
	if n.Schema.IsLeaf() {
		visit(at, n)
	}
	for _, child := range n.Children {
		child.EachLeaf(append(at, child.Step), visit)
	}
}
