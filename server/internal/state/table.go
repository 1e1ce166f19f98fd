package state

import (
	"slices"
	"sync"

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

// rows yields rows as they were at one moment. It needs no lock.
type rows func(yield func(Row) bool)

// A rowTable holds the latest value of each row of one kind. Values are never
// written to, so a reader needs the lock only to copy pointers.
type rowTable[K comparable, V any] struct {
	schema  *tree.Schema
	compare func(a, b K) int
	path    func(K) tree.Path
	render  func(n *tree.Node, key K, value *V, live bool)
	// key, if set, returns the key of a row's path, or zero if that is malformed. It
	// spares a large table a search for the rows that a client names.
	key func(tree.Path) K
	// move, if set, packs a table of many groups: see [table.Keys].
	move func(K, table.Place) (K, table.Place)
	// shared rows add to a node that the configuration creates and deletes.
	shared bool
	// scope, if set, is the entry of a network instance that has all its rows.
	scope   tree.Path
	retired bool

	values table.Table[K, *V]
	// pending holds, for each watch, the rows that have changed since it last saw them.
	// However slow a client is, that is one entry per row.
	pending map[*Watch]map[K]change[V]
}

// A change is a row as a watch last saw it, and as it is now. Nil is absent.
type change[V any] struct{ old, next *V }

// anyTable is a table of any types.
type anyTable interface {
	confine(scope tree.Path)
	isReachedBy(selection tree.Selection) bool
	retire()
	isRetired() bool
	snapshot(selection tree.Selection, lock sync.Locker) (finish func() rows)
	watch(w *Watch)
	unwatch(w *Watch)
	changes(w *Watch) rows
}

// A registry is the store, or one of its instances.
type registry interface {
	register(t anyTable)
}

func add[K comparable, V any](s registry, t rowTable[K, V]) *rowTable[K, V] {
	t.values = table.New[*V](table.Keys[K]{Compare: t.compare, Move: t.move})
	t.pending = map[*Watch]map[K]change[V]{}
	s.register(&t)
	return &t
}

func (t *rowTable[K, V]) isReachedBy(selection tree.Selection) bool {
	return selection.Reaches(t.schema) && len(selection.Into(t.scope...)) > 0
}

func (t *rowTable[K, V]) clear() {
	for key := range t.values.Ordered() {
		t.set(key, nil)
	}
}

func (t *rowTable[K, V]) retire() {
	t.clear()
	t.retired = true
}

func (t *rowTable[K, V]) confine(scope tree.Path) { t.scope = scope }
func (t *rowTable[K, V]) isRetired() bool         { return t.retired }
func (t *rowTable[K, V]) watch(w *Watch)          { t.pending[w] = map[K]change[V]{} }
func (t *rowTable[K, V]) unwatch(w *Watch)        { delete(t.pending, w) }

// set removes the row if the value is nil. It returns the one that was there.
func (t *rowTable[K, V]) set(key K, value *V) (old *V) {
	old = t.values.Get(key)
	if value == nil {
		t.values.Delete(key)
	} else {
		t.values.Set(key, value)
	}
	for w, pending := range t.pending {
		seen := old
		if earlier, waiting := pending[key]; waiting {
			seen = earlier.old
		}
		if seen == value && !w.forSnapshot {
			delete(pending, key)
			continue
		}
		pending[key] = change[V]{seen, value}
		w.wake()
	}
	return old
}

type version[K, V any] struct {
	key       K
	old, next *V
}

// changes takes a watch's pending rows. It only swaps a map, and leaves the rest to the reader.
func (t *rowTable[K, V]) changes(w *Watch) rows {
	pending := t.pending[w]
	if len(pending) == 0 {
		return t.rows(nil)
	}
	t.watch(w)
	return func(yield func(Row) bool) {
		picked := make([]version[K, V], 0, len(pending))
		for key, c := range pending {
			picked = append(picked, version[K, V]{key, c.old, c.next})
		}
		t.rows(picked)(yield)
	}
}

func (t *rowTable[K, V]) rows(picked []version[K, V]) rows {
	return func(yield func(Row) bool) {
		slices.SortFunc(picked, func(a, b version[K, V]) int { return t.compare(a.key, b.key) })
		for n, v := range picked {
			if n > 0 && v.key == picked[n-1].key { // a copy in steps may meet a row twice
				continue
			}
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
