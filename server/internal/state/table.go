package state

import (
	"slices"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/table"
)

// A Row is a part of the tree that changes as one. Rendering is the costly
// part, so it happens last: outside the lock, and only if the path is selected.
type Row struct {
	Path tree.Path
	// Old and New return nil if the row is absent. The counters that the kernel
	// keeps are zero, unless New is asked for live values.
	Old func() *tree.Node
	New func(live bool) *tree.Node
}

// rows yields rows that were picked while the lock was held.
type rows func(yield func(Row) bool)

// A rowTable holds the latest value of each row of one kind. Values are never
// written to, so a reader needs the lock only to copy pointers.
type rowTable[K comparable, V any] struct {
	schema  *tree.Schema
	compare func(a, b K) int
	path    func(K) tree.Path
	render  func(n *tree.Node, key K, value *V, live bool)
	// key, if set, undoes path, or else returns zero. It spares a large table a search
	// for the rows that a client names.
	key func(tree.Path) K
	// move, if set, packs a table of many groups: see [table.Keys].
	move func(K, table.Place) (K, table.Place)
	// shared rows add to a node that the configuration creates and deletes.
	shared bool

	values table.Table[K, *V]
	// pending holds, for each watch, the value that it last saw of each row
	// that has changed since. However slow a client is, that is one per row.
	pending map[*Watch]map[K]*V
}

// anyTable is a table of any types.
type anyTable interface {
	root() *tree.Schema
	snapshot(selection tree.Selection) rows
	watch(w *Watch)
	unwatch(w *Watch)
	changes(w *Watch) rows
}

func add[K comparable, V any](s *Store, t rowTable[K, V]) *rowTable[K, V] {
	t.values, t.pending = table.New[*V](table.Keys[K]{Compare: t.compare, Move: t.move}), map[*Watch]map[K]*V{}
	s.tables = append(s.tables, &t)
	return &t
}

func (t *rowTable[K, V]) root() *tree.Schema { return t.schema }
func (t *rowTable[K, V]) watch(w *Watch)     { t.pending[w] = map[K]*V{} }
func (t *rowTable[K, V]) unwatch(w *Watch)   { delete(t.pending, w) }

// set removes the row if the value is nil.
func (t *rowTable[K, V]) set(key K, value *V) {
	old := t.values.Get(key)
	if value == nil {
		t.values.Delete(key)
	} else {
		t.values.Set(key, value)
	}
	for w, pending := range t.pending {
		seen, waiting := pending[key]
		if !waiting {
			seen = old
		}
		if seen == value {
			delete(pending, key)
			continue
		}
		pending[key] = seen
		w.wake()
	}
}

type version[K, V any] struct {
	key       K
	old, next *V
}

// named returns the rows of a selection, unless that may have more than it names.
func (t *rowTable[K, V]) named(selection tree.Selection) (picked []version[K, V], all bool) {
	seen := map[K]bool{}
	for _, p := range selection {
		if !(tree.Selection{p}).Reaches(t.schema) {
			continue
		}
		end := 1 + slices.IndexFunc(p, func(s tree.Step) bool { return s.Schema == t.schema })
		if t.key == nil || end == 0 || p[end-1].IsWild() {
			return nil, false
		}
		if key := t.key(p[:end]); key == *new(K) {
			return nil, false
		} else if !seen[key] && t.values.Get(key) != nil {
			picked, seen[key] = append(picked, version[K, V]{key: key, next: t.values.Get(key)}), true
		}
	}
	return picked, true
}

func (t *rowTable[K, V]) snapshot(selection tree.Selection) rows {
	if picked, all := t.named(selection); all {
		return t.rows(picked)
	}
	picked := make([]version[K, V], 0, t.values.Len())
	for key, value := range t.values.All() {
		picked = append(picked, version[K, V]{key: key, next: value})
	}
	return t.rows(picked)
}

func (t *rowTable[K, V]) changes(w *Watch) rows {
	var picked []version[K, V]
	for key, seen := range t.pending[w] {
		picked = append(picked, version[K, V]{key: key, old: seen, next: t.values.Get(key)})
	}
	if picked != nil {
		t.pending[w] = map[K]*V{}
	}
	return t.rows(picked)
}

func (t *rowTable[K, V]) rows(picked []version[K, V]) rows {
	return func(yield func(Row) bool) {
		slices.SortFunc(picked, func(a, b version[K, V]) int { return t.compare(a.key, b.key) })
		for _, v := range picked {
			path := t.path(v.key)
			row := Row{
				Path: path,
				Old:  func() *tree.Node { return t.node(path, v.key, v.old, false) },
				New:  func(live bool) *tree.Node { return t.node(path, v.key, v.next, live) },
			}
			if !yield(row) {
				return
			}
		}
	}
}

func (t *rowTable[K, V]) node(path tree.Path, key K, value *V, live bool) *tree.Node {
	step := tree.Step{Schema: path.Schema()}
	if len(path) > 0 {
		step = path[len(path)-1]
	}
	var n *tree.Node
	switch {
	case t.shared:
		n = &tree.Node{Step: step}
	case value != nil:
		n = tree.NewNode(step)
	}
	if value != nil {
		t.render(n, key, value, live)
	}
	return n
}

// single returns a table of one row.
func single[V any](path tree.Path, render func(n *tree.Node, value *V, live bool)) rowTable[struct{}, V] {
	return rowTable[struct{}, V]{
		schema:  path.Schema(),
		compare: func(_, _ struct{}) int { return 0 },
		path:    func(struct{}) tree.Path { return path },
		render:  func(n *tree.Node, _ struct{}, value *V, live bool) { render(n, value, live) },
		shared:  true,
	}
}
