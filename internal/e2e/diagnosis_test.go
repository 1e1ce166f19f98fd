package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/manage/why"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/payloads"
	"github.com/coppice-net/coppice/protocols/inet"
)

// plant has three ways into r3: from r2, from r4, and from r2 again. Its bridges are where links lose packets.
const plant = `
routers: [r1, r2, r3, r4]
hosts: [src, tv]
links:
  - {nodes: [src, r1], bridge: true}
  - {nodes: [r1, r2], bridge: true}
  - {nodes: [r2, r3], bridge: true}
  - {nodes: [r1, r4], cost: 2}
  - {nodes: [r4, r3], cost: 2, bridge: true}
  - {name: twin, nodes: [r2, r3], cost: 5}
  - [r3, tv]
`

// An inquest is one channel through the plant. What it changes is put back at its end.
type inquest struct {
	*network

	feed    feed
	asked   inet.Channel
	payload func(number uint64) [][]byte
	undo    []func()
}

func (x *inquest) channel() inet.Channel { return x.feed.channel }

// set changes a setting for the inquest.
func (x *inquest) set(router, path, value string) {
	old := x.get(router, path)
	x.network.set(router, path, value)
	x.undo = append(x.undo, func() {
		if old == "" {
			x.unset(router, path)
		} else {
			x.network.set(router, path, old)
		}
	})
}

func (x *inquest) setAll(path, value string) {
	for _, r := range x.Routers {
		x.set(r, path, value)
	}
}

func (x *inquest) ipUntilEnd(node, do, undo string) {
	x.ip(node, "%s", do)
	x.undo = append(x.undo, func() { x.ip(node, "%s", undo) })
}

func (x *inquest) monitor(settings string) {
	x.setAll("MCAST/monitoring/channels/channel[name=trial]", fmt.Sprintf(`{"config": {"groups": "%v" %s}}`, x.channel().Group, settings))
}

// spoil has a link's bridge drop what matches, of what a node sends.
func (x *inquest) spoil(link, from, match string) {
	testkit.Need(x.t, "nft")
	nft := func(script string) {
		x.must(x.Bridges.Do(exec.CommandContext(context.Background(), "nft", script).Run))
	}
	port := fmt.Sprintf("p%d-%d", 1+slices.Index(x.Links, x.Link(link)), 1+slices.Index(slices.Concat(x.Routers, x.Hosts), from))
	table := fmt.Sprint("spoil", len(x.undo))
	nft(fmt.Sprintf(`table bridge %s { chain spoil { type filter hook forward priority 0; iifname %q %s drop; }; }`, table, port, match))
	x.undo = append(x.undo, func() { nft("delete table bridge " + table) })
}

func (x *inquest) loseOneIn(link, from string, every int) {
	x.spoil(link, from, fmt.Sprintf("ip daddr %v numgen inc mod %d 0", x.channel().Group, every))
}

func (x *inquest) mtu(node, link string) {
	x.ipUntilEnd(node, "link set dev "+link+" mtu 1280", "link set dev "+link+" mtu 1500")
}

func (x *inquest) live(spare string) {
	x.set("r3", fmt.Sprintf("PIM/global/live-live/policies/policy[groups=%v/32]", x.channel().Group), fmt.Sprintf(`{"config": {%s}}`, spare))
}

func (x *inquest) redundant(spareInterface string) feed {
	spare := x.feed
	spare.channel.Group = netip.AddrFrom4([4]byte{232, 2, 0, x.channel().Group.As4()[3]})
	x.set("r3", strings.TrimSuffix(streamPath(x.channel(), ""), "/"), fmt.Sprintf(`{"config": {"spare-group": "%v", "spare-interface": %q}}`, spare.channel.Group, spareInterface))
	return spare
}

func (x *inquest) anySource(group string, withRP bool) {
	x.feed.channel.Group = netip.MustParseAddr(group)
	x.asked = x.channel()
	if withRP {
		x.setAll(fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]", rps(inet.IPv4), x.addr("r2", "r1-r2", inet.IPv4)), "{}")
	}
	x.view(inet.AnySource(x.channel().Group), viewersPort)
}

