// Package enrol is how package listener talks to the daemon: a connection for each
// socket, a line of JSON for each change, and a line in reply. The socket's records
// end with its connection, however the program does.
//
// Programs keep the listener that they were built with, so fields may only be added.
package enrol

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/qos"
)

const (
	// Address is abstract, so each network namespace has its own.
	Address = "@coppice/listeners"
	// Version is that of a [Request].
	Version = 1

	// MaxSources bounds the lists of a request together, and so its length.
	MaxSources = 1024
	// MaxLine is longer than any valid request.
	MaxLine = 64 << 10
)

// A Request is the whole state of a socket.
type Request struct {
	Version    int          `json:"version"`
	Interface  string       `json:"interface"`
	Group      netip.Addr   `json:"group"`
	Include    []netip.Addr `json:"include,omitzero"`
	HasExclude bool         `json:"has-exclude,omitzero"`
	Exclude    []netip.Addr `json:"exclude,omitzero"`
	Tree       uint16       `json:"tree,omitzero"` // a hint's code on the wire
	Hinted     []netip.Addr `json:"hinted,omitzero"`
	QoS        QoS          `json:"qos,omitzero"`
}

// QoS is that of package listener.
type QoS struct {
	MinBandwidth uint32        `json:"minimum-kbps,omitzero"`
	MaxBandwidth uint32        `json:"maximum-kbps,omitzero"`
	PacketSize   uint16        `json:"packet-size,omitzero"`
	Latency      time.Duration `json:"latency-ns,omitzero"`
	Priority     uint8         `json:"priority,omitzero"`
	Required     bool          `json:"required,omitzero"`
	Quiet        bool          `json:"quiet,omitzero"`
	QueueDepth   uint16        `json:"queue-depth,omitzero"`
}

func (q QoS) request() (qos.Request, error) {
	switch {
	case q.Priority > qos.MaxPriority:
		return qos.Request{}, fmt.Errorf("the priority is a DSCP, up to %d", qos.MaxPriority)
	case q.Latency != 0 && q.Latency < time.Microsecond || q.Latency > time.Hour:
		return qos.Request{}, errors.New("the latency is from a microsecond to an hour")
	case q.MaxBandwidth > 0 && q.MinBandwidth > q.MaxBandwidth:
		return qos.Request{}, errors.New("the minimum bandwidth exceeds the maximum")
	}
	return qos.Request{
		Min: qos.Rate(q.MinBandwidth), Max: qos.Rate(q.MaxBandwidth), Size: q.PacketSize, Latency: q.Latency.Truncate(time.Microsecond),
		Priority: q.Priority, Depth: q.QueueDepth, Notify: !q.Quiet, Continue: !q.Required,
	}.Tidy(), nil
}

// A Reply says why the daemon does not speak for the socket, or is empty if it does.
type Reply struct {
	Problem string `json:"problem,omitzero"`
}

// Records checks a request, and returns what it asks for.
func (r Request) Records() (engine.Records, error) {
	const maxName = 15
	all := slices.Concat(r.Include, r.Exclude, r.Hinted)
	tree := engine.TreeOf(r.Tree)
	switch {
	case r.Version != Version:
		return engine.Records{}, fmt.Errorf("the request has version %d, and the daemon knows only %d", r.Version, Version)
	case r.Interface == "" || len(r.Interface) > maxName:
		return engine.Records{}, errors.New("not the name of an interface")
	case !inet.IsRoutableGroup(r.Group) || r.Group.Zone() != "":
		return engine.Records{}, fmt.Errorf("%v is not a group that can be routed", r.Group)
	case len(all) > MaxSources:
		return engine.Records{}, fmt.Errorf("%d sources are more than the %d that a listener may have", len(all), MaxSources)
	case r.Tree != 0 && tree == engine.NoHint:
		return engine.Records{}, fmt.Errorf("%d is not a tree hint", r.Tree)
	}
	for _, source := range all {
		if f := inet.FamilyOf(r.Group); !inet.IsRoutableSource(source) || inet.FamilyOf(source) != f || source.Zone() != "" {
			return engine.Records{}, fmt.Errorf("%v is not the address of an %v source", source, f)
		}
	}
	needs, err := r.QoS.request()
	records := engine.Records{QoS: needs, Include: addrset.Of(slices.Clone(r.Include)), HasExclude: r.HasExclude}
	if r.HasExclude {
		records.Exclude = addrset.Of(slices.Clone(r.Exclude))
	}
	records.Hints = engine.HintsFor(tree, r.Hinted)
	return records, err
}
