package trace

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/why"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Tree is a channel's distribution tree, as far as some routers know it.
type Tree struct {
	Leg

	// Spare is the other leg of a redundant stream.
	Spare    *Leg      `json:"spare,omitzero"`
	Findings []Finding `json:"findings"`
}

// A Leg is a channel and its routers.
type Leg struct {
	Source  netip.Addr `json:"source"`
	Group   netip.Addr `json:"group"`
	Routers []*Router  `json:"routers"`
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
	Second   string   `json:"second-interface,omitzero"` // with live-live
	Outgoing []string `json:"outgoing-interfaces,omitzero"`
	// The rates are of what comes in.
	PacketRate float64      `json:"packets-per-second"`
	BitRate    float64      `json:"bits-per-second"`
	Health     *show.Health `json:"health,omitzero"`

	LHRs       []netip.Addr `json:"lhrs,omitzero"`
	Complete   *bool        `json:"lhrs-complete,omitzero"` // nil without LHR discovery
	SharedLHRs []netip.Addr `json:"-"`                      // those of (*,G)

	Ports, Queriers          []Port       `json:"-"`
	Neighbor, SecondNeighbor Speaker      `json:"-"` // upstream
	Spare                    inet.Channel `json:"-"` // if it makes the channel of two legs
	Samples                  []Sample     `json:"-"`
	Causes                   []why.Cause  `json:"-"`

	Upstream          string `json:"upstream,omitzero"`
	UpstreamInterface string `json:"upstream-interface,omitzero"` // the upstream router's outgoing interface
	SecondUpstream    string `json:"second-upstream,omitzero"`

	up, secondUp *link // either may be nil
	down         []*link
	faulty       bool // it has a finding of its own
	damages      bool // it drops packets, or is the first to miss them
}

// A link joins an outgoing interface of one router to an incoming one of another.
type link struct {
	from, to *Router
	out, in  string
	faulty   bool
	damages  bool // packets are lost on it, or not sent
}

func (l *link) String() string {
	return fmt.Sprintf("%s (%s) to %s (%s)", l.from.Name, l.out, l.to.Name, l.in)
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

func (r *Router) onTree() bool { return r.State != "" || r.Unasked || len(r.down) > 0 }

func (r *Router) parent() *Router {
	if r.up == nil {
		return nil
	}
	return r.up.from
}

// uplinks returns the one or two links by which the channel comes.
func (r *Router) uplinks() []*link {
	return slices.DeleteFunc([]*link{r.up, r.secondUp}, func(l *link) bool { return l == nil })
}

// above returns all the links between the router and the source, each once.
func (r *Router) above() []*link {
	links := r.uplinks()
	for n := 0; n < len(links); n++ {
		for _, l := range links[n].from.uplinks() {
			if !slices.Contains(links, l) {
				links = append(links, l)
			}
		}
	}
	return links
}

// Assemble joins the routers' answers, and looks for faults.
func Assemble(q Query, routers []*Router) *Tree {
	t := &Tree{Leg: Leg{Source: q.Source, Group: q.Group, Routers: routers}, Findings: []Finding{}}
	for _, r := range routers {
		t.attach(r)
	}
	for _, r := range routers {
		t.attachSecond(r)
	}
	t.check(routers)
	if q.LHR.IsValid() {
		t.followLHR(q.LHR)
	}
	return t
}

// attach puts a router below its upstream neighbour, unless that would make a loop.
func (t *Tree) attach(r *Router) {
	l := t.linkTo(r, r.Incoming, r.Neighbor)
	if l == nil {
		return
	}
	r.Upstream, r.UpstreamInterface = l.from.Name, l.out
	if l.from == r || slices.ContainsFunc(l.from.above(), func(above *link) bool { return above.from == r }) {
		t.blameLink(Loop, l, "%s joins %s, whose own way to the source leads back through it", r.Name, l.from.Name)
		r.faulty = true
		return
	}
	r.up = l
	l.from.down = append(l.from.down, l)
}

// attachSecond allows a loop, since two routers may each be the other's second path.
func (t *Tree) attachSecond(r *Router) {
	l := t.linkTo(r, r.Second, r.SecondNeighbor)
	if l == nil {
		return
	}
	r.SecondUpstream = l.from.Name
	r.secondUp = l
	l.from.down = append(l.from.down, l)
}

// linkTo returns the link by which a router hears from a neighbour, or nil.
func (t *Tree) linkTo(r *Router, in string, neighbor Speaker) *link {
	if !neighbor.Addr.IsValid() || r.State == "" {
		return nil
	}
	var candidates []*link
	for _, other := range t.Routers {
		ports := other.Ports
		if r.State == "PROXIED" {
			ports = other.Queriers
		}
		for _, p := range ports {
			if p.Speaker == neighbor && (r.State != "PROXIED" || other != r && slices.Contains(other.Outgoing, p.Interface)) {
				candidates = append(candidates, &link{from: other, out: p.Interface, to: r, in: in})
			}
		}
	}
	switch {
	case len(candidates) == 1:
		return candidates[0]
	case r.State == "PROXIED": // its querier need not be the router that forwards
		return nil
	case len(candidates) > 1:
		return candidates[0]
	}
	unasked := &Router{Name: neighbor.Addr.String(), Unasked: true, Ports: []Port{{Speaker: neighbor}}}
	t.Routers = append(t.Routers, unasked)
	return &link{from: unasked, to: r, in: in}
}
