package mrd_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mrd"
)

const interval = 20 * time.Second

type bench struct {
	*mrd.Engine
	now  engine.Instant
	link engine.Link
}

func inBothFamilies(t *testing.T, test func(t *testing.T, b *bench, f inet.Family)) {
	t.Helper()
	for seed := range uint64(40) {
		f := inet.Family(seed % 2)
		b := &bench{Engine: mrd.New(rand.New(rand.NewPCG(seed, 0))), link: engine.Link{Name: "lan", Addr: netip.MustParseAddr([]string{"10.0.0.1", "fe80::1"}[f])}}
		b.SetInterface(0, b.link, mrd.Config{Interval: interval})
		test(t, b, f)
	}
}

// run returns when messages were sent, from the start of the run.
func (b *bench) run(d time.Duration) (times []time.Duration) {
	start := b.now
	b.now = start.Add(d)
	for at := b.Deadline(); at <= b.now; at = b.Deadline() {
		b.Advance(at)
		for range b.Flush().Packets {
			times = append(times, at.Sub(start))
		}
	}
	return times
}

func solicitation(f inet.Family) inet.Datagram {
	return inet.Datagram{
		Src: netip.MustParseAddr([]string{"0.0.0.0", "fe80::9"}[f]), Dst: netip.MustParseAddr([]string{"224.0.0.2", "ff02::2"}[f]),
		Protocol: []inet.Protocol{inet.IGMP, inet.ICMPv6}[f], Payload: []byte{[]byte{0x31, 152}[f], 0, 0, 0},
	}
}

func TestThreeAdvertisementsComeQuicklyAndTheRestPeriodically(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, b *bench, _ inet.Family) {
		times := b.run(time.Hour)
		if len(times) < 175 || times[0] > 100*time.Millisecond {
			t.Fatalf("sent at %v", times)
		}
		for n := 1; n < len(times); n++ {
			gap := times[n] - times[n-1]
			if n < 3 && gap >= 2*time.Second || n >= 3 && (gap-interval).Abs() > interval/40 {
				t.Fatalf("advertisement %d came after %v", n, gap)
			}
		}
	})
}

func TestOnlyAValidSolicitationIsAnsweredAndOnlyOnce(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, b *bench, f inet.Family) {
		b.run(5 * time.Second)
		elsewhere := solicitation(f)
		elsewhere.Dst = elsewhere.Dst.Next()
		b.Receive(b.now, "lan", elsewhere.Seal())
		b.Receive(b.now, "lan", solicitation(f)) // it has no checksum
		b.Receive(b.now, "other", solicitation(f).Seal())
		if times := b.run(3 * time.Second); times != nil {
			t.Fatalf("answered at %v", times)
		}
		for range 100 {
			b.Receive(b.now, "lan", solicitation(f).Seal())
		}
		if times := b.run(19 * time.Second); len(times) != 1 || times[0] >= 2*time.Second {
			t.Fatalf("answered at %v", times)
		}
	})
}

func TestAdvertisementsFollowTheLinkAndEndInATermination(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, b *bench, f inet.Family) {
		b.run(5 * time.Second)
		b.SetInterface(b.now, engine.Link{Name: "lan"}, mrd.Config{Interval: interval})
		if times := b.run(time.Hour); times != nil {
			t.Fatalf("sent on a link that is down, at %v", times)
		}
		b.SetInterface(b.now, b.link, mrd.Config{Interval: interval})
		if times := b.run(5 * time.Second); len(times) != 3 {
			t.Fatalf("sent at %v after the link came up", times)
		}
		b.RemoveInterface(b.now, "lan")
		last := b.Flush().Packets
		if len(last) != 1 || last[0].Payload[0] != []byte{0x32, 153}[f] || last[0].Checksum() != 0 || b.run(time.Hour) != nil {
			t.Fatalf("it ended with %+v", last)
		}
	})
}
