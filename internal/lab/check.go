package lab

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The checks of a topology. They also fill in the defaults.

// validName checks the name of a node or a link, which must do as an interface's name.
func validName(name string) bool {
	return namePattern.MatchString(name) && !slices.Contains([]string{"lo", "all", "default"}, name)
}

var namePattern = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9_-]{0,14}$`)

const nameRule = "a name is up to 15 letters, digits, - and _, starts with a letter, and is not lo, all or default"

func (t *Topology) checkNodes() error {
	const maxNodes = 250 // each has an octet for its number
	nodes := t.nodes()
	if len(t.Routers)+len(t.Switches) == 0 || len(nodes) > maxNodes {
		return fmt.Errorf("a lab needs a router or a switch, and may have %d nodes", maxNodes)
	}
	for n, name := range nodes {
		if !validName(name) {
			return errorAt(t.lineOfNode(name), "bad node %q: %s", name, nameRule)
		}
		if slices.Contains(nodes[:n], name) {
			return errorAt(t.lineOfNode(name), "there are two nodes named %s", name)
		}
	}
	return nil
}

const (
	defaultMTU = 1500
	maxMTU     = 65535
)

func (t *Topology) checkLinks() error {
	const maxLinks = 9999 // the number is written in an IPv6 address
	taken := map[string]bool{}
	lost := 0
	for n, l := range t.Links {
		if l == nil || n >= maxLinks {
			return errorAt(t.lineOf("links"), "link %d is empty, or one too many", n+1)
		}
		l.number = n + 1
		l.lossFrom = lost
		lost += l.Loss
		l.named = l.Name != "" || len(l.Nodes) > 2
		l.MTU = cmp.Or(l.MTU, defaultMTU)
		l.Cost = cmp.Or(l.Cost, 1)
		if l.named {
			l.Name = cmp.Or(l.Name, fmt.Sprint("lan", l.number))
		} else {
			l.Name = strings.Join(l.Nodes, "-")
		}
		switch {
		case len(l.Nodes) < 2:
			return errorAt(l.line, "a link needs at least two nodes")
		case l.named && !validName(l.Name):
			return errorAt(l.line, "bad link %q: %s", l.Name, nameRule)
		case l.MTU < 1280 || l.MTU > maxMTU || l.Cost < 1:
			return errorAt(l.line, "a link's MTU is 1280 to 65535, and its cost at least 1")
		case l.Delay < 0 || l.Delay > time.Second || l.Delay > 0 && (len(l.Nodes) > 2 || l.Bridge):
			return errorAt(l.line, "a delay is up to 1s, on a link with no bridge")
		case l.Loss < 0 || l.Loss > 100 || l.Loss > 0 && (len(l.Nodes) > 2 || l.Bridge):
			return errorAt(l.line, "a loss is up to 100 percent, on a link with no bridge")
		case taken[l.Name]:
			return errorAt(l.line, "there are two links named %s", l.Name)
		}
		taken[l.Name] = true
		for _, node := range l.Nodes {
			end := node + "/" + l.Interface(node)
			if !slices.Contains(t.nodes(), node) {
				return errorAt(l.line, "%q is neither a router nor a host, nor a switch", node)
			} else if taken[end] {
				return errorAt(l.line, "%s would have two interfaces named %s; give the link a name", node, l.Interface(node))
			}
			taken[end] = true
		}
	}
	for _, node := range t.nodes() {
		if len(t.linksOf(node)) == 0 {
			return errorAt(t.lineOfNode(node), "%s is on no link", node)
		}
	}
	return nil
}

func (t *Topology) checkRoutes() error {
	for _, to := range slices.Sorted(maps.Keys(t.Routes)) {
		for _, from := range slices.Sorted(maps.Keys(t.Routes[to])) {
			next := t.Routes[to][from]
			if !t.hasAddress(to) || !slices.Contains(t.Routers, next) || next == from || t.between(from, next) == nil {
				return errorAt(t.lineOf("routes", to, from), "the route from %q to %q must be to a router or a host, through a router next to it", from, to)
			}
		}
	}
	return nil
}

func (t *Topology) checkProxies() error {
	for _, name := range slices.Sorted(maps.Keys(t.Proxies)) {
		if len(t.Proxies[name]) == 0 {
			return errorAt(t.lineOf("proxies", name), "proxy %s needs an upstream interface", name)
		}
		for _, upstream := range t.Proxies[name] {
			if !slices.ContainsFunc(t.linksOf(name), func(l *Link) bool { return l.Interface(name) == upstream }) {
				return errorAt(t.lineOf("proxies", name), "proxy %s has no interface %q", name, upstream)
			}
		}
	}
	return nil
}

func (t *Topology) checkStreams() error {
	channels := map[inet.Channel]bool{}
	for _, name := range slices.Sorted(maps.Keys(t.Streams)) {
		s := cmp.Or(t.Streams[name], &Stream{})
		s.Rate = cmp.Or(s.Rate, 1000)
		s.Size = cmp.Or(s.Size, 188)
		if err := t.checkStream(name, s, channels); err != nil {
			return err
		}
	}
	return nil
}

func (t *Topology) checkStream(name string, s *Stream, channels map[inet.Channel]bool) error {
	switch {
	case !t.hasAddress(s.From):
		return errorAt(s.line, "stream %q: %q is neither a router nor a host", name, s.From)
	case !inet.IsRoutableGroup(s.Group):
		return errorAt(s.line, "stream %q needs a group that can be routed", name)
	case s.Rate < 1 || s.Rate > traffic.MaxRate || s.Size < traffic.MinSize || s.Size > traffic.MaxSize:
		return errorAt(s.line, "stream %q: the rate is 1 to %d, and the size %d to %d", name, traffic.MaxRate, traffic.MinSize, traffic.MaxSize)
	case s.RTP && s.Size < traffic.RTPSize:
		return errorAt(s.line, "stream %q: RTP needs a size of at least %d", name, traffic.RTPSize)
	case channels[t.channel(s)]:
		return errorAt(s.line, "stream %q has the source and the group of another", name)
	}
	channels[t.channel(s)] = true
	if s.Spare == nil {
		return nil
	}
	return t.checkStream(name+" (its spare)", s.spare(), channels)
}

func (t *Topology) checkSettings() error {
	for _, settings := range []map[string]yaml.Node{t.Settings, t.Variant.Settings} {
		for _, router := range slices.Sorted(maps.Keys(settings)) {
			if !slices.Contains(t.Managed(), router) {
				return errorAt(settings[router].Line, "%q is not a router, a proxy, a switch, or a host with a listener or a bundle", router)
			}
			if _, err := t.Config(router); err != nil {
				return err
			}
		}
	}
	return nil
}
