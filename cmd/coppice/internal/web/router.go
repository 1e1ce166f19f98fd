package web

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

const (
	// pollPeriod is the shortest time between two readings of a router.
	pollPeriod = time.Second
	// answerTime is how long a router has to answer, before it is called unreachable.
	answerTime = 3 * time.Second
	// restPerWork keeps the reading of many routes from taking more than a quarter of a router's time.
	restPerWork = 3
	// maxLeaves is enough for 100,000 monitored routes.
	maxLeaves = 600_000
)

// A router is the latest that is known of one.
type router struct {
	trace.Target

	events eventLog

	mu    sync.Mutex
	state routerState
}

// A routerState is never written to below its top level, so a copy is a snapshot.
type routerState struct {
	Name string
	// Failure says why it cannot be reached, and Since from when. What else is here is then from before that.
	Failure string
	Since   time.Time
	// Answered says that it has, at some time.
	Answered bool

	Neighbors []show.Neighbor
	Members   []show.Member
	Portals   []*show.Portal
	Alarms    []show.Alarm

	rates     []show.Rate
	HasRoutes bool // they have been read
	// Partial says why the routes are not all there, or not fresh.
	Partial string
}

// Routes returns how many it has.
func (s routerState) Routes() int { return len(s.rates) }

func newRouter(t trace.Target) *router {
	return &router{Target: t, state: routerState{Name: t.Name}}
}

func (r *router) snapshot() routerState {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state
}

func (r *router) edit(change func(*routerState)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.state)
}

// followEquipment also decides whether the router can be reached, since its question is a small one.
func (r *router) followEquipment(ctx context.Context) {
	paths := append(show.MemberPaths(), show.NeighborsPath+"/interface/neighbors", show.NeighborsPath+"/interface/ipv6/neighbors", show.AlarmsPath)
	for alive := true; alive; alive = sleep(ctx, pollPeriod) {
		asking, cancel := context.WithTimeout(ctx, answerTime)
		root, err := r.Client.FetchAtMost(asking, maxLeaves, paths...)
		if errors.Is(asking.Err(), context.DeadlineExceeded) && err != nil {
			err = fmt.Errorf("it does not answer within %v", answerTime)
		}
		cancel()
		if err != nil {
			r.edit(func(s *routerState) { s.fail(err) })
			continue
		}
		neighbors, members, portals, alarms := show.Neighbors(root), show.Members(root), show.Portals(root), show.Alarms(root)
		alarms = slices.DeleteFunc(alarms, func(a show.Alarm) bool { return !a.Concerns(r.Client.VRF()) })
		r.edit(func(s *routerState) {
			s.Failure, s.Answered = "", true
			s.Neighbors, s.Members, s.Portals, s.Alarms = neighbors, members, portals, alarms
		})
	}
}

func (s *routerState) fail(err error) {
	if s.Failure == "" {
		s.Since = time.Now()
	}
	s.Failure = err.Error()
}

// whileReachable runs a call, and gives it up if the router is found unreachable meanwhile.
func (r *router) whileReachable(ctx context.Context, call func(context.Context)) {
	if r.snapshot().Failure != "" {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		for sleep(ctx, pollPeriod) {
			if r.snapshot().Failure != "" {
				cancel()
			}
		}
	})
	call(ctx)
	cancel()
	watching.Wait()
}

func (r *router) followRoutes(ctx context.Context) {
	var top show.Top
	// Rates need two readings.
	r.whileReachable(ctx, func(ctx context.Context) {
		root, _ := r.Client.FetchAtMost(ctx, maxLeaves, show.GlancePaths()...) // the next reading tells of a failure
		top.Read(time.Now(), root)
	})
	for rest := pollPeriod / 4; sleep(ctx, rest); {
		began := time.Now()
		r.whileReachable(ctx, func(ctx context.Context) { r.readRoutes(ctx, &top) })
		rest = max(pollPeriod, restPerWork*time.Since(began))
	}
}

func (r *router) readRoutes(ctx context.Context, top *show.Top) {
	root, err := r.Client.FetchAtMost(ctx, maxLeaves, show.GlancePaths()...)
	if err != nil && !errors.Is(err, client.ErrTooMuch) {
		r.edit(func(s *routerState) { s.Partial = "its routes cannot be read: " + err.Error() })
		return
	}
	rates := top.Read(time.Now(), root)
	r.edit(func(s *routerState) {
		s.rates, s.Partial, s.HasRoutes = rates, "", true
		if err != nil {
			s.Partial = fmt.Sprintf("only its first %d routes are shown", len(rates))
		}
	})
}

func (r *router) followEvents(ctx context.Context) {
	for alive := true; alive; alive = sleep(ctx, pollPeriod) {
		r.whileReachable(ctx, func(ctx context.Context) {
			fresh := true                                     // a daemon that has restarted numbers its events anew
			_ = r.Client.Updates(ctx, func(root *tree.Node) { // followEquipment tells of a failure
				r.events.add(show.Events(root), fresh)
				fresh = false
			}, show.EventPaths(netip.Addr{})...)
		})
	}
}
