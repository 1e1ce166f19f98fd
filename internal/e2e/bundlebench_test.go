package e2e

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// BenchmarkFailover takes down the far end of the link that carries a stream. The
// gap is the packets lost, at ten to the millisecond.
func BenchmarkFailover(b *testing.B) {
	for _, c := range []struct {
		name string
		shape
		link int
	}{{"one system", oneSystem, 0}, {"portal, the gateway's link", pair, 0}, {"portal, the other's link", pair, 1}} {
		b.Run(c.name, func(b *testing.B) {
			n := start(b, c.switched())
			members := n.Link("lag0").Members
			for node := range strings.SplitSeq(c.systems, ", ") {
				settings := []string{lagPath + "link-lists/link-list[first=0]/config", fmt.Sprintf(`{"last": 4095, "links": [%d, %d]}`, 1+c.link, 2-c.link)}
				for i, m := range members {
					if m.Nodes[0] == node {
						settings = append(settings, fmt.Sprintf("/interfaces/interface[name=%s]/ethernet/config/port-number", m.Interface(node)), fmt.Sprint(1+i))
					}
				}
				n.set(node, settings...)
			}
			s := n.sender("net", ssm(inet.IPv4), 100)
			s.Rate = 10_000
			s.Start(b.Context())
			for range 20 {
				n.awaitBundle()
				viewer := n.join("server", s, traffic.Named).flows()
				n.ip("server", "link set dev %s down", members[c.link].Interface("server"))
				sample("A member fails", "ms of gap", c.name, bench.Ours, 1000*float64(viewer.flows().Leave(patience).Lost)/float64(s.Rate))
				n.ip("server", "link set dev %s up", members[c.link].Interface("server"))
			}
		})
	}
}

