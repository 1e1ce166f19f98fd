package proxy

import (
	"iter"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

// RouteMemos yields each route's latest memo, for a driver that has lost its copy. It is nil
// for a route that has none. The engine may take events between the steps, and a route that
// is there throughout comes once.
func (e *Engine) RouteMemos() iter.Seq2[inet.Channel, *RouteMemo] {
	return func(yield func(inet.Channel, *RouteMemo) bool) {
		next := e.groups.From(e.family.Zero())
		for _, g, more := next(); more; _, g, more = next() {
			if !yield(inet.AnySource(g.addr), memoOf(g.anySource)) {
				return
			}
			for _, r := range slices.Clone(g.routes) {
				at, found := g.search(r.source.addr)
				if found && !yield(r.channel(), memoOf(g.routes[at].published)) {
					return
				}
			}
		}
	}
}

func memoOf(s *snapshot) *RouteMemo {
	if s == nil {
		return nil
	}
	return &s.memo
}
