package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	fastBFD = 50 * time.Millisecond
	// darkLimit ends the wait for a stream, so a figure of that size means that it did not return.
	darkLimit = 30 * time.Second
)

// probeRate is in packets a second. The guest's CPU cannot carry more.
var probeRate = map[bool]int{false: 1000, true: 100}[os.Getenv(guestBinary) != ""]

// BenchmarkFailures measures each failure with one channel and with 10,000.
func BenchmarkFailures(b *testing.B) {
	for range 3 {
		for _, f := range failures() {
			for _, channels := range []int{1, 10_000} {
				b.Run(fmt.Sprint(f, "/", channels), func(b *testing.B) {
					t := &trial{network: start(b, f.topology), failure: f}
					t.setUp(fastBFD)
					t.measure("Failures", map[int]string{1: "one channel", 10_000: "10,000"}[channels], channels)
				})
			}
		}
	}
}

// BenchmarkFailuresBesideFRR has all routers run Coppice, or all FRR.
func BenchmarkFailuresBesideFRR(b *testing.B) {
	if inHost(b) {
		return
	}
	for _, f := range slices.DeleteFunc(failures(), func(f failure) bool { return !f.inFRR }) {
		topology, err := lab.Parse([]byte(f.topology))
		testkit.Must(b, err)
		for _, frr := range [][]string{nil, topology.Routers} {
			b.Run(f.name, func(b *testing.B) {
				c := contend(b, f.topology, frr...)
				t := &trial{network: c.network, failure: f}
				t.setUp(bfdInterval)
				t.measure("Failures, in the guest", c.who, 1)
			})
		}
	}
}

func (t *trial) setUpFRR(router string, interval time.Duration) {
	if t.rp != "" {
		t.configureFRR(router, "configure", fmt.Sprintf("ip pim rp %v 224.0.0.0/4", t.rpAddress()))
	}
	if !t.bfd {
		return
	}
	t.frrDaemons(router, [2]string{"bfdd", fmt.Sprintf("bfd\n profile fast\n  receive-interval %d\n  transmit-interval %[1]d\n", interval.Milliseconds())})
	for link := range t.interfacesOf(router) {
		t.configureFRR(router, "configure", "interface "+link, "ip pim bfd", "ip pim bfd profile fast")
	}
}

func (t *trial) awaitFRRSessions() {
	for router := range t.frrPIDs {
		await(t.t, router+"'s sessions", true, func() bool {
			shown := t.askFRR(router, "bfdd", "show bfd peers brief")
			return strings.Contains(shown, " up") && !strings.Contains(shown, " down") && !strings.Contains(shown, " init")
		})
	}
}

// crowd has tv's kernel join many channels, and src send two packets a second to each.
func (t *trial) crowd(channels int) (stop func() int) {
	source := &net.UDPAddr{IP: t.addr("src", "studio", t.family).AsSlice()}
	t.must(t.Nodes["tv"].Do(func() error {
		link, err := net.InterfaceByName(t.linkOf("tv"))
		var socket *ipv4.PacketConn
		for n := 0; n < channels && err == nil; n++ {
			if n%20 == 0 { // net.ipv4.igmp_max_memberships
				conn, err := net.ListenUDP("udp4", nil)
				if err != nil {
					return err
				}
				t.t.Cleanup(func() { _ = conn.Close() })
				socket = ipv4.NewPacketConn(conn)
			}
			group := &net.UDPAddr{IP: t.group(n).AsSlice()}
			if t.anySource {
				err = socket.JoinGroup(link, group)
			} else {
				err = socket.JoinSourceSpecificGroup(link, group, source)
			}
		}
		return err
	}))
	stop = t.spray(t.group(0), channels, 2*channels)
	await(t.t, "the channels", true, func() bool {
		return slices.ContainsFunc(t.Routers, func(r string) bool { return t.Daemons[r].Process != nil && t.number(r, routeCount) >= channels })
	})
	time.Sleep(10 * time.Second) // for the trees to settle, which no one counter tells
	return stop
}

