// Package lab builds networks of Coppice routers and Linux hosts in network
// namespaces, for `coppice lab`, the end-to-end tests and the benchmarks. It
// touches no interface outside the namespaces that it makes.
package lab

import (
	"cmp"
	"embed"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Topology is a lab's file. docs/lab.md describes it.
type Topology struct {
	Description string
	Routers     []string            // once parsed, the proxies too
	Proxies     map[string][]string // each one's upstream interfaces
	Hosts       []string
	Switches    []string // each bridges all its links
	Listeners   map[string]*Listener
	Links       []*Link
	Routes      map[string]map[string]string // towards a node: each router's next hop
	Settings    map[string]yaml.Node         // by router: values by path
	Streams     map[string]*Stream
	Events      []*Event
	Duration    time.Duration
	Variants    []Variant
	Variant     Variant // the one of this run

	doc *yaml.Node
}

// A Link joins two nodes, or more by a bridge.
type Link struct {
	Name   string
	Nodes  []string
	MTU    int
	Cost   int
	Delay  time.Duration // each way
	Bridge bool          // even between two nodes
	// Members and IPLs make it a bundle. Once parsed, they are among the links too.
	Members, IPLs []*Link

	line, number int
	named, down  bool
	bare         bool // it has no addresses, being a member or an IPL
}

// A Stream is numbered traffic from a node.
type Stream struct {
	From       string
	Group      netip.Addr
	Rate, Size int
	Bare       bool

	line int
}

//go:embed labs/*.yaml
var bundled embed.FS

// Bundled returns the names of the labs that are built in.
func Bundled() (names []string) {
	files, _ := fs.Glob(bundled, "labs/*.yaml")
	for _, file := range files {
		names = append(names, strings.TrimSuffix(strings.TrimPrefix(file, "labs/"), ".yaml"))
	}
	return names
}

// Load reads a topology file, or else the bundled lab of that name.
func Load(name string) (*Topology, error) {
	text, err := tree.ReadFile(name)
	if err != nil && slices.Contains(Bundled(), name) {
		text, err = bundled.ReadFile("labs/" + name + ".yaml")
	}
	if err != nil {
		return nil, fmt.Errorf("%w; the bundled labs are %s", err, strings.Join(Bundled(), ", "))
	}
	t, err := Parse(text)
	if err != nil {
		return nil, tree.Locate(name, err)
	}
	return t, nil
}

// Parse reads and checks a topology.
func Parse(text []byte) (*Topology, error) {
	doc, err := tree.ParseFile(text)
	if err != nil {
		return nil, err
	}
	t := &Topology{doc: doc}
	if err := t.read(); err != nil {
		return nil, withPath(doc, err)
	}
	return t, nil
}

func (t *Topology) read() error {
	if err := tidy(t.doc); err != nil {
		return err
	}
	if err := decodeStrictly(t.doc, t, "description", "routers", "proxies", "hosts", "switches", "links", "routes", "settings", "streams", "listeners", "events", "duration", "variants"); err != nil {
		return err
	}
	t.Routers = append(t.Routers, slices.Sorted(maps.Keys(t.Proxies))...)
	for _, check := range []func() error{t.checkNodes, t.addWires, t.checkLinks, t.checkRoutes, t.checkProxies, t.checkStreams, t.checkListeners, t.checkEvents, t.checkVariants} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

// UnmarshalYAML accepts a bare list of nodes too.
func (l *Link) UnmarshalYAML(doc *yaml.Node) error {
	type plain Link
	l.line = doc.Line
	if doc.Kind == yaml.SequenceNode {
		return doc.Decode(&l.Nodes)
	}
	return decodeStrictly(doc, (*plain)(l), "name", "nodes", "mtu", "cost", "delay", "bridge", "members", "ipls")
}

// UnmarshalYAML notes the line.
func (s *Stream) UnmarshalYAML(doc *yaml.Node) error {
	type plain Stream
	s.line = doc.Line
	return decodeStrictly(doc, (*plain)(s), "from", "group", "rate", "size", "bare")
}

func (t *Topology) nodes() []string { return slices.Concat(t.Routers, t.Hosts, t.Switches) }

func (t *Topology) lineOfNode(name string) int {
	switch {
	case slices.Contains(t.Switches, name):
		return t.lineOf("switches", name)
	case slices.Contains(t.Hosts, name):
		return t.lineOf("hosts", name)
	case t.Proxies[name] != nil:
		return t.lineOf("proxies", name)
	}
	return t.lineOf("routers", name)
}

func (t *Topology) hasAddress(node string) bool {
	return slices.Contains(t.Routers, node) || slices.Contains(t.Hosts, node)
}

// Managed returns the nodes that run a daemon.
func (t *Topology) Managed() []string {
	return slices.DeleteFunc(t.nodes(), func(node string) bool {
		return slices.Contains(t.Hosts, node) && !t.listens(node) && !slices.ContainsFunc(t.linksOf(node), (*Link).isBundle)
	})
}

func (t *Topology) listens(node string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(t.Listeners)), func(l *Listener) bool { return l.On == node })
}

// validName holds for nodes and links, whose names become interfaces' names.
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

const defaultMTU, maxMTU = 1500, 65535

func (t *Topology) checkLinks() error {
	const maxLinks = 9999 // the number is written in an IPv6 address
	taken := map[string]bool{}
	for n, l := range t.Links {
		if l == nil || n >= maxLinks {
			return errorAt(t.lineOf("links"), "link %d is empty, or one too many", n+1)
		}
		l.number, l.named, l.MTU, l.Cost = n+1, l.Name != "" || len(l.Nodes) > 2, cmp.Or(l.MTU, defaultMTU), cmp.Or(l.Cost, 1)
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
			if next := t.Routes[to][from]; !t.hasAddress(to) || !slices.Contains(t.Routers, next) || next == from || t.between(from, next) == nil {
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
		s.Rate, s.Size = cmp.Or(s.Rate, 1000), cmp.Or(s.Size, 188)
		switch {
		case !t.hasAddress(s.From):
			return errorAt(s.line, "stream %q: %q is neither a router nor a host", name, s.From)
		case !inet.IsRoutableGroup(s.Group):
			return errorAt(s.line, "stream %q needs a group that can be routed", name)
		case s.Rate < 1 || s.Rate > traffic.MaxRate || s.Size < traffic.MinSize || s.Size > traffic.MaxSize:
			return errorAt(s.line, "stream %q: the rate is 1 to %d, and the size %d to %d", name, traffic.MaxRate, traffic.MinSize, traffic.MaxSize)
		case channels[t.channel(s)]:
			return errorAt(s.line, "stream %q has the source and the group of another", name)
		}
		channels[t.channel(s)] = true
	}
	return nil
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
