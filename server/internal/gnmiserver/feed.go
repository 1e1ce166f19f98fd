package gnmiserver

import (
	"cmp"
	"hash/maphash"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/server/internal/state"
)

const (
	minInterval     = 10 * time.Millisecond
	defaultInterval = time.Second
	// counterInterval is how often TARGET_DEFINED sends counters.
	counterInterval = 10 * time.Second
	maxFeeds        = 32
)

// A policy is the mode and the intervals that a client asked for.
type policy struct {
	origin string
	// onChange sends each leaf when it changes. Samples then hold only the volatile
	// leaves: counters and clocks.
	onChange            bool
	interval, heartbeat time.Duration // zero for none
	suppress            bool
}

// A feed serves those paths of a subscription that share a policy.
type feed struct {
	policy

	selection                 tree.Selection
	watch                     *state.Watch
	nextSample, nextHeartbeat time.Time
	// sent holds a hash of each sampled value, by a hash of its path.
	sent map[uint64]uint64
}

func feedsOf(list *gnmi.SubscriptionList, depth uint32) (feeds []*feed, err error) {
	subscriptions := list.GetSubscription()
	patterns := 0
	if len(subscriptions) == 0 {
		subscriptions = []*gnmi.Subscription{nil}
	}
	for _, sub := range subscriptions {
		selection, err := resolveRead(list.GetPrefix(), sub.GetPath())
		if err != nil {
			return nil, err
		}
		p := policy{origin: sub.GetPath().GetOrigin()}
		if list.GetMode() == gnmi.SubscriptionList_STREAM {
			if err := p.read(sub, selection); err != nil {
				return nil, err
			}
		}
		selection = selection.Within(depth)
		at := slices.IndexFunc(feeds, func(f *feed) bool { return f.policy == p })
		if at < 0 {
			at = len(feeds)
			feeds = append(feeds, &feed{policy: p})
		}
		feeds[at].selection = append(feeds[at].selection, selection...)
		patterns += len(selection)
		if patterns > maxPatterns || len(feeds) > maxFeeds {
			return nil, status.Errorf(codes.ResourceExhausted, "a subscription may have %d paths, in %d modes and intervals", maxPatterns, maxFeeds)
		}
	}
	return feeds, nil
}

func (p *policy) read(sub *gnmi.Subscription, selection tree.Selection) error {
	duration := func(nanoseconds uint64) time.Duration { return time.Duration(min(nanoseconds, math.MaxInt64/2)) }
	asked := duration(sub.GetSampleInterval())
	p.heartbeat = duration(sub.GetHeartbeatInterval())
	p.suppress = sub.GetSuppressRedundant()
	switch sub.GetMode() {
	case gnmi.SubscriptionMode_SAMPLE:
		p.interval = cmp.Or(asked, defaultInterval)
	case gnmi.SubscriptionMode_ON_CHANGE:
		// Counters would swamp the changes, so they are sampled only if a path names them.
		p.onChange = true
		if slices.ContainsFunc(selection, func(at tree.Path) bool { return at.Schema().Volatile }) {
			p.interval = defaultInterval
			p.suppress = true
		}
	default:
		p.onChange = true
		p.interval = cmp.Or(asked, counterInterval)
	}
	if p.interval > 0 && p.interval < minInterval || p.heartbeat > 0 && p.heartbeat < minInterval {
		return status.Errorf(codes.InvalidArgument, "an interval must be at least %v; it is given in nanoseconds", minInterval)
	}
	return nil
}

// A leafFilter picks the leaves to send.
type leafFilter func(at tree.Path, leaf *tree.Node) bool

func everyLeaf(tree.Path, *tree.Node) bool { return true }
func noLeaf(tree.Path, *tree.Node) bool    { return false }

func (f *feed) start(store *state.Store, changed chan<- struct{}, out *notifier, updatesOnly bool) {
	if !f.onChange {
		changed = nil
	}
	f.watch = store.Watch(f.selection, changed)
	_, all := f.watch.Snapshot()
	switch {
	case !updatesOnly:
		f.sample(out, all, everyLeaf)
	case f.suppress:
		f.sample(out, all, noLeaf)
	}
	f.nextSample = time.Now().Add(f.interval)
	f.nextHeartbeat = time.Now().Add(f.heartbeat)
}

// step sends what is due, and returns the time until the next sample or heartbeat.
func (f *feed) step(out *notifier) (wait time.Duration) {
	wait = time.Hour
	due := func(next *time.Time, interval time.Duration) bool {
		if interval == 0 {
			return false
		}
		late := time.Since(*next)
		if late >= 0 { // skip the samples that a slow client has missed
			*next = next.Add(late.Truncate(interval) + interval)
		}
		wait = min(wait, time.Until(*next))
		return late >= 0
	}
	sample := due(&f.nextSample, f.interval)
	heartbeat := due(&f.nextHeartbeat, f.heartbeat)
	switch {
	case sample || heartbeat:
		changes, all := f.watch.Snapshot()
		f.sendChanges(out, changes)
		if heartbeat {
			f.sample(out, all, everyLeaf)
		} else {
			f.sample(out, all, nil)
		}
	case f.onChange:
		f.sendChanges(out, f.watch.Changes())
	}
	return wait
}

var seed = maphash.MakeSeed()

// sample sends the sampled leaves that the policy calls for, or, if force is
// not nil, those that it picks.
func (f *feed) sample(out *notifier, rows iter.Seq[state.Row], force leafFilter) {
	previous := f.sent
	f.sent = make(map[uint64]uint64, len(previous))
	f.sendAll(out, rows, func(at tree.Path, leaf *tree.Node) bool {
		fresh := !f.onChange || leaf.Schema.Volatile
		if fresh && f.suppress {
			path := hashAll(at)
			value := hashAll(leaf.Values)
			f.sent[path] = value
			fresh = previous[path] != value
		}
		if force != nil {
			return force(at, leaf)
		}
		return fresh
	})
}

func hashAll[T comparable](items []T) uint64 {
	var h maphash.Hash
	h.SetSeed(seed)
	for _, item := range items {
		maphash.WriteComparable(&h, item)
		h.WriteByte(0)
	}
	return h.Sum64()
}

func (f *feed) sendAll(out *notifier, rows iter.Seq[state.Row], pick leafFilter) {
	f.send(out, rows, pick, func(row state.Row) (old, next *tree.Node) { return nil, row.New(true) })
}

// sendChanges sends updates only for ON_CHANGE. It sends deletes in every mode, since a
// sample cannot show that something is gone.
func (f *feed) sendChanges(out *notifier, rows iter.Seq[state.Row]) {
	pick := func(_ tree.Path, leaf *tree.Node) bool { return f.onChange && !leaf.Schema.Volatile }
	f.send(out, rows, pick, func(row state.Row) (old, next *tree.Node) { return row.Old(), row.New(false) })
}

func (f *feed) send(out *notifier, rows iter.Seq[state.Row], pick leafFilter, versions func(state.Row) (old, next *tree.Node)) {
	out.origin = f.origin
	out.pick = pick
	for row := range rows {
		if out.err != nil {
			return
		}
		if below := f.selection.Into(row.Path...); len(below) > 0 {
			old, next := versions(row)
			below.Diff(old, next, row.Path, out)
		}
	}
	out.flush()
}
