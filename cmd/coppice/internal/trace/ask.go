// Package trace is the work of `coppice trace`. It asks several routers about one channel
// over gNMI, and joins each to its upstream neighbours to form the distribution tree. It
// then looks for faults in that tree, and draws it as text, SVG or DOT.
package trace

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/manage/why"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Target is a router to ask.
type Target struct {
	Name   string
	Client *client.Client
	// Err, if set, is why it cannot be asked.
	Err error
}

// A Query says what to trace.
type Query struct {
	inet.Channel

	LHR      netip.Addr    // a last-hop router that should be on the tree; optional
	Interval time.Duration // over which rates are measured
	Timeout  time.Duration // for each answer
}

// Run asks all the routers at once. If one makes the channel of two legs, it then asks about the spare.
func Run(ctx context.Context, q Query, targets []Target) *Tree {
	targets = slices.Clone(targets)
	t := Assemble(q, survey(ctx, q, targets))
	if at := slices.IndexFunc(t.Routers, func(r *Router) bool { return r.Spare.Group.IsValid() }); at >= 0 {
		spare := Query{Channel: t.Routers[at].Spare, Interval: q.Interval, Timeout: q.Timeout}
		t.AddSpare(Assemble(spare, survey(ctx, spare, targets)))
	}
	return t
}

// An interview is the asking of one router.
type interview struct {
	*Target

	before, after *tree.Node
	samples       []Sample
}

// survey reads the routers in rounds: every router has answered one before any is asked the next.
// It leaves their errors in the targets.
func survey(ctx context.Context, q Query, targets []Target) (routers []*Router) {
	interviews := make([]interview, len(targets))
	for n := range targets {
		interviews[n].Target = &targets[n]
	}
	round := func(paths []string, keep func(*interview, *tree.Node)) {
		ctx, cancel := context.WithTimeout(ctx, q.Timeout)
		defer cancel()
		var asking sync.WaitGroup
		for n := range interviews {
			asking.Go(func() { interviews[n].ask(ctx, paths, keep) })
		}
		asking.Wait()
	}
	probes := func() {
		for _, pause := range probePauses {
			sleep(ctx, pause)
			for range roundsInProbe {
				round(samplePaths(q.Channel), func(i *interview, root *tree.Node) { i.samples = append(i.samples, sampleOf(q.Channel, root)) })
			}
		}
	}
	round(why.Paths(q.Channel), func(i *interview, root *tree.Node) { i.before = root })
	probes()
	sleep(ctx, q.Interval)
	probes()
	rest := append(why.RoutePaths(q.Channel, "last-hop-routers"), "PIM/global/lhr-discovery/state/identities")
	round(append(why.Paths(q.Channel), rest...), func(i *interview, root *tree.Node) { i.after = root })

	for _, i := range interviews {
		routers = append(routers, i.router(q.Channel))
	}
	return routers
}

func (i *interview) ask(ctx context.Context, paths []string, keep func(*interview, *tree.Node)) {
	if i.Err != nil {
		return
	}
	root, err := i.Client.Fetch(ctx, paths...)
	i.Err = err
	if err == nil {
		keep(i, root)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