func (t *trial) probe(n int) *traffic.Sender {
	s := t.sender("src", t.group(n), 100)
	s.Rate = probeRate
	return s
}

// watch returns a new receiver for each stream, once they all flow without duplicates.
func (t *trial) watch(streams []*traffic.Sender) (viewers []receiver) {
	for _, s := range streams {
		t.join("tv", s, t.mode()).flowsOnce()
		viewers = append(viewers, t.join("tv", s, t.mode()).flows())
	}
	return viewers
}

// measure watches the first, the middle and the last of the channels, and reports the worst.
func (t *trial) measure(work, who string, channels int) {
	var streams []*traffic.Sender
	for _, n := range slices.Compact([]int{0, channels / 2, channels - 1}) {
		s := t.probe(n)
		s.Start(t.t.Context())
		streams = append(streams, s)
	}
	if t.bfd {
		t.awaitFRRSessions()
	}
	if channels > 1 {
		stop := t.crowd(channels)
		defer stop()
	}
	if t.standbyOn == "lan" && channels > 1 { // it may have taken some over while the DR was busy with the crowd
		for _, enabled := range []string{"false", "true"} {
			t.set("spare", on("PIM", "lan", "standby/config/enabled"), enabled)
		}
	}
	t.watch(streams)
	for _, s := range streams {
		if t.settled != nil {
			t.settled(t, s.Channel)
		}
	}
	unwatched := t.probe(channels)
	t.prepareNewcomer(unwatched)

	viewers := t.watch(streams)
	time.Sleep(time.Second + rand.N(time.Second)) // so that the strike is in no step with any timer
	t.strike(t)
	deadline := time.Now().Add(darkLimit)
	if t.newcomer {
		tv := t.admitNewcomer(unwatched)
		tv.flowsBy(deadline)
		sample(work, "ms until a new channel comes", t.name, who, milliseconds(cmp.Or(tv.Tally().FirstPacket, darkLimit)))
	}
	sampleOutage(work, t.name, who, viewers, deadline)
	if t.mend != nil {
		viewers = t.watch(streams)
		t.mend(t)
		time.Sleep(12 * time.Second) // a router that boots must learn of the listeners
		sampleOutage(work, t.name+", and returns", who, viewers, time.Now().Add(darkLimit))
	}
}

func (r receiver) flowsBy(deadline time.Time) {
	for want := r.Tally().Received + 50; r.Tally().Received < want && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond)
	}
}

// sampleOutage reports the worst of some viewers, which then leave.
func sampleOutage(work, row, who string, viewers []receiver, deadline time.Time) {
	time.Sleep(3 * time.Second) // for what comes late
	var lost, duplicated uint64
	for _, v := range viewers {
		v.flowsBy(deadline)
		tally := v.Leave(time.Second)
		lost, duplicated = max(lost, tally.Lost), max(duplicated, tally.Duplicated)
	}
	sample(work, "ms dark", row, who, float64(lost)*1000/float64(probeRate))
	sample(work, "ms of duplicates", row, who, float64(duplicated)*1000/float64(probeRate))
}

// BenchmarkBFDUnderLoad counts the failures of sessions at 3 x 50 ms while a million channels are installed and moved.
func BenchmarkBFDUnderLoad(b *testing.B) {
	const channels = 1_000_000
	for range 3 {
		b.Run("", func(b *testing.B) {
			r := newScaleRun(b, inet.IPv4, channels, 1)
			r.enableBFD(fastBFD)
			r.feed(r.reports)
			r.awaitValue("r1", routeCount, r.channels)
			r.ip("r2", "route replace %v via %v", r.sourcePrefix(), r.addr("r1", "b", r.family))
			r.awaitValue("r2", makeBeforeBreak+"state/counters/switches", r.channels)
			sample("BFD at 3 x 50 ms", "failures", "a million channels are installed and moved", bench.Ours, float64(r.bfdFailures("r1")+r.bfdFailures("r2")))
			for _, d := range r.Daemons {
				r.must(d.Stop(syscall.SIGKILL))
			}
		})
	}
}
