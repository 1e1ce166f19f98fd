package trace

import (
	"fmt"
	"net/netip"
	"slices"
)

// A Tree is a channel's distribution tree, as far as some routers know it.
type Tree struct {
	Source   netip.Addr `json:"source"`
	Group    netip.Addr `json:"group"`
	Routers  []*Router  `json:"routers"`
	Findings []Finding  `json:"findings"`
}

// A Router is what one router reports about the channel.
type Router struct {
	Name        string     `json:"name"`
	Unreachable string     `json:"unreachable,omitzero"` // the error, if it did not answer
	Unasked     bool       `json:"unasked,omitzero"`     // it is known only as another's neighbour
	Identity    netip.Addr `json:"identity,omitzero"`

	State    string   `json:"upstream-state,omitzero"` // none without a route
	Shared   bool     `json:"shared-tree,omitzero"`
	Incoming string   `json:"incoming-interface,omitzero"`
	Outgoing []string `json:"outgoing-interfaces,omitzero"`
	// The rates are of what comes in.
	PacketRate float64 `json:"packets-per-second"`
	BitRate    float64 `json:"bits-per-second"`

	LHRs       []netip.Addr `json:"lhrs,omitzero"`
	Complete   *bool        `json:"lhrs-complete,omitzero"` // nil without LHR discovery
	SharedLHRs []netip.Addr `json:"-"`                      // those of (*,G)

	Ports    []Port  `json:"-"`
	Neighbor Speaker `json:"-"` // upstream

	Upstream          string `json:"upstream,omitzero"`
	UpstreamInterface string `json:"upstream-interface,omitzero"` // the upstream router's outgoing interface

	parent   *Router
	children []*Router
	faulty   bool // there is a finding on the link from the parent
}

// A Speaker identifies a PIM router on a link. Link-local addresses repeat, so the
// Generation ID tells them apart.
type Speaker struct {
	Addr       netip.Addr
	Generation uint32
}

// A Port is a router's interface.
type Port struct {
	Speaker

	Interface string
}

// Kind is the kind of a finding.
type Kind string

// The kinds.
const (
	Unreachable  Kind = "unreachable"
	NoPath       Kind = "no-path"
	Loop         Kind = "loop"
	NotForwarded Kind = "not-forwarded"
	PacketsStop  Kind = "packets-stop"
	LHRMissing   Kind = "lhr-missing"
)

// A Finding is a fault at one router, or between two.
type Finding struct {
	Kind       Kind   `json:"kind"`
	Upstream   string `json:"upstream,omitzero"`
	Downstream string `json:"downstream,omitzero"`
	Text       string `json:"text"`
}

func (r *Router) onTree() bool { return r.State != "" || r.Unasked || len(r.children) > 0 }

func (r *Router) lists(lhr netip.Addr) bool {
	return slices.Contains(r.LHRs, lhr) || slices.Contains(r.SharedLHRs, lhr)
}

// Assemble joins the routers' answers, and looks for faults.
func Assemble(q Query, routers []*Router) *Tree {
	t := &Tree{Source: q.Source, Group: q.Group, Routers: routers, Findings: []Finding{}}
	for _, r := range routers {
		if r.Neighbor.Addr.IsValid() && r.State != "" {
			t.attach(r)
		}
	}
	for _, r := range routers {
		t.check(r)
	}
	if q.LHR.IsValid() {
		t.followLHR(q.LHR)
	}
	return t
}

