// Package trace is the work of `coppice trace`. It asks several routers about one channel
// over gNMI, and joins each to its upstream neighbour to form the distribution tree. It
// then looks for faults in that tree, and draws it as text, SVG or DOT.
package trace

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Target is a router to ask. With no name, it goes by its address.
type Target struct {
	client.Options

	Name string
}

// A Query says what to trace.
type Query struct {
	inet.Channel

	LHR      netip.Addr    // a last-hop router that should be on the tree; optional
	Interval time.Duration // over which rates are measured
	Timeout  time.Duration // for each answer
}

// Run asks all the routers at once.
func Run(ctx context.Context, q Query, targets []Target) *Tree {
	routers := make([]*Router, len(targets))
	var asking sync.WaitGroup
	for n, t := range targets {
		routers[n] = &Router{Name: cmp.Or(t.Name, t.Address)}
		asking.Go(func() {
			if err := routers[n].ask(ctx, q, t.Options); err != nil {
				*routers[n] = Router{Name: routers[n].Name, Unreachable: err.Error()}
			}
		})
	}
	asking.Wait()
	return Assemble(q, routers)
}

type reading struct {
	gen.NetworkInstance_Protocol_Pim_Global

	root *tree.Node
	at   time.Time
}

func (r *Router) ask(ctx context.Context, q Query, o client.Options) error {
	c, err := client.New(o)
	if err != nil {
		return err
	}
	defer c.Close()
	read := func(paths ...string) (*reading, error) {
		ctx, cancel := context.WithTimeout(ctx, q.Timeout)
		defer cancel()
		root, err := c.Fetch(ctx, paths...)
		got := &reading{root: root, at: time.Now()}
		show.Find(root, "PIM/global").Read(&got.NetworkInstance_Protocol_Pim_Global)
		return got, err
	}
	routes := fmt.Sprintf("PIM/global/routes/route[group=%v]", q.Group)
	counters := []string{routes + "/state/counters", routes + "/state/mode"}
	first, err := read(counters...)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
	case <-time.After(q.Interval):
	}
	second, err := read(counters...) // before the rest, whose long lists would skew the rate
	if err != nil {
		return err
	}
	all, err := read(routes, show.NeighborsPath, "PIM/global/lhr-discovery/state/identities")
	if err != nil {
		return err
	}
	r.measure(q.Channel, first, second)
	r.describe(q.Channel, all)
	return nil
}

func (r *Router) measure(c inet.Channel, first, second *reading) {
	seconds := second.at.Sub(first.at).Seconds()
	for key, route := range second.Route {
		now := route.GetCounters()
		before := first.Route[key].GetCounters()
		if now.GetPackets() < before.GetPackets() { // it is a new route
			before = nil
		}
		if c.IsAnySource() || key.Source == c.Source.String() || route.Mode == gen.PimTypes_PIM_MODE_PIM_MODE_BIDIR {
			r.PacketRate += float64(now.GetPackets()-before.GetPackets()) / seconds
			r.BitRate += 8 * float64(now.GetOctets()-before.GetOctets()) / seconds
		}
	}
}

func (r *Router) describe(c inet.Channel, all *reading) {
	for _, text := range all.GetLhrDiscovery().GetIdentities() {
		if a, _ := netip.ParseAddr(text); inet.FamilyOf(a) == inet.FamilyOf(c.Group) {
			r.Identity = a
		}
	}
	own := all.GetRoute(c.Group.String(), c.Source.String())
	shared := all.GetRoute(c.Group.String(), inet.AnySource(c.Group).Source.String())
	route := cmp.Or(own, shared)
	neighbor, _ := netip.ParseAddr(route.GetUpstreamNeighbor())
	for link := range show.PIMInterfaces(all.root) {
		if a, _ := netip.ParseAddr(link.GetAddress()); a.IsValid() {
			r.Ports = append(r.Ports, Port{Interface: link.Name, Speaker: Speaker{a, link.GetGenerationId()}})
		}
		if n := link.GetNeighbor(neighbor.String()); n != nil && link.Name == route.GetIncomingInterface() {
			r.Neighbor = Speaker{neighbor, n.GetGenerationId()}
		}
	}
	if route == nil {
		return
	}
	r.State = route.UpstreamState.String()
	r.Incoming = route.GetIncomingInterface()
	r.Outgoing = route.OutgoingInterfaces
	r.Shared = route.Tree == gen.Route_Tree_SHARED
	if r.Shared && shared != nil {
		r.State = shared.UpstreamState.String()
		route = shared
	}
	r.Complete = route.LhrsComplete
	r.LHRs = lhrsOf(route)
	r.SharedLHRs = lhrsOf(shared)
}

func lhrsOf(route *gen.NetworkInstance_Protocol_Pim_Global_Route) (lhrs []netip.Addr) {
	for text := range cmp.Or(route, &gen.NetworkInstance_Protocol_Pim_Global_Route{}).LastHopRouter {
		a, _ := netip.ParseAddr(text)
		lhrs = append(lhrs, a)
	}
	slices.SortFunc(lhrs, netip.Addr.Compare)
	return lhrs
}
