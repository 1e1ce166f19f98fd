package bfd_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// RFC 5880 §6.2.
func TestStateDiagram(t *testing.T) {
	received := []wire.State{wire.AdminDown, wire.Down, wire.Init, wire.Up}
	ways := map[wire.State][]wire.State{wire.Init: {wire.Down}, wire.Up: {wire.Init}}
	for from, want := range map[wire.State][]wire.State{
		wire.Down: {wire.Down, wire.Init, wire.Up, wire.Down},
		wire.Init: {wire.Down, wire.Init, wire.Up, wire.Up},
		wire.Up:   {wire.Down, wire.Down, wire.Up, wire.Up},
	} {
		for n, last := range received {
			us := newLink(t).start(here, fast)
			us.link.run(bfd.ListenTime)
			for _, state := range append(ways[from], last) {
				us.hear(wire.Packet{State: state, DetectMult: 3, MyDiscriminator: 9, YourDiscriminator: us.state.Local.MyDiscriminator, RequiredMinRx: ms})
			}
			if got := us.state.Local.State; got != want[n] {
				t.Errorf("%v in %v leads to %v, want %v", last, from, got, want[n])
			}
		}
	}
}

func drawTimers(t *rapid.T) bfd.Timers {
	interval := func() time.Duration { return time.Duration(rapid.IntRange(10, 1500).Draw(t, "ms")) * ms }
	return bfd.Timers{DesiredMinTx: interval(), RequiredMinRx: interval(), DetectMult: rapid.Uint8Range(1, 5).Draw(t, "multiplier")}
}

// RFC 5880 §6.8.4 and §6.8.7.
func TestIntervalsAndDetectionAreAsNegotiated(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ours, theirs := drawTimers(t), drawTimers(t)
		l, us, them := up(t, ours, theirs)
		interval := max(ours.DesiredMinTx, theirs.RequiredMinRx)
		l.run(50 * interval)
		limit := interval
		if ours.DetectMult == 1 {
			limit = interval * 9 / 10
		}
		if shortest, longest := us.gaps(); shortest < interval*3/4 || longest > limit || shortest == longest {
			t.Fatalf("packets go every %v to %v, for an interval of %v", shortest, longest, interval)
		}

		us.stopped = true
		detection := time.Duration(ours.DetectMult) * interval
		l.run(us.sent[len(us.sent)-1].at.Add(detection).Sub(l.now) - 1)
		them.is(bfd.Speaking, wire.Up, engine.Alive)
		l.run(1)
		them.is(bfd.Speaking, wire.Down, engine.Dead)
		them.hasFailed(1)
	})
}

// RFC 5880 §6.8.3.
func TestTimersChangeWithoutAFailure(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l, us, them := up(t, fast, fast)
		timers := map[*program]bfd.Timers{us: fast, them: fast}
		for range rapid.IntRange(1, 8).Draw(t, "changes") {
			p := l.programs[rapid.IntRange(0, 1).Draw(t, "end")]
			timers[p] = drawTimers(t)
			p.want(timers[p], p.peer)
			l.run(time.Duration(rapid.IntRange(0, 2000).Draw(t, "pause")) * ms)
		}
		l.run(20 * time.Second)
		us.hasFailed(0)
		them.hasFailed(0)
		want := time.Duration(timers[them].DetectMult) * max(timers[them].DesiredMinTx, timers[us].RequiredMinRx)
		if got := us.state.DetectionTime; got != want {
			t.Fatalf("detection takes %v, want %v", got, want)
		}
	})
}

// RFC 5880 §6.8.3, RFC 5882 §3.
func TestPeerWithoutBFDIsAskedSlowlyAndIsNotDead(t *testing.T) {
	us := newLink(t).start(here, fast)
	us.link.run(time.Hour)
	us.is(bfd.Speaking, wire.Down, engine.Unmonitored)
	if shortest, longest := us.gaps(); shortest < 750*ms || longest > time.Second {
		t.Errorf("packets go every %v to %v", shortest, longest)
	}
}