func (x *inquest) watch() { x.view(x.channel(), viewersPort) }

// play sends 500 packets a second on some feeds.
func (x *inquest) play(feeds ...feed) {
	ctx, stop := context.WithCancel(x.t.Context())
	var sending sync.WaitGroup
	sending.Go(func() {
		for number, tick := uint64(0), time.Tick(2*time.Millisecond); ctx.Err() == nil; <-tick {
			for _, payload := range x.payload(number) {
				for _, f := range feeds {
					f.send(payload)
				}
			}
			number++
		}
	})
	x.undo = append(x.undo, func() {
		stop()
		sending.Wait()
	})
}

func (x *inquest) run() {
	x.watch()
	x.play(x.feed)
}

func largeRTP(number uint64) []byte {
	return payloads.RTP(7, uint16(number), uint32(180*number), numbered(int(number), 1, 1300))
}

// diagnose returns what why and trace find, and whether each --strict agrees with its findings.
func (x *inquest) diagnose() (found []string) {
	source := strings.Replace(x.asked.Source.String(), "0.0.0.0", "*", 1)
	common := []string{source, x.asked.Group.String(), "--interval", "500ms", "--strict"}
	var results [4][]string
	var asking sync.WaitGroup
	ask := func(result any, args ...string) (passed bool) {
		out, err := exec.CommandContext(x.t.Context(), coppice(x.t), args...).Output()
		_ = json.Unmarshal(out, result) // a daemon that is down gives nothing
		return err == nil
	}
	for n, router := range x.Routers[:3] {
		asking.Go(func() {
			var e why.Explanation
			passed := ask(&e, slices.Concat([]string{"show", "why"}, common, []string{"--json", "--address", x.Daemons[router].Socket()})...)
			for _, c := range e.Causes {
				results[n] = append(results[n], fmt.Sprintf("%s:%s", router, c.Kind))
			}
			if passed != (e.Forwarded && len(e.Causes) == 0) || e.Summary != "" && !e.Forwarded && len(e.Causes) == 0 {
				results[n] = append(results[n], router+":inconsistent")
			}
		})
	}
	args := slices.Concat([]string{"trace"}, common, []string{"--format", "json"})
	for _, r := range x.Routers {
		args = append(args, "--routers", r+"="+x.Daemons[r].Socket())
	}
	var tree struct {
		Findings []struct{ Kind, Upstream, Downstream string }
	}
	passed := ask(&tree, args...)
	for _, f := range tree.Findings {
		results[3] = append(results[3], fmt.Sprintf("%s@%s", f.Kind, strings.TrimPrefix(f.Upstream+">"+f.Downstream, ">")))
	}
	if passed != (len(tree.Findings) == 0) {
		results[3] = append(results[3], "inconsistent")
	}
	asking.Wait()
	return slices.Concat(results[:]...)
}

// nobodyAbove is what r1 and r2 say of a channel that r3 has not joined.
const nobodyAbove = "r1:not-requested r2:not-requested "

