package trace

// Two routers' counters cannot be read at one instant, and their clocks need not agree. So they are
// read in probes of three rounds. What the sender says in the middle round lies between what the
// receiver says in the other two, which bounds the packets missing between them. Those are lost
// or in flight. Loss is named only if the bounds have grown from the first probes to the last.

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/manage/why"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	roundsInProbe = 3
	// Samples is how many a router gives: as many probes before the interval as after it.
	Samples = 2 * len(probePauses) * roundsInProbe
)

// probePauses are uneven, so that the probes do not fall in step with a stream's bursts.
var probePauses = [...]time.Duration{0, 7 * time.Millisecond, 11 * time.Millisecond, 17 * time.Millisecond}

// A Sample is a router's counts for the channel, in one round.
type Sample struct {
	At time.Time
	// Shape differs if the counts may have started again.
	Shape           string
	Packets, Octets uint64
	Received, Sent  map[string]uint64 // by interface
	// Damage is the sum of what the monitor has found wrong. It is nil if that cannot see loss.
	Damage *uint64
}

func samplePaths(c inet.Channel) []string {
	paths := why.RoutePaths(c, "state/counters", "state/mode", "state/created", "state/incoming-interface", "state/switch", "branches/branch/state/counters/packets", "health")
	return append(paths, fmt.Sprintf("%s/stream[group=%v]/state/counters/first-leg", show.StreamsPath, c.Group))
}

func sampleOf(c inet.Channel, root *tree.Node) Sample {
	s := Sample{At: time.Now(), Received: map[string]uint64{}, Sent: map[string]uint64{}}
	var shapes []string
	for key, r := range show.Global(root).Route {
		if !why.Carries(c, key.Source, r) {
			continue
		}
		in, paths := r.GetIncomingInterface(), r.GetSwitch()
		shapes = append(shapes, fmt.Sprint(key.Source, r.GetCreated(), in, paths.GetInterface()))
		s.Packets += r.GetCounters().GetPackets()
		s.Octets += r.GetCounters().GetOctets()
		stream, redundant := why.Redundant(c, root)
		switch {
		case paths.GetInterface() != "":
			s.Received[in] += paths.GetCounters().GetFirstPath().GetPackets()
			s.Received[paths.GetInterface()] += paths.GetCounters().GetSecondPath().GetPackets()
		case redundant:
			s.Received[in] += stream.First.Packets
		default:
			s.Received[in] += r.GetCounters().GetPackets()
		}
		for name, b := range r.Branch {
			if b.Counters != nil {
				s.Sent[name] += b.Counters.GetPackets()
			}
		}
		if r.Health != nil {
			s.addDamage(show.HealthOf(show.Channel(c), r.Health))
		}
	}
	slices.Sort(shapes)
	s.Shape = fmt.Sprint(shapes)
	return s
}

func (s *Sample) addDamage(h show.Health) {
	for _, count := range []*uint64{h.Lost, h.ContinuityErrors, h.SyncErrors} {
		if count != nil {
			s.Damage = new(*cmp.Or(s.Damage, new(uint64)) + *count)
		}
	}
}

// A series is one count in each round. It is nil if the count was missing or started again.
type series []int64

func (r *Router) series(count func(*Sample) (uint64, bool)) (s series) {
	for n := range r.Samples {
		value, counted := count(&r.Samples[n])
		if !counted || r.Samples[n].Shape != r.Samples[0].Shape || n > 0 && int64(value) < s[n-1] {
			return nil
		}
		s = append(s, int64(value))
	}
	return s
}

func (r *Router) sent(name string) series {
	return r.series(func(s *Sample) (count uint64, counted bool) {
		count, counted = s.Sent[name]
		return count, counted
	})
}

func (r *Router) received(name string) series {
	return r.series(func(s *Sample) (count uint64, counted bool) {
		count, counted = s.Received[name]
		return count, counted
	})
}

// outer is the growth over all rounds, and inner that over the interval between them.
func (s series) outer() int64 { return s[len(s)-1] - s[0] }
func (s series) inner() int64 { return s[len(s)/2] - s[len(s)/2-1] }

// sawNoDamage holds for a router whose monitor would have seen any.
func (r *Router) sawNoDamage() bool {
	return len(r.Samples) > 0 && !slices.ContainsFunc(r.Samples, func(s Sample) bool { return s.Damage == nil || *s.Damage != *r.Samples[0].Damage })
}

// sawDamageWithin holds if damage came within the interval, when every other router was looking too.
func (r *Router) sawDamageWithin() bool {
	if len(r.Samples) == 0 {
		return false
	}
	from, to := r.Samples[Samples/2-1].Damage, r.Samples[Samples/2].Damage
	return from != nil && to != nil && *to > *from
}

// bounds are those of the packets that are missing between two routers.
type bounds struct{ least, most int64 }

// probeBounds leaves out the probe that took longest, which says least.
func probeBounds(sent, received series) (probes []bounds) {
	for middle := 1; middle < len(sent); middle += roundsInProbe {
		probes = append(probes, bounds{least: sent[middle] - received[middle+1], most: sent[middle] - received[middle-1]})
	}
	slices.SortFunc(probes, func(a, b bounds) int { return cmp.Compare(a.most-a.least, b.most-b.least) })
	return probes[:len(probes)-1]
}

// lossBetween returns about what share of the packets is lost on a link, or zero if it is not sure of any.
func lossBetween(sent, received series) (share float64) {
	const inFlight, noise = 2, 0.005
	half := len(sent) / 2
	early, late := probeBounds(sent[:half], received[:half]), probeBounds(sent[half:], received[half:])
	before := slices.MaxFunc(early, func(a, b bounds) int { return cmp.Compare(a.most, b.most) })
	after := slices.MinFunc(late, func(a, b bounds) int { return cmp.Compare(a.least, b.least) })
	lost := after.least - before.most
	if lost <= inFlight || float64(lost) <= noise*float64(sent.inner()) {
		return 0
	}
	return min(1, max(1-float64(received.outer())/float64(sent.outer()), float64(lost)/float64(sent.outer())))
}