// BenchmarkActiveBackup takes down the active member's port on its switch, and later lets that member take over
// again. A switch that floods shows the change of member alone. One that snoops must also get the reports.
func BenchmarkActiveBackup(b *testing.B) {
	for _, c := range []struct {
		name, role, viewer string
		floods             bool
		others             int // channels that are reported first, and as many addresses
	}{
		{"a switch that floods", "routers: [r1]", "r1", true, 0},
		{"snooping, the kernel's listener", "routers: [r1]", "r1", false, 0},
		{"snooping, the proxy", "proxies: {r1: [lag0]}", "tv", false, 0},
		{"the proxy, with 1,000 channels and addresses", "proxies: {r1: [lag0]}", "tv", false, 1000},
	} {
		b.Run(c.name, func(b *testing.B) {
			n := start(b, c.role+twoSwitches)
			if c.viewer == "r1" {
				n.unset("r1", "/network-instances")
			}
			n.onTwoSwitches().set("r1", backupPath+"config/revert-delay", "2") // the switch may take a second to forward
			n.inject("tv", "lan", reports(n.stranger("tv", inet.IPv4), n.addr("src", "lag0", inet.IPv4), wire.Allow, consecutive(ssm(inet.IPv4), c.others))...)
			for _, addr := range consecutive(netip.MustParseAddr("198.18.0.1"), c.others) {
				n.must(n.Nodes["r1"].Netlink.AddrAdd(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lag0"}}, &netlink.Addr{IPNet: rtnl.IPNet(netip.PrefixFrom(addr, 32))}))
			}
			s := n.sender("src", nthGroup(inet.IPv4, c.others), 100)
			s.Rate = 10_000
			s.Start(b.Context())
			move := func(work, state, active string) {
				viewer := n.join(c.viewer, s, traffic.Named).flows()
				n.setSwitchPort("e0", state)
				n.awaitActive(active)
				tally := viewer.flows().flows().Leave(patience)
				sample(work, "ms of gap", c.name, bench.Ours, 1000*float64(tally.Lost)/float64(s.Rate))
				if tally.Duplicated > 0 {
					b.Errorf("%s: got %+v", work, tally)
				}
			}
			for range 20 {
				// Each switch must have forgotten the stream, as it would between real failures.
				n.onSwitches("ip", "link", "set", "e1", "nomaster")
				n.onSwitches("ip", "link", "set", "e1", "master", "sw1")
				if c.floods {
					n.onSwitches("ip", "link", "set", "e0", "type", "bridge_slave", "mcast_router", "2")
					n.onSwitches("ip", "link", "set", "e1", "type", "bridge_slave", "mcast_router", "2")
				}
				move("The active member fails", "down", "e1")
				move("The preferred member takes over", "up", "e0")
			}
		})
	}
}

// BenchmarkThroughput has Coppice and the kernel's bonding take turns in one guest,
// each at both ends of two links.
func BenchmarkThroughput(b *testing.B) {
	if inHost(b) {
		return
	}
	const topology = "routers: [net]\nhosts: [server]\nlinks: [{name: lag0, nodes: [net, server], members: [{name: e0, nodes: [net, server]}, {name: e1, nodes: [net, server]}]}]"
	ours, theirs := start(b, topology), startWith(b, topology, lab.Options{Foreign: []string{"net", "server"}})
	for _, node := range []string{"net", "server"} {
		linuxBond(theirs, node, []string{"e0", "e1"})
		theirs.must(theirs.Plug(node))
	}
	ours.unset("net", "/network-instances")
	for _, node := range []string{"net", "server"} {
		await(b, "both ends of both links distributing", 4, func() int {
			text, _ := theirs.command(node, "cat", "/proc/net/bonding/lag0")
			return strings.Count(text, "port state: 63")
		})
	}
	compare := func(unit, name string, turns int, rate func(*network) float64) {
		const work = "An aggregate, in the guest"
		for range turns {
			sample(work, unit, name, bench.Ours, rate(ours))
			sample(work, unit, name, "bonding", rate(theirs))
		}
	}
	compare("MB/s", "16 TCP flows, on links of 100 Mbit/s", 5, (*network).shapedRate)
	// The emulated CPU's speed swings threefold within seconds, which only many short turns even out.
	compare("MB/s", "one TCP flow", 61, (*network).tcpRate)
	compare("packets/s", "UDP, 64 octets", 101, (*network).udpRate)
}

func (n *network) tcpRate() float64 {
	const size = 16 << 20
	conn, far := n.connect(n.addr("server", "lag0", inet.IPv4))
	defer far.Close()
	begun := time.Now()
	go func() {
		defer conn.Close()
		for chunk, left := make([]byte, 1<<18), size; left > 0; left -= len(chunk) {
			_, _ = conn.Write(chunk)
		}
	}()
	for buffer, left := make([]byte, 1<<18), size; left > 0; left -= len(buffer) {
		_, err := io.ReadFull(far, buffer)
		n.must(err)
	}
	return size / 1e6 / time.Since(begun).Seconds()
}

// shapedRate is bound by the links, where the others are bound by the processor.
func (n *network) shapedRate() float64 {
	const flows, warmUp, period = 16, time.Second, 2 * time.Second
	for _, link := range []string{"e0", "e1"} {
		_, err := n.command("net", "tc", strings.Fields("qdisc add dev "+link+" root tbf rate 100mbit burst 128k latency 100ms")...)
		n.must(err)
		defer n.command("net", "tc", "qdisc", "del", "dev", link, "root") //nolint:errcheck // the next add would fail
	}
	var received atomic.Int64
	for range flows {
		conn, far := n.connect(n.addr("server", "lag0", inet.IPv4))
		defer conn.Close()
		defer far.Close()
		go func() {
			for chunk, err := make([]byte, 1<<16), error(nil); err == nil; {
				_, err = conn.Write(chunk)
			}
		}()
		go func() {
			buffer := make([]byte, 1<<16)
			for count, err := far.Read(buffer); err == nil; count, err = far.Read(buffer) {
				received.Add(int64(count))
			}
		}()
	}
	time.Sleep(warmUp)
	before, begun := received.Load(), time.Now()
	time.Sleep(period)
	return float64(received.Load()-before) / 1e6 / time.Since(begun).Seconds()
}

func (n *network) udpRate() float64 {
	const bursts, burst = 10, 50
	to := netip.AddrPortFrom(n.addr("server", "lag0", inet.IPv4), traffic.Port)
	from, far := n.udpSocket("net", netip.AddrPort{}), n.udpSocket("server", to)
	defer from.Close()
	defer far.Close()
	n.must(far.SetReadDeadline(time.Now().Add(patience)))
	begun, payload := time.Now(), make([]byte, 18) // in a frame of 64 octets
	for range bursts {
		for range burst {
			_, _ = from.WriteToUDPAddrPort(payload, to)
		}
		for range burst {
			if _, err := far.Read(payload); err != nil { // must would cost a tenth of the time
				n.t.Fatal(err)
			}
		}
	}
	return bursts * burst / time.Since(begun).Seconds()
}

func (n *network) udpSocket(node string, at netip.AddrPort) (conn *net.UDPConn) {
	n.t.Helper()
	n.must(n.Nodes[node].Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(at))
		return err
	}))
	return conn
}
