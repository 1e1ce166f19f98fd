package engine

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Records is what a socket, a host or a link wants of one group: the sources in
// Include and, with HasExclude, all that are not in Exclude. The lists are
// sorted, and nobody writes to them.
type Records struct {
	Include    []netip.Addr
	Exclude    []netip.Addr
	HasExclude bool
	Hints      Hints
	QoS        qos.Request
}

// Empty reports whether nothing is wanted.
func (r Records) Empty() bool { return len(r.Include) == 0 && !r.HasExclude }

// Wants reports whether either record lets a source through.
func (r Records) Wants(source netip.Addr) bool {
	return addrset.Contains(r.Include, source) || r.HasExclude && !addrset.Contains(r.Exclude, source)
}

// Equal reports whether two values are the same.
func (r Records) Equal(s Records) bool {
	return r.HasExclude == s.HasExclude && slices.Equal(r.Include, s.Include) && slices.Equal(r.Exclude, s.Exclude) && slices.Equal(r.Hints, s.Hints) &&
		r.QoS == s.QoS
}

// Merge unites the INCLUDE records and intersects the EXCLUDE records. Unlike
// the RFC's merge, it keeps the two apart.
func (r Records) Merge(s Records) Records {
	merged := Records{Include: addrset.Union(r.Include, s.Include), Exclude: r.Exclude, HasExclude: r.HasExclude || s.HasExclude, Hints: r.Hints.Merge(s.Hints), QoS: r.QoS.With(s.QoS)}
	if !r.HasExclude {
		merged.Exclude = s.Exclude
	} else if s.HasExclude {
		merged.Exclude = addrset.Intersection(r.Exclude, s.Exclude)
	}
	return merged
}

// Standard returns the one record that a standard host would have (RFC 9776 §3.2).
func (r Records) Standard() Records {
	if r.HasExclude {
		return Records{Exclude: addrset.Minus(r.Exclude, r.Include), HasExclude: true}
	}
	return Records{Include: r.Include}
}

// Tree is a listener's wish for the tree that a source comes by.
type Tree uint8

// When listeners disagree, the greatest of these wins.
const (
	NoHint Tree = iota
	SharedTree
	RouterPolicy
	ShortestPath
)

var treeCodes = [...]uint16{SharedTree: 300, RouterPolicy: 200, ShortestPath: 100}

// Code returns the number that stands for the wish on the wire.
func (t Tree) Code() uint16 { return treeCodes[t] }

// TreeOf returns NoHint for an unknown code.
func TreeOf(code uint16) Tree { return Tree(max(0, slices.Index(treeCodes[:], code))) }

// A Hint is for one source or, with an invalid address, for all.
type Hint struct {
	Source netip.Addr `json:"source,omitzero"`
	Tree   Tree       `json:"tree"`
}

// Hints are sorted by source, and none is needless. [Hints.Merge] makes them so.
type Hints []Hint

// HintsFor gives one wish for some sources or, with none, for all.
func HintsFor(tree Tree, sources []netip.Addr) Hints {
	hints := make([]Hint, max(1, len(sources)))
	for n := range hints {
		hints[n].Tree = tree
		if n < len(sources) {
			hints[n].Source = sources[n]
		}
	}
	return Hints{}.Merge(hints)
}

// For returns the hint that applies to a source.
func (hs Hints) For(source netip.Addr) Tree {
	if at, found := slices.BinarySearchFunc(hs, source, func(h Hint, a netip.Addr) int { return h.Source.Compare(a) }); found {
		return hs[at].Tree
	}
	if len(hs) > 0 && !hs[0].Source.IsValid() {
		return hs[0].Tree
	}
	return NoHint
}

// Merge adds hints, which may be in any order.
func (hs Hints) Merge(more []Hint) Hints {
	if len(more) == 0 {
		return hs
	}
	all := slices.Concat(hs, more)
	slices.SortFunc(all, func(a, b Hint) int { return cmp.Or(a.Source.Compare(b.Source), cmp.Compare(b.Tree, a.Tree)) })
	all = slices.CompactFunc(all, func(a, b Hint) bool { return a.Source == b.Source })
	general := all.For(netip.Addr{})
	return slices.DeleteFunc(all, func(h Hint) bool { return h.Tree == NoHint || h.Source.IsValid() && h.Tree <= general })
}
