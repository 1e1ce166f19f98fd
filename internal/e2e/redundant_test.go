package e2e

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

func streamPath(first inet.Channel, rest string) string {
	return fmt.Sprintf("MCAST/redundant-streams/stream[group=%v][source=%v]/%s", first.Group, first.Source, rest)
}

func (n *network) addStream(router string, first, spare inet.Channel, settings string) {
	n.t.Helper()
	n.set(router, streamPath(first, "config"), fmt.Sprintf(`{"spare-group": "%v", "spare-source": "%v", %s}`, spare.Group, spare.Source, settings))
}

// legs are a redundant stream whose first leg comes by a, and whose spare comes by b with other ports.
type legs struct {
	*network

	first, spare feed
	tv           *screen
}

func (n *network) twoLegs(group netip.Addr, settings string) legs {
	n.t.Helper()
	f := inet.FamilyOf(group)
	l := legs{
		network: n,
		first:   n.feedOn("a", inet.Channel{Source: n.addr("src", "a", f), Group: group}),
		spare:   n.feedOn("b", inet.Channel{Source: n.addr("src", "b", f), Group: group.Next()}),
	}
	l.spare.from, l.spare.to = 4100, 6004
	n.addStream("r1", l.first.channel, l.spare.channel, settings)
	l.tv = n.view(l.first.channel, viewersPort)
	n.awaitRoute("r1", l.first.channel, "a>tv CONNECTED")
	n.awaitRoute("r1", l.spare.channel, "b> CONNECTED")
	return l
}

func (l legs) duet(lagFirst, lagSpare int, payload func(leg, number int) []byte) *duet {
	p := &duet{lags: [2]int{lagFirst, lagSpare}}
	for leg, f := range []feed{l.first, l.spare} {
		p.ways[leg] = func(number int) {
			if data := payload(leg, number); data != nil {
				f.send(data)
			}
		}
	}
	return p
}

func (l legs) awaitState(pairs ...string) {
	l.t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		l.awaitValue("r1", streamPath(l.first.channel, "state/"+pair[0]), pair[1])
	}
}

func (l legs) sawOnlyTheFirstLeg() bool {
	l.tv.mu.Lock()
	defer l.tv.mu.Unlock()
	return maps.Equal(l.tv.senders, map[netip.AddrPort]bool{netip.AddrPortFrom(l.first.channel.Source, l.first.from): true})
}

// A numbering is how a sender marks its packets.
type numbering struct {
	settings string
	bits     int
	payload  func(number int, sequence uint64, era int) []byte
}

func drawNumbering(t *rapid.T) numbering {
	if rapid.Bool().Draw(t, "rtp") {
		newSSRC := rapid.IntRange(0, 1).Draw(t, "a restart changes the SSRC")
		return numbering{`"mode": "RTP_MERGE"`, 16, func(number int, sequence uint64, era int) []byte {
			return rtp(number, uint16(sequence), uint32(7+era*newSSRC))
		}}
	}
	offset, length := rapid.IntRange(0, 100).Draw(t, "offset"), rapid.SampledFrom([]int{2, 3, 4, 6, 8}).Draw(t, "length")
	order := rapid.SampledFrom([]string{"BIG_ENDIAN", "LITTLE_ENDIAN"}).Draw(t, "order")
	settings := fmt.Sprintf(`"mode": "SEQUENCE_MERGE", "sequence-offset": %d, "sequence-length": %d, "byte-order": %q`, offset, length, order)
	return numbering{settings, 8 * length, func(number int, sequence uint64, _ int) []byte {
		payload, field := plain(number), binary.BigEndian.AppendUint64(nil, sequence)[8-length:]
		if order == "LITTLE_ENDIAN" {
			slices.Reverse(field)
		}
		copy(payload[offset:], field)
		return payload
	}}
}