// Each case has the causes that why gives at r1 to r3, as ROUTER:CAUSE, and then trace's, as KIND@PLACE.
var diagnoses = []struct {
	name, want string
	family     inet.Family
	inject     func(x *inquest)
}{
	{name: "healthy", inject: (*inquest).run},
	{name: "healthy in IPv6, and monitored", family: inet.IPv6, inject: func(x *inquest) {
		x.monitor("")
		x.run()
	}},
	{name: "healthy from any source", inject: func(x *inquest) {
		x.anySource("239.1.1.1", true)
		x.play(x.feed)
	}},
	{name: "healthy, though fragmented", inject: func(x *inquest) {
		x.mtu("r2", "r3")
		x.feed.mtu = 1500
		x.monitor("")
		x.run()
	}},
	{name: "healthy on two paths", inject: func(x *inquest) {
		x.live(`"spare-interface": "r4"`)
		x.monitor("")
		x.run()
	}},
	{name: "healthy on two legs", inject: func(x *inquest) {
		x.play(x.feed, x.redundant("r4"))
		x.watch()
	}},

	{name: "the source is off", want: "r1:silent r2:silent r3:silent silent@r1", inject: (*inquest).watch},
	{name: "a TTL of 1", want: "r1:ttl-expired r2:silent r3:silent ttl-expired@r1", inject: func(x *inquest) {
		x.feed.ttl = 1
		x.run()
	}},
	{name: "a TTL of 3", want: "r3:ttl-expired ttl-expired@r3", inject: func(x *inquest) {
		x.feed.ttl = 3
		x.run()
	}},
	{name: "a hop limit of 2", family: inet.IPv6, want: "r2:ttl-expired r3:silent ttl-expired@r2", inject: func(x *inquest) {
		x.feed.ttl = 2
		x.run()
	}},
	{name: "too big, with DF", want: "r2:too-big r3:silent too-big@r2", inject: func(x *inquest) {
		x.mtu("r2", "r3")
		x.run()
	}},
	{name: "too big in IPv6", family: inet.IPv6, want: "r3:too-big too-big@r3", inject: func(x *inquest) {
		x.mtu("r3", "tv")
		x.run()
	}},
	{name: "a full queue", want: "r2:send-failed r3:loss send-failed@r2", inject: func(x *inquest) {
		x.tcOn("r2", "qdisc add dev r3 root tbf rate 2mbit burst 4k limit 4k")
		x.undo = append(x.undo, func() { x.tcOn("r2", "qdisc del dev r3 root") })
		x.monitor("")
		x.run()
	}},
	{name: "over its reservation", want: "r3:policed policed@r3", inject: func(x *inquest) {
		x.set("r3", qosPath+"config/enabled", "true")
		x.set("r3", fmt.Sprintf("%spolicies/policy[groups=%v/32]", qosPath, x.channel().Group), `{"config": {"maximum-bandwidth": 2000}}`)
		x.run()
	}},
	{name: "its reservation is refused", want: nobodyAbove + "r3:refused refused@r3", inject: func(x *inquest) {
		x.set("r3", qosPath+"config/enabled", "true")
		x.set("r3", fmt.Sprintf("%spolicies/policy[groups=%v/32]", qosPath, x.channel().Group), `{"config": {"packet-size": 9000, "continue-on-failure": false}}`)
		x.run()
	}},

	{name: "a link loses a fifth", want: "loss@r1>r2", inject: func(x *inquest) {
		x.loseOneIn("r1-r2", "r1", 5)
		x.run()
	}},
	{name: "a link loses a fifth of a monitored stream", want: "r2:loss r3:loss loss@r1>r2", inject: func(x *inquest) {
		x.loseOneIn("r1-r2", "r1", 5)
		x.monitor(`, "expected-rate": 5400, "rate-tolerance": 90`)
		x.run()
	}},
	{name: "a link loses a hundredth", want: "r3:loss loss@r2>r3", inject: func(x *inquest) {
		x.loseOneIn("r2-r3", "r2", 100)
		x.monitor("")
		x.run()
	}},
	{name: "two links lose", want: "loss@r1>r2 loss@r2>r3", inject: func(x *inquest) {
		x.loseOneIn("r1-r2", "r1", 4)
		x.loseOneIn("r2-r3", "r2", 3)
		x.run()
	}},
	{name: "the source's link loses", want: "r1:loss r2:loss r3:loss loss@r1", inject: func(x *inquest) {
		x.loseOneIn("src-r1", "src", 5)
		x.monitor("")
		x.run()
	}},
	{name: "a link swallows the stream", want: "r3:silent packets-stop@r2>r3", inject: func(x *inquest) {
		x.loseOneIn("r2-r3", "r2", 1)
		x.run()
	}},
	{name: "a link swallows the Join", want: nobodyAbove + "r3:silent not-forwarded@r2>r3", inject: func(x *inquest) {
		x.spoil("r2-r3", "r3", "ip protocol pim @th,0,8 0x23")
		x.run()
	}},
	{name: "another program takes the packets", want: "r2:daemon-fault r3:silent daemon-fault@r2", inject: func(x *inquest) {
		other := x.endChain("r2", "r1")
		x.undo = append(x.undo, func() {
			x.must(other.Close())
			x.awaitDataplaneFaults("r2", "")
		})
		x.run()
	}},

	{name: "no route to the source", want: nobodyAbove + "r3:no-route no-path@r3", inject: func(x *inquest) {
		x.ipUntilEnd("r3", fmt.Sprint("route add unreachable ", x.channel().Source), fmt.Sprint("route del unreachable ", x.channel().Source))
		x.run()
	}},
	{name: "its next hop has no PIM", want: nobodyAbove + "r3:no-neighbor no-path@r3", inject: func(x *inquest) {
		x.feed.channel.Source = netip.MustParseAddr("192.0.2.1")
		x.asked = x.channel()
		x.ipUntilEnd("r3", fmt.Sprint("route add 192.0.2.1 via ", x.stranger("r2", inet.IPv4), " dev r2 onlink"), "route del 192.0.2.1")
		x.watch()
	}},
	{name: "its interface has no PIM", want: nobodyAbove + "r3:no-interface no-path@r3", inject: func(x *inquest) {
		x.feed.channel.Source = netip.MustParseAddr("192.0.2.2")
		x.asked = x.channel()
		x.ipUntilEnd("r3", "link add plain up type bridge", "link del plain")
		x.ip("r3", "route add 192.0.2.2 dev plain")
		x.watch()
	}},
	{name: "no RP", want: nobodyAbove + "r3:no-rp no-path@r3", inject: func(x *inquest) {
		x.anySource("239.1.1.2", false)
		x.play(x.feed)
	}},
	{name: "it comes in the wrong way", want: "r1:silent r2:silent r3:wrong-interface wrong-interface@r3 silent@r1", inject: func(x *inquest) {
		stray := x.feed
		stray.fd = x.rawSocket("r4", "r3", 0)
		x.t.Cleanup(func() { _ = syscall.Close(stray.fd) })
		x.watch()
		x.play(stray)
	}},

	{name: "nobody has asked", want: nobodyAbove + "r3:not-requested", inject: func(x *inquest) { x.play(x.feed) }},
	{name: "the viewer names another source", want: nobodyAbove + "r3:excluded", inject: func(x *inquest) {
		x.asked.Source = x.asked.Source.Next()
		x.run()
	}},
	{name: "a filter refuses the viewer", want: nobodyAbove + "r3:filtered", inject: func(x *inquest) {
		x.set("r3", on("IGMP", "tv", "config/filter-prefixes"), "232.200.0.0/16")
		x.run()
	}},
	{name: "a limit refuses the viewer", want: nobodyAbove + "r3:at-limit", inject: func(x *inquest) {
		x.awaitValue("r3", on("IGMP", "tv", "state/group-count"), "0")
		x.set("r3", on("IGMP", "tv", "config/maximum-groups"), "1")
		x.view(inet.Channel{Source: x.channel().Source, Group: netip.MustParseAddr("232.200.0.1")}, viewersPort)
		x.awaitValue("r3", on("IGMP", "tv", "state/group-count"), "1")
		x.run()
	}},
	{name: "the viewer names no source", want: nobodyAbove + "r3:needs-source", inject: func(x *inquest) {
		x.asked = inet.AnySource(x.channel().Group)
		x.view(x.asked, viewersPort)
	}},

	{name: "the spare path is dead", want: "r3:unprotected unprotected@r3 packets-stop@r4>r3", inject: func(x *inquest) {
		x.live(`"spare-interface": "r4"`)
		x.loseOneIn("r4-r3", "r4", 1)
		x.run()
	}},
	{name: "the first path is dead", want: "r3:unprotected unprotected@r3 packets-stop@r2>r3", inject: func(x *inquest) {
		x.live(`"spare-interface": "r4"`)
		x.loseOneIn("r2-r3", "r2", 1)
		x.run()
	}},
	{name: "the spare path loses", want: "loss@r4>r3", inject: func(x *inquest) {
		x.live(`"spare-interface": "r4"`)
		x.loseOneIn("r4-r3", "r4", 3)
		x.monitor("")
		x.run()
	}},
	{name: "there is no spare path", want: "r3:unprotected unprotected@r3", inject: func(x *inquest) {
		x.live("")
		x.run()
	}},
	{name: "both paths cross one link", want: "shared-link@r1>r2", inject: func(x *inquest) {
		x.live(`"spare-interface": "twin"`)
		x.run()
	}},
	{name: "the spare leg is off", want: "r3:unprotected unprotected@r3 silent@r1", inject: func(x *inquest) {
		x.redundant("r4")
		x.run()
	}},
	{name: "both legs cross one link", want: "shared-link@r1>r2", inject: func(x *inquest) {
		x.play(x.feed, x.redundant("twin"))
		x.watch()
	}},

	{name: "the source repeats itself", want: "r1:repeats r2:repeats r3:repeats repeats@r1", inject: func(x *inquest) {
		x.payload = func(n uint64) [][]byte { return [][]byte{largeRTP(n), largeRTP(n)} }
		x.monitor("")
		x.run()
	}},
	{name: "its transport stream has holes", want: "r1:loss r2:loss r3:loss loss@r1", inject: func(x *inquest) {
		x.payload = func(n uint64) [][]byte { return [][]byte{payloads.TS(n + n/10)} }
		x.monitor("")
		x.run()
	}},
	{name: "it is out of sync", want: "r1:garbled r2:garbled r3:garbled garbled@r1", inject: func(x *inquest) {
		x.payload = func(n uint64) [][]byte { return [][]byte{append(payloads.TS(n)[:6*188], make([]byte, 188)...)} }
		x.monitor("")
		x.run()
	}},
	{name: "it has a tenth of its rate", want: "r1:wrong-rate r2:wrong-rate r3:wrong-rate wrong-rate@r1", inject: func(x *inquest) {
		x.monitor(`, "expected-rate": 54000`)
		x.run()
	}},
	{name: "a daemon is down, and its dataplane goes on", want: "unreachable@r2", inject: func(x *inquest) {
		x.run()
		x.awaitRoute("r1", x.channel(), "src>r2 CONNECTED")
		x.must(x.Daemons["r2"].Stop(syscall.SIGUSR2))
		x.undo = append(x.undo, func() { x.must(x.Daemons["r2"].Start(context.Background())) })
	}},
}

// The cases take turns in two plants. Each must come to its causes, and must then give no other.
func TestEachFaultGetsItsTrueCause(t *testing.T) {
	t.Parallel()
	together(t, []int{0, 1}, func(t *testing.T, half int) {
		whole := startPlain(t, plant)
		for number, c := range diagnoses {
			if number%2 != half {
				continue
			}
			t.Run(c.name, func(t *testing.T) {
				n := *whole
				n.t = t
				channel := inet.Channel{Source: n.addr("src", "src-r1", c.family), Group: consecutive(ssm(c.family), number+1)[number]}
				x := &inquest{network: &n, feed: n.feedOn("r1", channel), asked: channel, payload: func(n uint64) [][]byte { return [][]byte{largeRTP(n)} }}
				defer func() {
					for _, undo := range slices.Backward(x.undo) {
						undo()
					}
				}()
				c.inject(x)
				await(t, "the diagnosis", c.want, func() string { return strings.Join(x.diagnose(), " ") })
				for _, found := range x.diagnose() {
					if !slices.Contains(strings.Fields(c.want), found) {
						t.Errorf("a second look finds %s", found)
					}
				}
			})
		}
	})
}
