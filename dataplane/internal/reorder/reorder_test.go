package reorder_test

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/dataplane/internal/reorder"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const (
	period = time.Millisecond
	limit  = 500 * time.Millisecond
	tick   = 250 * time.Microsecond
	rate   = 200
)

type arrival struct {
	at     time.Duration
	side   reorder.Side
	number int
}

// A gate stands for the kernel, which here leaves every packet to the queue.
type gate struct {
	queue      reorder.Queue
	turn       reorder.Turn
	pacer      reorder.Pacer
	conditions reorder.Conditions

	came   map[int]time.Duration
	sent   []int
	sentAt []time.Duration
}

// play calls add for each arrival, and takes the steps that are due at each tick.
func (g *gate) play(arrivals []arrival, add func(arrival)) {
	slices.SortStableFunc(arrivals, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	g.came, g.conditions.Limit = map[int]time.Duration{}, limit
	for now := time.Second; len(arrivals)+g.queue.Len() > 0; now += tick {
		g.conditions.Now, g.conditions.Heard = now, now
		for ; len(arrivals) > 0 && time.Second+arrivals[0].at <= now; arrivals = arrivals[1:] {
			add(arrivals[0])
			g.came[arrivals[0].number] = cmp.Or(g.came[arrivals[0].number], now)
		}
		for more := true; more; {
			more = g.queue.Passed(g.turn) != nil || g.step(now)
		}
	}
}

func (g *gate) step(now time.Duration) bool {
	step, due := g.queue.Next(g.turn, &g.conditions)
	if !due || step.Send && !g.pacer.Admit(step.Packet, now, rate, tick) {
		return false
	}
	if number := int(step.Packet.Hash); step.Send && !slices.Contains(g.sent, number) {
		g.sent, g.sentAt = append(g.sent, number), append(g.sentAt, now)
	}
	step.Packet.Done, g.turn = true, step.Then
	return true
}

func (g *gate) check(t *rapid.T, want []int) {
	if !slices.Equal(g.sent, want) {
		t.Fatalf("sent %v, want %v", g.sent, want)
	}
	const burst = 20
	for n, at := range g.sentAt {
		if waited := at - g.came[g.sent[n]]; waited > 2*limit {
			t.Fatalf("%d waited for %v", g.sent[n], waited)
		}
		if n >= burst && at-g.sentAt[n-burst] < burst*period*100/rate-2*tick {
			t.Fatalf("%d packets left within %v", burst, at-g.sentAt[n-burst])
		}
	}
}

func drawDelays(t *rapid.T) (delays [2]time.Duration) {
	delays[rapid.IntRange(0, 1).Draw(t, "slower")] = time.Duration(rapid.IntRange(0, 450).Draw(t, "skew")) * time.Millisecond
	return delays
}

func TestLegsLoseOnlyWhatBothLose(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const count = 600
		base := rapid.SampledFrom([]uint64{1 << 36, 1<<63 - 300, 1<<64 - 300}).Draw(t, "base")
		delays, brought := drawDelays(t), map[int]bool{}
		var arrivals []arrival
		for side := range reorder.Side(2) {
			loss, jitter := rapid.SampledFrom([]int{0, 1, 30, 100}).Draw(t, "loss"), rapid.SampledFrom([]int{0, 15}).Draw(t, "jitter")
			for number := range count {
				if rapid.IntRange(0, 99).Draw(t, "lot") >= loss {
					late := time.Duration(rapid.IntRange(0, jitter).Draw(t, "late")) * time.Millisecond
					arrivals, brought[number] = append(arrivals, arrival{time.Duration(number)*period + delays[side] + late, side, number}), true
				}
			}
		}
		g := &gate{queue: &reorder.Legs{}, turn: reorder.Turn(2 * (base - 1<<36))}
		reached := [2]int{-1 << 36, -1 << 36}
		g.play(arrivals, func(a arrival) {
			reached[a.side] = max(reached[a.side], a.number+1)
			g.conditions.Reached = base + uint64(min(reached[0], reached[1]))
			if g.came[a.number] == 0 {
				g.queue.Add(&reorder.Packet{Hash: uint64(a.number), Position: base + uint64(a.number), Span: 1, Came: g.conditions.Now, Spacing: period})
			}
		})
		var want []int
		for number := range count {
			if brought[number] {
				want = append(want, number)
			}
		}
		g.check(t, want)
	})
}