// The numbers wrap early on. Legs lose packets, alone and together, and swap some. The sender may restart.
func TestRedundantStreamsOnRandomLegs(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n, group := start(t, forked), ssm(f)
		fewCases(t, func(t *rapid.T) {
			const count = 400
			group = group.Next().Next()
			marks := drawNumbering(t)
			l := n.twoLegs(group, marks.settings+`, "maximum-skew": 2000`)
			defer l.tv.leave()
			start := ^uint64(0)>>(64-marks.bits) - uint64(rapid.IntRange(0, 100).Draw(t, "before the wrap"))
			restart := rapid.SampledFrom([]int{count, 150, 250}).Draw(t, "restart")
			jump := rapid.SampledFrom([]int{-20000, -500, 5000, 20000}).Draw(t, "jump")
			skew := rapid.IntRange(-90, 90).Draw(t, "skew")

			lostOn, order, want := drawLosses(t, -1, count), [2][]int{upTo(count), upTo(count)}, upTo(count)
			for _, number := range rapid.SliceOfN(rapid.IntRange(1, count-2), 0, 5).Draw(t, "lost on both") {
				lostOn[0][number], lostOn[1][number] = true, true
				want = slices.DeleteFunc(want, func(other int) bool { return other == number })
			}
			for _, at := range rapid.SliceOfNDistinct(rapid.IntRange(1, count/2-2), 0, 20, rapid.ID).Draw(t, "swapped") {
				if leg, a, b := at%2, 2*at, 2*at+1; !lostOn[1-leg][a] && !lostOn[1-leg][b] {
					order[leg][a], order[leg][b] = b, a
				}
			}
			l.duet(max(0, skew), max(0, -skew), func(leg, at int) []byte {
				switch number := order[leg][at]; {
				case lostOn[leg][number]:
					return nil
				case number < restart:
					return marks.payload(number, start+uint64(number), 0)
				default:
					return marks.payload(number, start+uint64(number+jump), 1)
				}
			}).burst(count)

			if d := difference(l.tv.until(want), want); d != "" || !l.sawOnlyTheFirstLeg() {
				t.Fatal(d, "from", l.tv.senders, "with", n.get("r1", streamPath(l.first.channel, "state/counters")))
			}
		})
	})
}

func TestAStreamsStateTellsWhatEachLegDid(t *testing.T) {
	t.Parallel()
	const count = 300
	l := start(t, forked).twoLegs(ssm(inet.IPv4), `"maximum-skew": 1000`)
	l.awaitState("receiving", "NEITHER")
	lostOn := [2][]int{{10, 11, 12, 50, 200}, {20, 50, 250}}
	ways := l.duet(60, 0, func(leg, number int) []byte {
		if slices.Contains(lostOn[leg], number) {
			return nil
		}
		return rtp(number, uint16(number), uint32(1+leg))
	})
	stop := ways.play(t)
	l.awaitState("receiving", "BOTH", "counters/leading-leg", "SPARE")
	ways.runs(t, count)
	if skew := l.number("r1", streamPath(l.first.channel, "state/counters/skew")); skew < 50_000 || skew > 1_000_000 {
		t.Errorf("the skew is %d µs", skew)
	}
	sent := stop()
	l.tv.getsInOrder(slices.Delete(upTo(sent), 50, 51))
	for _, payload := range l.tv.all() {
		if ssrc := binary.BigEndian.Uint32(payload[8:]); ssrc != 1 {
			t.Fatalf("a packet has the SSRC %d", ssrc)
		}
	}

	l.first.send(rtp(50, 50, 1)) // far too late, and so a sender's restart
	l.awaitState("counters/restarts", "1", "counters/lost", "1", "counters/forwarded", fmt.Sprint(sent),
		"counters/first-leg/packets", fmt.Sprint(sent-4), "counters/first-leg/lost", "5", "counters/first-leg/saved", "3",
		"counters/spare-leg/packets", fmt.Sprint(sent-3), "counters/spare-leg/lost", "3", "counters/spare-leg/saved", "4")
	out, _ := l.command("r1", coppice(t), "show", "streams", "--run-dir", l.Daemons["r1"].Dir)
	if !strings.Contains(out, "RTP_MERGE") || !strings.Contains(out, " 5/3 ") {
		t.Errorf("show streams prints\n%s", out)
	}

	l.tv.leave()
	await(t, "routes", 0, func() int { return len(l.routes("r1")) })
}

// mold returns a packet of MoldUDP64, whose number counts messages.
func mold(number int, sequence uint64, messages uint16) []byte {
	payload := plain(number)
	copy(payload, append16(binary.BigEndian.AppendUint64([]byte("SESSION001"), sequence), messages))
	return payload
}

