package lab

import (
	"fmt"
	"net/netip"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// This file derives the rest from a topology: names, addresses, routes and configurations.

// Interface returns the name of a node's interface on the link: the link's own
// name if it was given one, or else that of the node at the other end.
func (l *Link) Interface(node string) string {
	if l.named {
		return l.Name
	}
	return l.other(node)
}

func (l *Link) other(node string) string {
	if l.Nodes[0] == node {
		return l.Nodes[1]
	}
	return l.Nodes[0]
}

// Link returns the link of a name, or nil.
func (t *Topology) Link(name string) *Link {
	for _, l := range t.Links {
		if l.Name == name {
			return l
		}
	}
	return nil
}

func (t *Topology) linksOf(node string) []*Link {
	return slices.DeleteFunc(slices.Clone(t.Links), func(l *Link) bool { return l.bare || !slices.Contains(l.Nodes, node) })
}

// between returns the first link of two nodes, or nil.
func (t *Topology) between(a, b string) *Link {
	for _, l := range t.linksOf(a) {
		if slices.Contains(l.Nodes, b) {
			return l
		}
	}
	return nil
}

func (t *Topology) number(node string) int { return slices.Index(t.nodes(), node) + 1 }

// Addr returns a node's address on a link: 10.0.L.N/24 or fd00:L::N/64, where
// links count from 1, and so do the routers and then the hosts.
func (t *Topology) Addr(node string, l *Link, f inet.Family) netip.Prefix {
	node = l.addressOwner(node)
	if f == inet.IPv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(l.number >> 8), byte(l.number), byte(t.number(node))}), 24)
	}
	return netip.MustParsePrefix(fmt.Sprintf("fd00:%d::%d/64", l.number, t.number(node)))
}

func (t *Topology) linkLocal(node string) netip.Prefix {
	return netip.MustParsePrefix(fmt.Sprintf("fe80::%d/64", t.number(node)))
}

// home returns the link on which a node sends and listens.
func (t *Topology) home(node string) *Link { return t.linksOf(node)[0] }

func (t *Topology) channel(s *Stream) inet.Channel {
	return inet.Channel{Source: t.Addr(s.From, t.home(s.From), inet.FamilyOf(s.Group)).Addr(), Group: s.Group}
}

// A nextHop is the start of a shortest path, with the cost of the whole path.
type nextHop struct {
	link   *Link
	router string
	cost   int
}

// nextHops stands in for a unicast routing protocol. It finds the next hop from a node to
// each link that is up and that the node is not on.
func (t *Topology) nextHops(from string) map[*Link]nextHop {
	toRouter := map[string]nextHop{from: {}}
	toLink := map[*Link]nextHop{}
	for queue := []string{from}; len(queue) > 0; queue = queue[1:] {
		node := queue[0]
		for _, l := range t.linksOf(node) {
			hop := toRouter[node]
			hop.cost += l.Cost
			if old, known := toLink[l]; l.down || known && old.cost <= hop.cost {
				continue
			}
			toLink[l] = hop
			for _, next := range l.Nodes {
				cutOff := slices.Contains(l.avoided, node) || slices.Contains(l.avoided, next)
				if cutOff || !slices.Contains(t.Routers, next) || l.addressOwner(next) == l.addressOwner(node) {
					continue
				}
				if old, known := toRouter[next]; known && old.cost <= hop.cost {
					continue
				}
				toRouter[next] = hop
				if node == from {
					toRouter[next] = nextHop{link: l, router: next, cost: hop.cost}
				}
				queue = append(queue, next)
			}
		}
	}
	// The file's own routes override the shortest paths.
	for to, hops := range t.Routes {
		if l := t.between(from, hops[from]); l != nil && l.down {
			delete(toLink, t.home(to))
		} else if l != nil {
			toLink[t.home(to)] = nextHop{link: l, router: hops[from]}
		}
	}
	for _, l := range t.linksOf(from) {
		delete(toLink, l)
	}
	return toLink
}

// enabled returns the leaves that are true for a node's interface on a link.
func (t *Topology) enabled(node string, l *Link) (paths []string) {
	upstream := func(node string) bool { return slices.Contains(t.Proxies[node], l.Interface(node)) }
	at := fmt.Sprintf("/interfaces/interface[interface-id=%s]/", l.Interface(node))
	leaves := []string{"config/enabled"}
	switch {
	case slices.Contains(t.Hosts, node) && t.listens(node):
		leaves = append(leaves, "host/config/enabled")
	case !slices.Contains(t.Routers, node):
		return nil
	case upstream(node):
		leaves = append(leaves, "proxy/config/upstream")
	case t.Proxies[node] != nil:
	default:
		paths = []string{"PIM" + at + "config/enabled"}
		if !slices.ContainsFunc(l.Nodes, func(other string) bool { return slices.Contains(t.Hosts, other) || upstream(other) }) {
			leaves = nil
		}
	}
	for _, leaf := range leaves {
		paths = append(paths, "IGMP"+at+leaf, "MLD"+at+leaf)
	}
	return paths
}

// Config returns a daemon's configuration: its role on each link, and then its settings.
func (t *Topology) Config(router string) (*tree.Node, error) {
	root := tree.NewRoot()
	for _, l := range t.linksOf(router) {
		var settings []client.Assignment
		if l.isBundle() {
			settings = t.aggregate(router, l)
		}
		for _, path := range t.enabled(router, l) {
			settings = append(settings, client.Assignment{Path: path, Value: "true"})
		}
		for _, s := range settings {
			if err := assign(root, s.Path, tree.Scalar(s.Value)); err != nil {
				return nil, err
			}
		}
	}
	for _, settings := range []yaml.Node{t.Settings[router], t.Variant.Settings[router]} {
		if settings.Kind != 0 && settings.Kind != yaml.MappingNode {
			return nil, errorAt(settings.Line, "expected paths and their values")
		}
		for pair := range slices.Chunk(settings.Content, 2) {
			if err := assign(root, pair[0].Value, pair[1]); err != nil {
				return nil, errorAt(pair[0].Line, "%s", err.Error())
			}
		}
	}
	return root, root.Validate()
}

// assign sets the value at a path. A missing key stands for every entry that exists.
func assign(root *tree.Node, text string, value *tree.Document) error {
	path, err := client.ParsePath(text)
	if err != nil {
		return err
	}
	patterns, err := tree.Expand(path.GetElem())
	if err != nil {
		return err
	}
	pattern := patterns[0]
	targets := patterns[:1]
	for n, step := range pattern[:max(len(pattern)-1, 0)] {
		if step.IsWild() {
			targets = nil
			tree.Selection{pattern[:n+1]}.Each(root, nil, func(at tree.Path, _ *tree.Node) {
				targets = append(targets, slices.Concat(at, pattern[n+1:]))
			})
		}
	}
	for _, at := range targets {
		if err := root.Update(at, value); err != nil {
			return err
		}
	}
	return nil
}