func TestAGapThatBothLegsHavePassedIsSoonGivenUp(t *testing.T) {
	g := &gate{queue: &reorder.Legs{}, conditions: reorder.Conditions{Reached: 3}}
	g.play([]arrival{{number: 2}}, func(a arrival) {
		g.queue.Add(&reorder.Packet{Hash: uint64(a.number), Position: uint64(a.number), Span: 1, Came: g.conditions.Now})
	})
	if waited := g.sentAt[0] - g.came[2]; waited < 20*time.Millisecond || waited > 41*time.Millisecond {
		t.Errorf("it waited for %v", waited)
	}
}

// playPaths numbers each path's packets from just below the wrap.
func (g *gate) playPaths(arrivals []arrival) {
	const start = 1<<31 - 100
	g.queue, g.turn = &reorder.Paths{}, start<<1|start<<33
	brought, ordinals := [2]uint32{start, start}, map[int]uint32{}
	g.play(arrivals, func(a arrival) {
		brought[a.side]++
		twin, again := ordinals[a.number]
		ordinals[a.number] = brought[a.side]
		g.queue.Add(&reorder.Packet{
			Hash: uint64(a.number), Side: a.side, Position: uint64(brought[a.side]), Span: 1, Came: g.conditions.Now, Spacing: period,
			First: !again, Twin: twin, Owed: !slices.Contains(g.sent, a.number),
		})
	})
}

func TestPathsKeepTheOrderOfAnyPayload(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		delays := drawDelays(t)
		var arrivals []arrival
		var want []int
		bring := func(sides ...reorder.Side) {
			for _, side := range sides {
				arrivals = append(arrivals, arrival{time.Duration(len(want))*period + delays[side], side, len(want)})
			}
			want = append(want, len(want))
		}
		for range 20 {
			side := reorder.Side(rapid.IntRange(0, 1).Draw(t, "alone"))
			for range rapid.IntRange(0, 40).Draw(t, "by one") {
				bring(side)
			}
			for range rapid.IntRange(1, 20).Draw(t, "by both") {
				bring(0, 1)
			}
		}
		g := &gate{}
		g.playPaths(arrivals)
		if !slices.Equal(g.sent, want) {
			t.Fatalf("sent %v", g.sent)
		}
	})
}

func TestATrustedPathDoesNotWaitAndAForeignOneIsNotSent(t *testing.T) {
	g := &gate{conditions: reorder.Conditions{Trusted: 1 << 0, Foreign: 1 << 1}}
	g.playPaths([]arrival{{0, 1, 100}, {period, 0, 1}, {2 * period, 1, 101}, {3 * period, 0, 2}})
	if !slices.Equal(g.sent, []int{1, 2}) || g.sentAt[1] != g.came[2] {
		t.Errorf("sent %v at %v", g.sent, g.sentAt)
	}
}

// The daemon merges a segmented packet late, and so may learn of its twin before that is in the queue.
func TestAnAnchorWaitsForItsTwin(t *testing.T) {
	q := &reorder.Paths{}
	q.Add(&reorder.Packet{Hash: 2, Side: 1, Position: 1, Twin: 2, Owed: true})
	if step, due := q.Next(0, &reorder.Conditions{Limit: limit}); due {
		t.Errorf("it takes the step %+v", step)
	}
}

func TestNoGapIsGivenUpWhileItsPacketMayBeUnread(t *testing.T) {
	q := &reorder.Legs{}
	q.Add(&reorder.Packet{Position: 1, Span: 1, Came: time.Second})
	for now := time.Second; now < 2*time.Second; now += tick {
		if _, due := q.Next(0, &reorder.Conditions{Now: now, Heard: time.Second, Limit: limit, Reached: 9}); due {
			t.Fatal("it is given up after", now-time.Second)
		}
	}
}