func TestMarketFeedsCountMessagesAndNeedNotWait(t *testing.T) {
	t.Parallel()
	const count = 200
	n := start(t, forked)
	for immediate, group := range map[bool]netip.Addr{false: ssm(inet.IPv4), true: ssm(inet.IPv6)} {
		l := n.twoLegs(group, fmt.Sprintf(`"mode": "SEQUENCE_MERGE", "sequence-offset": 10, "sequence-length": 8, "count-offset": 18,
			"maximum-skew": 2000, "immediate": %v`, immediate))
		sequences := []uint64{1}
		for number := range count { // every fourth is a heartbeat
			sequences = append(sequences, sequences[number]+uint64((number+1)%4))
		}
		l.duet(0, 20, func(leg, number int) []byte {
			if number%16 == 4+8*leg {
				return nil
			}
			return mold(number, sequences[number], uint16((number+1)%4))
		}).burst(count - 1)
		if reordered := l.tv.getsOnce(upTo(count - 1)); reordered > 0 != immediate {
			t.Errorf("with immediate %v, %d packets were out of order", immediate, reordered)
		}
		if waited := l.number("r1", streamPath(l.first.channel, "state/counters/released")); immediate && waited > 0 {
			t.Errorf("%d packets waited", waited)
		}
	}
}

func TestALegMayComeInAnyForm(t *testing.T) {
	if os.Getenv(guestBinary) == "" { // on a shared emulated CPU, the daemon stalls for so long that it counts as gone
		t.Parallel()
	}
	const count, batch = 60, 10
	n := start(t, forked)
	large := func(number int) []byte { return append(rtp(0, uint16(number), 1), numbered(number, 1, 1200)...) }
	l := n.twoLegs(ssm(inet.IPv4), `"maximum-skew": 2000`)
	l.spare.mtu = 600
	for number := range count {
		switch number / batch % 3 {
		case 0:
			l.first.send(large(number))
		case 1:
			l.spare.send(large(number))
		default:
			l.first.send(large(number))
			l.spare.send(large(number))
		}
	}
	l.tv.getsInOrder(upTo(count))

	var buffer []byte
	for number := range batch {
		buffer = append(buffer, large(count+number)...)
	}
	l.first.send(large(count + 1))
	n.sendFrom("src", "a", l.first.channel, buffer, len(large(0)))
	l.tv.getsInOrder(upTo(count + batch))
}

func TestFailoverForwardsOneLegAtATime(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, forked)
		l := n.twoLegs(ssm(f), `"mode": "FAILOVER", "silence": 100`)
		ways := l.duet(0, 0, func(leg, number int) []byte { return plain(leg*secondEncoder + number) })
		ways.play(t)
		came := func(legs ...int) {
			t.Helper()
			await(t, "the legs that came", fmt.Sprint(legs), func() string { return fmt.Sprint(l.tv.encoders()) })
		}
		ways.runs(t, 300)
		came(0)
		ways.cut[0].Store(true)
		came(0, 1)
		l.awaitState("active-leg", "SPARE", "counters/failovers", "1", "receiving", "SPARE")
		n.awaitLog("r1", "a redundant stream has changed its leg")

		// The next daemon never sees the first leg's ports, and does not go back by itself.
		n.restart("r1", unix.SIGUSR2)
		l.awaitState("active-leg", "SPARE", "receiving", "SPARE")
		ways.runs(t, 100)
		ways.cut[0].Store(false)
		ways.runs(t, 300)
		came(0, 1)

		n.set("r1", streamPath(l.first.channel, "config/revert-after"), "1")
		ways.runs(t, 100)
		came(0, 1)
		came(0, 1, 0)
		spare := slices.DeleteFunc(l.tv.numbers(), func(number int) bool { return number < secondEncoder })
		if spare[len(spare)-1]-spare[0] != len(spare)-1 || !l.sawOnlyTheFirstLeg() {
			t.Errorf("the spare brought %d packets, from %d to %d; they came from %v", len(spare), spare[0], spare[len(spare)-1], l.tv.senders)
		}
	})
}

func TestAMergeOfLegsOutlivesItsDaemon(t *testing.T) {
	t.Parallel()
	l := start(t, forked).twoLegs(ssm(inet.IPv4), `"maximum-skew": 600`)
	ways := l.duet(0, 30, func(_, number int) []byte { return rtp(number, uint16(number), 1) })
	stop := ways.play(t)
	for _, signal := range []unix.Signal{unix.SIGKILL, unix.SIGUSR2} {
		ways.runs(t, 300)
		l.awaitState("counters/held-packets", "0")
		l.must(l.Daemons["r1"].Stop(signal))
		ways.cut[0].Store(true)
		ways.runs(t, 100)
		ways.cut[0].Store(false)
		l.must(l.Daemons["r1"].Start(t.Context()))
		l.awaitState("receiving", "BOTH")
	}
	if l.tv.getsOnce(upTo(stop())) == 0 || !l.sawOnlyTheFirstLeg() {
		t.Error("nothing was out of order, or it came from", l.tv.senders)
	}
}

