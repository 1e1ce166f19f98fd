// Package lab builds networks of Coppice routers and Linux hosts in network namespaces, for
// `coppice lab`, the end-to-end tests and the benchmarks.
//
// A [Topology] is a lab's file, read and checked. A [Network] adds the namespaces, links,
// addresses and unicast routes. A [Lab] adds a daemon on each router, and can play the
// file's events. Nothing touches an interface outside the namespaces that it makes.
package lab

import (
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A Topology is a lab's file. docs/lab.md describes it.
type Topology struct {
	Description string
	Routers     []string            // after parsing, this includes the proxies
	Proxies     map[string][]string // the upstream interfaces of each proxy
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
	Loss   int           // in percent of the streams' packets
	Bridge bool          // even between two nodes
	// Snooping makes it a bridge that snoops IGMP and MLD, and queries while nobody else does.
	Snooping bool
	// Members and IPLs make it a bundle. After parsing, they are also in Topology.Links.
	Members, IPLs []*Link

	line     int
	lossFrom int  // the share of the packets that earlier links lose
	number   int  // from 1, in the order of the file
	named    bool // its interfaces have its name
	down     bool
	avoided  []string // the nodes that unicast routing knows to be cut off from it
	bare     bool     // it has no addresses, being a member or an IPL
}

// A Stream is numbered traffic from a node.
type Stream struct {
	From       string
	Group      netip.Addr
	Rate, Size int
	Bare, RTP  bool
	// Spare sends the same packets as a second channel.
	Spare *Spare

	line int
}

// A Spare is the second leg of a redundant stream.
type Spare struct {
	From  string
	Group netip.Addr
}

// spare returns the stream of its spare leg.
func (s *Stream) spare() *Stream {
	leg := *s
	leg.From, leg.Group, leg.Spare = cmp.Or(s.Spare.From, s.From), cmp.Or(s.Spare.Group, s.Group), nil
	return &leg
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
	if errors.Is(err, tree.ErrEmptyFile) || errors.Is(err, tree.ErrOnlyComments) { // say what a lab lacks
		doc, err = tree.ParseFile([]byte("{}"))
	}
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
	if err := normalize(t.doc); err != nil {
		return err
	}
	if err := decodeStrictly(t.doc, t, "description", "routers", "proxies", "hosts", "switches", "links", "routes", "settings", "streams", "listeners", "events", "duration", "variants"); err != nil {
		return err
	}
	t.Routers = append(t.Routers, slices.Sorted(maps.Keys(t.Proxies))...)
	for _, check := range []func() error{t.checkNodes, t.expandBundles, t.checkLinks, t.checkRoutes, t.checkProxies, t.checkStreams, t.checkListeners, t.checkEvents, t.checkVariants} {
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
	err := decodeStrictly(doc, (*plain)(l), "name", "nodes", "mtu", "cost", "delay", "loss", "bridge", "snooping", "members", "ipls")
	l.Bridge = l.Bridge || l.Snooping
	return err
}

// UnmarshalYAML refuses unknown fields, and keeps the line for error messages.
func (s *Stream) UnmarshalYAML(doc *yaml.Node) error {
	type plain Stream
	s.line = doc.Line
	return decodeStrictly(doc, (*plain)(s), "from", "group", "rate", "size", "bare", "rtp", "spare")
}

// UnmarshalYAML refuses unknown fields.
func (s *Spare) UnmarshalYAML(doc *yaml.Node) error {
	type plain Spare
	return decodeStrictly(doc, (*plain)(s), "from", "group")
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
