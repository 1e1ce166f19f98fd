package proxy_test

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/proxy"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A group with one route costs a sweep two steps, so manyGroups is more than two slices.
const (
	groupsPerSlice = timer.Burst / 2
	manyGroups     = 2*groupsPerSlice + 20
)

var (
	source  = netip.MustParseAddr("192.0.2.1")
	working = proxy.Status{Up: true, Querier: true}
)

func nthChannel(n int) inet.Channel {
	return inet.Channel{Source: source, Group: netip.AddrFrom4([4]byte{232, 0, byte(n >> 8), byte(n)})}
}

// kernel has one unicast route for all sources.
type kernel struct {
	path engine.Path
}

func (k *kernel) Track(netip.Addr) engine.Path    { return k.path }
func (*kernel) Untrack(netip.Addr)                {}
func (*kernel) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }

// A box is a proxy between the upstream links "best" and "spare" and the link "lan".
type box struct {
	*proxy.Engine

	kernel   kernel
	now      engine.Instant
	entries  map[inet.Channel]*forwarding.Entry
	requests map[engine.GroupKey]engine.Records
}

func settings() proxy.Config {
	return proxy.Config{
		Upstreams:   map[string]proxy.Upstream{"best": {Priority: 2}, "spare": {Priority: 1}},
		Downstreams: map[string]proxy.Downstream{"lan": {}},
		Overlap:     time.Second,
		MergeWindow: 200 * time.Millisecond,
	}
}

// newBox starts with "best" down.
func newBox(groups int) *box {
	b := &box{entries: map[inet.Channel]*forwarding.Entry{}, requests: map[engine.GroupKey]engine.Records{}}
	b.Engine = proxy.New(inet.IPv4, &b.kernel)
	b.SetConfig(0, settings())
	b.SetStatus(0, "spare", working)
	b.SetStatus(0, "lan", working)
	for n := range groups {
		b.listen(n, true)
	}
	b.flush()
	return b
}

func (b *box) listen(n int, wanted bool) {
	var records engine.Records
	if wanted {
		records.Include = []netip.Addr{source}
	}
	b.SetListeners(b.now, "lan", nthChannel(n).Group, records)
}

func (b *box) flush() {
	out := b.Flush()
	for _, c := range out.Entries {
		b.entries[c.Key] = c.State
		if c.State == nil {
			delete(b.entries, c.Key)
		}
	}
	for _, r := range out.Requests {
		key := engine.GroupKey{Interface: r.Interface, Group: r.Group}
		b.requests[key] = r.Records
		if r.Records.Empty() {
			delete(b.requests, key)
		}
	}
}

// turn takes one, after a pause.
func (b *box) turn(pause time.Duration) {
	b.now = b.now.Add(pause)
	b.Advance(b.now)
	b.flush()
}

func (b *box) finish() {
	b.flush()
	for b.Deadline() != engine.Never {
		b.turn(max(0, b.Deadline().Sub(b.now)))
	}
}

func (b *box) count(holds func(*forwarding.Entry) bool) (n int) {
	for _, entry := range b.entries {
		if holds(entry) {
			n++
		}
	}
	return n
}

func TestEachTurnTakesOneSlice(t *testing.T) {
	b := newBox(manyGroups)
	b.SetStatus(0, "lan", proxy.Status{Up: true}) // another router has become the querier
	b.flush()
	for _, want := range []int{groupsPerSlice, 2 * groupsPerSlice, manyGroups} {
		b.flush() // which is no new turn
		stopped := b.count(func(e *forwarding.Entry) bool { return len(e.Outgoing) == 0 })
		if stopped != want || b.Busy() != (want < manyGroups) {
			t.Fatalf("%d routes have stopped, want %d; busy is %v", stopped, want, b.Busy())
		}
		b.turn(0)
	}
}

// The turns here are slower than the merge window. Each channel must still go through
// every phase, and stay in it for the phase's whole time.
func TestEveryChannelGetsEachPhaseOfASwitchoverInFull(t *testing.T) {
	b, config := newBox(manyGroups), settings()
	want := []struct {
		incoming string
		second   forwarding.SecondPath
		lasts    time.Duration
	}{
		{"spare", forwarding.SecondPath{}, 0},
		{"spare", forwarding.SecondPath{Interface: "best", Merge: true}, config.MergeWindow},
		{"spare", forwarding.SecondPath{Interface: "best", Merge: true, Accept: true, Successor: true}, config.Overlap},
		{"best", forwarding.SecondPath{Interface: "spare", Merge: true}, config.MergeWindow},
		{"best", forwarding.SecondPath{}, 0},
	}
	var phase [manyGroups]int
	var since [manyGroups]engine.Instant
	b.SetStatus(0, "best", working)
	for b.Deadline() != engine.Never {
		b.turn(150 * time.Millisecond)
		for n := range manyGroups {
			entry, was := b.entries[nthChannel(n)], want[phase[n]]
			if entry.Incoming == was.incoming && entry.Second == was.second {
				continue
			}
			phase[n]++
			if next := want[phase[n]]; entry.Incoming != next.incoming || entry.Second != next.second || b.now.Sub(since[n]) < was.lasts {
				t.Fatalf("channel %d went from %+v to %+v after %v", n, was, entry, b.now.Sub(since[n]))
			}
			since[n] = b.now
		}
	}
	if slices.Min(phase[:]) != len(want)-1 {
		t.Errorf("some channel is still in phase %d", slices.Min(phase[:]))
	}
}

// Whatever comes between the slices, a proxy ends up as one that only saw the outcome.
func TestEventsBetweenSlicesGiveTheSameState(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b, fresh := newBox(manyGroups), newBox(0)
		listens := slices.Repeat([]bool{true}, manyGroups+1)
		listens[manyGroups] = false
		events := []string{"listen", "status", "status", "path", "turn", "turn"}
		for _, event := range rapid.SliceOfN(rapid.SampledFrom(events), 3, 12).Draw(t, "events") {
			switch event {
			case "listen":
				n := rapid.SampledFrom([]int{0, groupsPerSlice, manyGroups - 1, manyGroups}).Draw(t, "group")
				listens[n] = !listens[n]
				b.listen(n, listens[n])
			case "status":
				name := rapid.SampledFrom([]string{"best", "spare", "lan"}).Draw(t, "link")
				status := rapid.SampledFrom([]proxy.Status{working, {}, {Up: true}}).Draw(t, "status")
				b.SetStatus(b.now, name, status)
				fresh.SetStatus(0, name, status)
			case "path":
				b.kernel.path = engine.Path{Local: !b.kernel.path.Local}
				b.SetPath(b.now, source, b.kernel.path)
			case "turn":
				b.turn(rapid.SampledFrom([]time.Duration{0, 300 * time.Millisecond, time.Second}).Draw(t, "pause"))
			}
			b.flush()
		}
		fresh.kernel = b.kernel
		for n, wanted := range listens {
			fresh.listen(n, wanted)
		}
		b.finish()
		fresh.finish()
		if !maps.EqualFunc(b.entries, fresh.entries, (*forwarding.Entry).Equal) {
			t.Fatalf("%d entries, which differ from the %d of a fresh start", len(b.entries), len(fresh.entries))
		}
		if !maps.EqualFunc(b.requests, fresh.requests, engine.Records.Equal) {
			t.Fatalf("%d requests, which differ from the %d of a fresh start", len(b.requests), len(fresh.requests))
		}
	})
}