// The viewer names no source, and the first leg is silent from the start.
func TestARouterOrAProxyJoinsBothLegsApart(t *testing.T) {
	t.Parallel()
	together(t, []string{"routers: [r1, edge]", "routers: [r1]\nproxies: {edge: [a, b]}"}, func(t *testing.T, nodes string) {
		n := start(t, nodes+"\nhosts: [src, tv]\nlinks: [[src, r1], {name: a, nodes: [r1, edge]}, {name: b, nodes: [r1, edge]}, [edge, tv]]")
		n.staticRP(inet.IPv4, n.addr("r1", "src-r1", inet.IPv4))
		n.ip("edge", "route replace %v metric 20 nexthop via %v nexthop via %v", n.subnet("src-r1", inet.IPv4), n.addr("r1", "a", inet.IPv4), n.addr("r1", "b", inet.IPv4))
		s, err := n.Sender(&lab.Stream{From: "src", Group: asm(inet.IPv4), Rate: rate, Size: 100, RTP: true, Spare: &lab.Spare{Group: ssm(inet.IPv4)}})
		n.must(err)
		defer s.Close()
		n.addStream("edge", s.Channel, s.Spare.Channel, `"mode": "RTP_MERGE"`)
		tv := n.join("tv", s, traffic.AnySource)
		var links []string
		await(t, "the legs' links", "[a b]", func() string {
			links = []string{n.get("edge", routePath(s.Channel, "state/incoming-interface")), n.get("edge", routePath(s.Spare.Channel, "state/incoming-interface"))}
			return fmt.Sprint(slices.Sorted(slices.Values(links)))
		})
		n.awaitRoute("r1", s.Spare.Channel, "src>"+links[1]+" CONNECTED")
		n.must(n.Cut(n.Link(links[0]), "r1", lab.Sending))
		s.Start(t.Context())
		tv.flows()
		n.must(n.Mend(n.Link(links[0])))
		n.awaitValue("edge", streamPath(s.Channel, "state/receiving"), "BOTH")
		n.must(n.Cut(n.Link(links[1]), "r1", lab.Sending))
		tv.flows().leavesWhole()
		if tally := tv.Tally(); tally.Reordered > 0 {
			t.Errorf("got %+v", tally)
		}
	})
}

// These are two encoders, which need FAILOVER. The stream must come back all the same.
func TestLegsWithUnrelatedNumbersDoNotLeaveAStreamDark(t *testing.T) {
	t.Parallel()
	l := start(t, forked).twoLegs(ssm(inet.IPv4), `"maximum-skew": 100`)
	ways := l.duet(0, 0, func(leg, number int) []byte {
		return rtp(leg*secondEncoder+number, uint16(number+30_000*(1-leg)), uint32(leg))
	})
	ways.play(t)
	await(t, "packets that are too late", true, func() bool { return l.number("r1", streamPath(l.first.channel, "state/counters/late")) > 100 })
	ways.cut[0].Store(true)
	await(t, "the spare's packets", true, func() bool {
		numbers := l.tv.numbers()
		return numbers[len(numbers)-1] > secondEncoder
	})
	if sent := ways.sent.Load(); sent > 20_000 {
		t.Errorf("it was back after %d packets", sent)
	}
}

func TestWhatNobodyWantedIsNotCountedAsLost(t *testing.T) {
	t.Parallel()
	n := start(t, forked)
	for _, first := range []int{0, 1000} {
		l := n.twoLegs(ssm(inet.IPv4), `"maximum-skew": 20`)
		l.duet(0, 0, func(_, number int) []byte { return rtp(number, uint16(first+number), 1) }).burst(10)
		l.tv.getsOnce(upTo(10))
		l.tv.leave()
		await(t, "routes", 0, func() int { return len(n.routes("r1")) })
		l.awaitState("receiving", "NEITHER", "counters/lost", "0", "counters/first-leg/lost", "0", "counters/restarts", "0")
	}
}
