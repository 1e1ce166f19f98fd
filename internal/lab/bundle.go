package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A bundle is a link with members. Each of its nodes has an aggregate of its name,
// and those that IPLs join are a portal.

func (l *Link) isBundle() bool { return len(l.Members) > 0 }

// side returns the nodes of a node's portal, by system number. Outside a portal, that is
// just the node.
func (l *Link) side(node string) []string {
	reached := []string{node}
	for n := 0; n < len(reached); n++ {
		for _, ipl := range l.IPLs {
			if slices.Contains(ipl.Nodes, reached[n]) && !slices.Contains(reached, ipl.other(reached[n])) {
				reached = append(reached, ipl.other(reached[n]))
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(l.Nodes), func(n string) bool { return !slices.Contains(reached, n) })
}

// addressOwner returns the node whose addresses a node uses on the link. All the systems of
// a portal use those of the first.
func (l *Link) addressOwner(node string) string { return append(l.side(node), node)[0] }

// expandBundles checks the bundles, and appends their members and IPLs to the links.
func (t *Topology) expandBundles() error {
	const encapsulation = 22            // the most that an IPL adds
	for n := 0; n < len(t.Links); n++ { // an IPL may be a bundle too
		l := t.Links[n]
		if l == nil || len(l.Members)+len(l.IPLs) == 0 {
			continue
		}
		if l.Name == "" || l.isCarried() || l.Bridge || !l.isBundle() {
			return errorAt(l.line, "a bundle needs a name and members, and has no delay or bridge")
		}
		for _, wire := range slices.Concat(l.Members, l.IPLs) {
			if !l.canHold(wire) {
				return errorAt(l.line, "each member and IPL is a plain link between two of the bundle's nodes")
			}
			wire.bare = true
			if slices.Contains(l.IPLs, wire) {
				wire.MTU = cmp.Or(wire.MTU, min(cmp.Or(l.MTU, defaultMTU)+encapsulation, maxMTU))
			}
			wire.MTU = cmp.Or(wire.MTU, l.MTU)
			t.Links = append(t.Links, wire)
		}
		sides := map[string]bool{}
		for _, node := range l.Nodes {
			sides[l.addressOwner(node)] = true
			if len(l.side(node)) > 3 {
				return errorAt(l.line, "a portal has up to three systems")
			}
		}
		if len(sides) != 2 || slices.ContainsFunc(l.Members, func(m *Link) bool { return l.addressOwner(m.Nodes[0]) == l.addressOwner(m.Nodes[1]) }) {
			return errorAt(l.line, "a bundle has two sides, each one node or several that IPLs join, and its members go from one to the other")
		}
	}
	return nil
}

// canHold reports whether a link is fit to be one of a bundle's members or IPLs.
func (l *Link) canHold(wire *Link) bool {
	if wire == nil || len(wire.Nodes) != 2 || wire.Bridge {
		return false
	}
	if wire.isBundle() && !slices.Contains(l.IPLs, wire) {
		return false
	}
	return slices.Contains(l.Nodes, wire.Nodes[0]) && slices.Contains(l.Nodes, wire.Nodes[1])
}

// aggregate returns a node's settings for a bundle.
func (t *Topology) aggregate(node string, l *Link) (settings []client.Assignment) {
	set := func(value, format string, args ...any) {
		settings = append(settings, client.Assignment{Path: fmt.Sprintf(format, args...), Value: value})
	}
	at := fmt.Sprintf("/interfaces/interface[name=%s]", l.Name)
	side := l.side(node)
	set("LACP", "%s/aggregation/config/lag-type", at)
	set(fmt.Sprint(l.MTU), "%s/config/mtu", at)
	set("FAST", "/lacp/interfaces/interface[name=%s]/config/interval", l.Name)
	for _, m := range l.Members {
		if slices.Contains(m.Nodes, node) {
			set(l.Name, "/interfaces/interface[name=%s]/ethernet/config/aggregate-id", m.Interface(node))
		}
	}
	if len(side) == 1 {
		return settings
	}
	number := func(node string) string { return fmt.Sprint(slices.Index(side, node) + 1) }
	at += "/aggregation/portal"
	set(fmt.Sprintf("02:00:00:%02x:%02x:%02x", l.number>>8, l.number&0xff, t.number(side[0])), "%s/config/address", at)
	set(number(node), "%s/config/system-number", at)
	set("0", "%s/config/gateway-delay", at)
	for _, ipl := range l.IPLs {
		if slices.Contains(ipl.Nodes, node) {
			set(number(ipl.other(node)), "%s/ipps/ipp[interface=%s]/config/neighbor-system-number", at, ipl.Interface(node))
		}
		if slices.Contains(ipl.Nodes, node) && ipl.isBundle() {
			settings = append(settings, t.aggregate(node, ipl)...)
		}
	}
	return settings
}

// Plug gives a node's aggregates their addresses, or their place in its bridge. Call it
// each time that the node's daemon has started and created them.
func (n *Network) Plug(node string) error {
	var errs []error
	for _, l := range n.linksOf(node) {
		if l.isBundle() {
			errs = append(errs, n.setEnd(node, l, !l.down))
		}
	}
	if errs == nil {
		return nil
	}
	return errors.Join(append(errs, n.reroute(node))...)
}

// lacksAggregate reports whether a node has no interface for a bundle, as when its daemon is stopped.
func (n *Network) lacksAggregate(node string, l *Link) bool {
	if !l.isBundle() {
		return false
	}
	_, err := n.Nodes[node].Netlink.LinkByName(l.Name)
	_, missing := errors.AsType[netlink.LinkNotFoundError](err)
	return missing
}

// running reports whether a link is up. A bundle also needs the daemons of all its nodes.
func (l *Lab) running(link *Link) bool {
	stopped := func(node string) bool { return l.Daemons[node] == nil || l.Daemons[node].Client == nil }
	return !link.down && (!link.isBundle() || !slices.ContainsFunc(link.Nodes, stopped))
}

// awaitBundles waits until every member with carrier is in use.
func (l *Lab) awaitBundles(ctx context.Context) error {
	for _, link := range l.Links {
		if !link.isBundle() || !l.running(link) {
			continue
		}
		for _, node := range link.Nodes {
			var last show.Member
			err := l.Daemons[node].Client.Follow(ctx, func(root *tree.Node) (waiting bool) {
				return slices.ContainsFunc(show.Members(root), func(m show.Member) bool {
					last = m
					return m.Aggregate == link.Name && (!m.Carrier || m.Member != "" && m.Status != "DISTRIBUTING")
				})
			}, show.MemberPaths()...)
			if err != nil {
				return fmt.Errorf("%s did not form on %s, where %s is %s: %w", link.Name, node, last.Member, last.Status, err)
			}
		}
	}
	return nil
}
