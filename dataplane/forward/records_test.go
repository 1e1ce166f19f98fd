package forward

import (
	"math"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

// These tests run the real programs on simulated time, at rates that no sender here could reach.

const testWindow = 200 * time.Millisecond

// A bench is a forwarder with one route that has two paths.
type bench struct {
	*Forwarder

	t     *testing.T
	route bpfRoute
	sent  []uint8 // by number
}

func newBench(t *testing.T, second forwarding.SecondPath) *bench {
	t.Helper()
	r := newRig(t)
	second.Interface, second.Accept, second.Merge = "second", true, true
	r.install(channel, &forwarding.Entry{Incoming: "first", Second: second})
	return &bench{Forwarder: r.Forwarder, t: t, route: r.routes.Get(r.key(channel))}
}

func (b *bench) bring(now time.Duration, number int, bySecond bool) {
	q := bpfQuestion{Topic: bpfTopicMERGE_PATHS, Route: b.route, Identity: dontFragment}
	q.Copy = bpfCopy{Hash: hashOctets(mix(1, uint64(number)), nil), Now: ticksOf(now), Side: bySecond == (b.route.Second > b.route.Incoming), To: math.MaxUint16}
	if b.asker.ask(&q, nil) == bpfVerdictFIRST {
		b.sent[number]++
	}
}

// A run is a stream that comes by both paths, across the wrap of the programs' clock.
type run struct {
	rate, count int
	lags        [2]time.Duration
	lost        func(number int, bySecond bool) bool
	// sized has the table follow the need, as the daemon would.
	sized bool
}

func (b *bench) play(r run) {
	b.t.Helper()
	b.sent = make([]uint8, r.count)
	period, start, wall := time.Second/time.Duration(r.rate), 1<<(32+tickShift)-100*time.Millisecond, time.Now()
	var recorded uint64
	for step := range r.count + int(max(r.lags[0], r.lags[1])/period) {
		now := time.Duration(step) * period
		for path, lag := range r.lags {
			if number := step - int(lag/period); number >= 0 && number < r.count && (r.lost == nil || !r.lost(number, path == 1)) {
				b.bring(start+now, number, path == 1)
			}
		}
		if r.sized && step%int(lookPeriod/period) == 0 {
			total := b.records.recorded()
			b.records.fit(wall.Add(now), int((total-recorded)/uint64(ticksOf(lookPeriod))))
			recorded = total
		}
	}
	for number, copies := range b.sent {
		if copies != 1 {
			b.t.Fatalf("packet %d was forwarded %d times", number, copies)
		}
	}
}

func bulk(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is a million system calls")
	}
}

// Each path loses a tenth, so a packet that the table forgot would be lost or repeated.
func TestMergeIsExactAtTwoMillionPacketsASecond(t *testing.T) {
	bulk(t)
	b := newBench(t, forwarding.SecondPath{})
	b.records.edit(func(d *demand) { d.expected = 2e6 * testWindow.Seconds() }) // as the route's rate would tell
	lost := func(number int, bySecond bool) bool {
		return number > 10 && number%10 == map[bool]int{true: 5}[bySecond]
	}
	b.play(run{rate: 2_000_000, count: 500_000, lags: [2]time.Duration{0, 190 * time.Millisecond}, lost: lost, sized: true})
	if stats := b.Stats(); stats.MergeFull > 0 || stats.MergeRoom < 400_000 {
		t.Errorf("the counters are %+v", stats)
	}
}

func TestATableHoldsAllThatItSaysItHasRoomFor(t *testing.T) {
	b := newBench(t, forwarding.SecondPath{})
	rate := b.Stats().MergeRoom * int(time.Second/testWindow)
	b.play(run{rate: rate, count: rate, lags: [2]time.Duration{0, 150 * time.Millisecond}})
	if full := b.Stats().MergeFull; full > 0 {
		t.Errorf("%d packets found no room", full)
	}
}

func TestAFullTableCostsNoPacket(t *testing.T) {
	for _, second := range []forwarding.SecondPath{{}, {Successor: true}} {
		for _, lags := range [][2]time.Duration{{0, 40 * time.Millisecond}, {40 * time.Millisecond, 0}, {100 * time.Millisecond, 0}} {
			b := newBench(t, second)
			b.play(run{rate: 250_000, count: 60_000, lags: lags})
			if b.Stats().MergeFull == 0 {
				t.Error("the table was never full")
			}
		}
	}
}

func TestATableGrowsUnderItsStreamsAndShrinksAfter(t *testing.T) {
	b := newBench(t, forwarding.SecondPath{})
	small := b.Stats().MergeRoom
	b.play(run{rate: 400_000, count: 100_000, lags: [2]time.Duration{0, 10 * time.Millisecond}, sized: true})
	if stats := b.Stats(); stats.MergeFull > 0 || stats.MergeRoom <= small {
		t.Errorf("the counters are %+v", stats)
	}
	for lingered := range 4 {
		b.records.fit(time.Now().Add(time.Duration(lingered)*2*tableLinger), 0)
	}
	if room := b.Stats().MergeRoom; room != small || b.records.tables[1-b.records.newer] != nil {
		t.Errorf("it has room for %d", room)
	}
}