// RFC 5882 §3.2.
func TestSessionThatIsShutDownIsNoFailure(t *testing.T) {
	l, us, them := up(t, fast, fast)
	them.want(fast)
	l.run(time.Minute)
	us.is(bfd.Speaking, wire.Down, engine.Unmonitored)
	us.hasFailed(0)
	if them.state != nil || them.Deadline() != engine.Never {
		t.Errorf("the peer still has %+v", them.state)
	}
}

func TestOneWayLinkIsToldFromADeadPeer(t *testing.T) {
	l, us, them := up(t, fast, fast)
	l.deaf[there] = true
	l.run(200 * ms)
	us.want(fast)
	them.want(fast)
	l.run(time.Hour)
	us.is(bfd.Speaking, wire.Init, engine.OneWay)
	them.is(bfd.Speaking, wire.Down, engine.Dead)

	l.deaf[there] = false
	l.run(2 * time.Second)
	us.is(bfd.Speaking, wire.Up, engine.Alive)
	us.hasFailed(1)
}

func TestFailedSessionLingersAndEnds(t *testing.T) {
	l, us, them := up(t, fast, fast)
	them.stopped = true
	l.run(time.Second)
	us.want(fast, there.Next())
	l.run(bfd.LingerTime - time.Second)
	us.is(bfd.Speaking, wire.Down, engine.Dead)
	l.run(time.Minute)
	if us.state != nil {
		t.Errorf("there is still %+v", us.state)
	}
}

// RFC 5880 §6.8.6.
func TestPacketsOfAnotherSessionAreDiscarded(t *testing.T) {
	l, us, them := up(t, fast, fast)
	forged := them.state.Local
	forged.State = wire.Down
	forged.YourDiscriminator++
	us.hear(forged)
	l.run(2 * time.Second)
	us.hasFailed(0)
	if got := us.state.Counters.Discarded; got != 1 {
		t.Errorf("%d were discarded", got)
	}
}

// RFC 5880 §6.6 and §6.8.7.
func TestPeerCanStopOurPeriodicPackets(t *testing.T) {
	for name, ask := range map[string]func(*wire.Packet){
		"Demand mode": func(p *wire.Packet) { p.Flags |= wire.Demand },
		"no interval": func(p *wire.Packet) { p.RequiredMinRx = 0 },
	} {
		l, us, them := up(t, fast, fast)
		them.stopped = true
		packet := them.state.Local
		ask(&packet)
		for range 20 {
			us.hear(packet)
			l.run(50 * ms)
		}
		packet.Flags |= wire.Poll
		us.hear(packet)
		if len(us.sent) != 1 || !us.sent[0].Flags.Has(wire.Final) {
			t.Errorf("%s: we sent %+v", name, us.sent)
		}
	}
}

func TestStallOfTheWholeMachineIsNoFailure(t *testing.T) {
	l, us, them := up(t, fast, fast)
	l.now = l.now.Add(time.Second)
	l.run(time.Second)
	us.hasFailed(0)
	them.hasFailed(0)
}

func TestNextEngineGoesOnWithASession(t *testing.T) {
	l, us, them := up(t, fast, fast)
	us.stopped = true
	next := l.start(here, fast, us.state.Memo(bfd.Key{Interface: "eth0", Peer: there}))
	l.run(0)
	next.is(bfd.Speaking, wire.Up, engine.Alive)
	l.run(time.Minute)
	them.hasFailed(0)
	if got := them.state.Counters.Ups; got != 1 {
		t.Errorf("the peer's session came up %d times", got)
	}
}

func TestSessionsAreBounded(t *testing.T) {
	peers := []netip.Addr{there}
	for len(peers) < bfd.MaxSessions+5 {
		peers = append(peers, peers[len(peers)-1].Next())
	}
	e := bfd.New(rand.New(rand.NewPCG(1, 0)))
	refused := e.SetLink(0, "eth0", inet.IPv4, &bfd.Link{Local: here, Timers: fast, Peers: peers})
	if opened := len(e.Flush().Sessions); refused != 5 || opened != bfd.MaxSessions {
		t.Errorf("%d were opened and %d refused", opened, refused)
	}
}