// attach puts a router below its upstream neighbour, unless that would make a loop.
func (t *Tree) attach(r *Router) {
	isNeighbor := func(p Port) bool { return p.Speaker == r.Neighbor }
	at := slices.IndexFunc(t.Routers, func(other *Router) bool { return slices.ContainsFunc(other.Ports, isNeighbor) })
	if at < 0 {
		at = len(t.Routers)
		t.Routers = append(t.Routers, &Router{Name: r.Neighbor.Addr.String(), Unasked: true, Ports: []Port{{Speaker: r.Neighbor}}})
	}
	parent := t.Routers[at]
	r.Upstream = parent.Name
	r.UpstreamInterface = parent.Ports[slices.IndexFunc(parent.Ports, isNeighbor)].Interface
	for above := parent; above != nil; above = above.parent {
		if above == r {
			t.addFinding(Loop, parent, r, "%s joins %s, whose own way to the source leads back through it", r.Name, parent.Name)
			return
		}
	}
	r.parent = parent
	parent.children = append(parent.children, r)
}

func (t *Tree) addFinding(kind Kind, upstream, downstream *Router, format string, args ...any) {
	f := Finding{Kind: kind, Text: fmt.Sprintf(format, args...)}
	if downstream != nil {
		f.Downstream = downstream.Name
		downstream.faulty = downstream.faulty || upstream != nil
	}
	if upstream != nil {
		f.Upstream = upstream.Name
	}
	t.Findings = append(t.Findings, f)
}

func (t *Tree) check(r *Router) {
	p := r.parent
	switch {
	case r.Unreachable != "":
		t.addFinding(Unreachable, nil, r, "%s is unreachable: %s", r.Name, r.Unreachable)
	case slices.Contains([]string{"NO_ROUTE", "NO_INTERFACE", "NO_NEIGHBOR", "NO_RP", "NO_UPSTREAM"}, r.State):
		t.addFinding(NoPath, nil, r, "%s cannot join: %s", r.Name, r.State)
	case p == nil || p.Unasked || r.State != "JOINED":
	case !slices.Contains(p.Outgoing, r.UpstreamInterface):
		t.addFinding(NotForwarded, p, r, "%s has joined %s, which does not forward on %s", r.Name, p.Name, r.UpstreamInterface)
	case p.PacketRate > 0 && r.PacketRate == 0:
		t.addFinding(PacketsStop, p, r, "the packets stop between %s and %s, where the tree exists", p.Name, r.Name)
	}
}

// followLHR finds where an LHR drops out of the routers' lists, on the way to the source.
func (t *Tree) followLHR(lhr netip.Addr) {
	if !slices.ContainsFunc(t.Routers, func(r *Router) bool { return r.lists(lhr) }) {
		if at := slices.IndexFunc(t.Routers, func(r *Router) bool { return r.Identity == lhr }); at >= 0 {
			t.addFinding(LHRMissing, nil, t.Routers[at], "%v is %s, which serves no listener to this channel or has LHR discovery off", lhr, t.Routers[at].Name)
		} else {
			t.addFinding(LHRMissing, nil, nil, "no router that answered lists %v; ask those nearer to it", lhr)
		}
	}
	for _, r := range t.Routers {
		// The list of (*,G) ends at the RP, which is on the source's own tree.
		p := r.parent
		switch {
		case !slices.Contains(r.LHRs, lhr) || p != nil && p.lists(lhr):
		case p == nil && slices.Contains([]string{"CONNECTED", "LOCAL", "AT_RP"}, r.State):
		case p == nil:
			t.addFinding(LHRMissing, nil, r, "%v gets no further than %s", lhr, r.Name)
		case p.Unasked:
			t.addFinding(LHRMissing, p, r, "%v is known as far as %s, whose upstream neighbour %s did not answer or was not asked", lhr, r.Name, p.Name)
		default:
			t.addFinding(LHRMissing, p, r, "%v disappears between %s, which lists it, and %s", lhr, r.Name, p.Name)
		}
	}
}

// walk visits the routers on the tree, each before its children.
func (t *Tree) walk(visit func(r *Router, depth int)) {
	var descend func(r *Router, depth int)
	descend = func(r *Router, depth int) {
		visit(r, depth)
		for _, child := range r.children {
			descend(child, depth+1)
		}
	}
	for _, r := range t.Routers {
		if r.parent == nil && (r.onTree() || r.Unreachable != "") {
			descend(r, 0)
		}
	}
}
