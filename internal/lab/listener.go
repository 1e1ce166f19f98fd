package lab

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/listener"
)

// A Listener is a program that uses package listener. It names each source by its stream.
// All those streams must have the same group.
type Listener struct {
	On      string
	Include []string
	Exclude *[]string // an empty list asks for any source
	Group   netip.Addr
	Hint    string

	line int
}

var hints = map[string]listener.Tree{"": listener.NoHint, "shortest": listener.ShortestPath, "policy": listener.RouterPolicy, "shared": listener.SharedTree}

// UnmarshalYAML refuses unknown fields, and keeps the line for error messages.
func (l *Listener) UnmarshalYAML(doc *yaml.Node) error {
	type plain Listener
	l.line = doc.Line
	return decodeStrictly(doc, (*plain)(l), "on", "include", "exclude", "group", "hint")
}

func (l *Listener) excluded() []string { return *cmp.Or(l.Exclude, &[]string{}) }

func (t *Topology) checkListeners() error {
	for _, name := range slices.Sorted(maps.Keys(t.Listeners)) {
		l := cmp.Or(t.Listeners[name], &Listener{})
		for _, stream := range slices.Concat(l.Include, l.excluded()) {
			if t.Streams[stream] == nil {
				return errorAt(l.line, "listener %q: there is no stream %q", name, stream)
			}
			l.Group = cmp.Or(l.Group, t.Streams[stream].Group)
			if l.Group != t.Streams[stream].Group {
				return errorAt(l.line, "listener %q: stream %q is not in the group %v", name, stream, l.Group)
			}
		}
		_, known := hints[l.Hint]
		switch {
		case !validName(name) || slices.Contains(t.nodes(), name):
			return errorAt(l.line, "bad listener %q: %s; nor is it a node's", name, nameRule)
		case !slices.Contains(t.Hosts, l.On):
			return errorAt(l.line, "listener %q: %q is not a host", name, l.On)
		case len(t.wantedBy(l)) == 0:
			return errorAt(l.line, "listener %q wants no stream; give it include, or exclude and a group", name)
		case !known:
			return errorAt(l.line, "listener %q: the hint is shortest, policy or shared", name)
		}
	}
	return nil
}

// wantedBy returns the names of the streams that a listener should get.
func (t *Topology) wantedBy(l *Listener) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t.Streams)), func(name string) bool {
		unnamed := l.Exclude != nil && t.Streams[name].Group == l.Group && !slices.Contains(*l.Exclude, name)
		return !unnamed && !slices.Contains(l.Include, name)
	})
}

// Open starts a listener. It returns a receiver for each of the senders. The listener
// closes when all the receivers have left.
func (n *Network) Open(name string, senders map[string]*traffic.Sender) (map[string]*traffic.Receiver, error) {
	l := n.Listeners[name]
	sources := func(streams []string) (addrs []netip.Addr) {
		for _, stream := range streams {
			addrs = append(addrs, n.channel(n.Streams[stream]).Source)
		}
		return addrs
	}
	var socket *listener.Listener
	err := n.Nodes[l.On].Do(func() (err error) {
		socket, err = listener.Open(n.home(l.On).Interface(l.On), netip.AddrPortFrom(l.Group, traffic.Port))
		if err != nil {
			return err
		}
		err = errors.Join(socket.Dual(), socket.Hint(hints[l.Hint]), socket.Include(sources(l.Include)...))
		if err == nil && l.Exclude != nil {
			err = socket.Exclude(sources(*l.Exclude)...)
		}
		if err != nil {
			return errors.Join(err, socket.Close())
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("listener %s: %w", name, err)
	}
	return traffic.Share(socket, senders), nil
}
