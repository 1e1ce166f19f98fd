package e2e

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/mtrace"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

const mtraceConfig = "MCAST/mtrace/config/"

// mtrace runs the command, and returns what it prints and its exit code.
func (n *network) mtrace(node, format string, args ...any) (out string, code int) {
	n.t.Helper()
	out, err := n.command(node, coppice(n.t), strings.Fields("mtrace "+fmt.Sprintf(format, args...))...)
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		return out, exit.ExitCode()
	}
	n.must(err)
	return out, 0
}

// traced repeats a trace until it reads "EXIT OUTCOME CODE,CODE", since a busy machine may miss a timeout.
func (n *network) traced(want, node, format string, args ...any) (result mtrace.Result) {
	n.t.Helper()
	await(n.t, "mtrace "+fmt.Sprintf(format, args...), want, func() string {
		out, code := n.mtrace(node, "--json --timeout 250ms --interval 0 "+format, args...)
		result = mtrace.Result{}
		if err := json.NewDecoder(strings.NewReader(out[max(0, strings.Index(out, "{")):])).Decode(&result); err != nil {
			return out
		}
		var codes []string
		for _, hop := range result.Hops {
			codes = append(codes, hop.Code)
		}
		return fmt.Sprint(code, " ", result.Outcome, " ", strings.Join(codes, ","))
	})
	return result
}

func (n *network) mtraceSays(wantCode int, want, node, format string, args ...any) {
	n.t.Helper()
	out, code := n.mtrace(node, format, args...)
	if code != wantCode || !regexp.MustCompile(want).MatchString(out) {
		n.t.Errorf("mtrace %s exits %d:\n%s", fmt.Sprintf(format, args...), code, out)
	}
}

func isMtrace(d inet.Datagram) bool {
	return d.Protocol == inet.UDP && len(d.Payload) >= 8 && binary.BigEndian.Uint16(d.Payload) == wire.Port
}

func TestMtraceFollowsAStreamAcrossRouters(t *testing.T) {
	t.Parallel()
	n := start(t, `
routers: [r1, r2, r3]
hosts: [src, tv, noc]
links:
  - {name: studio, nodes: [src, r1]}
  - {name: office, nodes: [noc, r1]}
  - {name: core, nodes: [r1, r2]}
  - {name: edge, nodes: [r2, r3], loss: 30}
  - {name: lan, nodes: [r3, tv]}
`)
	n.mtraceSays(1, "UDP port 33435 is closed", "tv", "10.0.1.4 --router %v", n.addr("r3", "lan", inet.IPv4))
	n.mtraceSays(2, "not a source's address", "tv", "232.1.1.1")
	n.mtraceSays(2, "not a router's IPv4 address", "tv", "10.0.1.4 --router fe80::1")
	n.mtraceSays(1, `no interface "none"`, "tv", "10.0.1.4 -i none")
	n.mtraceSays(1, `no VRF device "lan"`, "tv", "10.0.1.4 --vrf lan")
	for _, router := range n.Routers {
		n.set(router, mtraceConfig+"enabled", "true")
	}
	core := n.tap("r1", "core")
	const whole = "0 reached-source NO_ERROR,NO_ERROR,NO_ERROR"
	var streams [inet.Families]*traffic.Sender
	for f := range inet.Families {
		streams[f] = n.stream("src", ssm(f))
	}
	eachFamily := func(test func(n *network, f inet.Family, channel string)) {
		together(t, []inet.Family{inet.IPv4, inet.IPv6}, func(t *testing.T, f inet.Family) {
			test(&network{Lab: n.Lab, t: t}, f, fmt.Sprint(streams[f].Source, " ", streams[f].Group))
		})
	}
	eachFamily(func(n *network, _ inet.Family, channel string) {
		n.traced("0 reached-source NOT_FORWARDING,NOT_FORWARDING,NOT_FORWARDING", "tv", "%s", channel)
	})
	for _, s := range streams {
		n.join("tv", s, traffic.Named).flows()
	}

	eachFamily(func(n *network, f inet.Family, channel string) {
		var r mtrace.Result
		await(n.t, "the figures", "", func() string { // a busy machine may stall a link for a whole interval
			counter := routePath(streams[f].Channel, "state/counters/packets")
			before := n.number("r1", counter)
			r = n.traced("1"+whole[1:], "tv", "%s --interval 500ms --strict", channel)
			return wrongFigures(r, before, n.number("r1", counter))
		})
		for at, want := range []netip.Addr{n.addr("r3", "lan", f), n.addr("r2", "edge", f), n.addr("r1", "core", f)} {
			if r.Hops[at].Router != want {
				n.t.Errorf("%v is not %v", r.Hops[at], want)
			}
		}
		n.mtraceSays(0, `(?s)^HOP +ROUTER .*\n3 .* PIM-SM +source +\d+ .*Reached the source at hop 3 .* TTL of 4`, "tv", "%s --interval 0", channel)
		n.traced(whole, "r3", "%s", channel)
		n.traced(whole, "r3", "%s -i lan", channel)
		n.traced(whole, "r3", "%s --router %v", channel, n.addr("r3", "lan", f))
		n.traced("1 hop-limit NO_ERROR", "tv", "%s --max-hops 1", channel)
		n.traced("1 stopped NO_ROUTE", "tv", "* %v -i lan", asm(f))
		n.traced("1 silent ", "noc", "%s --router %v --max-hops 1", channel, n.addr("r3", "lan", f))
	})
	n.awaitValue("r3", "MCAST/mtrace/state/drops/forged", "0")
	n.awaitLog("r3", "the client is not allowed")
	n.checkMtraceHeaders(t, core)

	n.set("r3", mtraceConfig+"clients", fmt.Sprintf(`["%v", "%v"]`, n.subnet("office", inet.IPv4), n.subnet("office", inet.IPv6)))
	n.restart("r2", syscall.SIGUSR2)
	distant := func(want string) (summaries [inet.Families]string) {
		eachFamily(func(n *network, f inet.Family, channel string) {
			summaries[f] = n.traced(want, "noc", "%s --router %v", channel, n.addr("r3", "lan", f)).Summary
		})
		return summaries
	}
	distant(whole)
	n.set("r1", mtraceConfig+"prohibited-interfaces", `["core"]`)
	distant("1 stopped NO_ERROR,NO_ERROR,ADMIN_PROHIB")
	n.set("r1", mtraceConfig+"enabled", "false")
	if summary := distant("1 silent NO_ERROR,NO_ERROR")[inet.IPv4]; !strings.Contains(summary, n.addr("r1", "core", inet.IPv4).String()) {
		t.Error(summary)
	}
	out, err := n.command("r3", coppice(t), "show", "mtrace", "--run-dir", n.Daemons["r3"].Dir)
	if err != nil || !regexp.MustCompile(`\nenabled +[1-9]\d+ +0 +[1-9]\d* +[1-9]\d* +0 +client=[1-9]`).MatchString(out) {
		t.Errorf("show mtrace: %v\n%s", err, out)
	}
}

// wrongFigures checks a trace whose last link loses 30%. The first router's own count was read before and after it.
func wrongFigures(r mtrace.Result, before, after int) string {
	last, first := r.Hops[0], r.Hops[2]
	text, _ := json.Marshal(r) //nolint:errchkjson // it was read from JSON
	switch {
	case first.Rate == nil || last.LossPercent == nil || first.InputRate == nil || first.OutputRate == nil:
		return fmt.Sprintf("figures are missing: %s", text)
	case int(*first.Packets) < before || int(*first.Packets) > after:
		return fmt.Sprintf("the count is not from %d to %d: %s", before, after, text)
	case *last.LossPercent < 20 || *last.LossPercent > 40 || *first.Rate < 0.8*float64(rate) || *first.Rate > 1.2*float64(rate):
		return fmt.Sprintf("the loss is wrong: %s", text)
	case *first.InputPackets <= *first.Packets || *first.OutputRate < *first.Rate:
		return fmt.Sprintf("the interfaces count less than one of their streams: %s", text)
	default:
		return ""
	}
}

// checkMtraceHeaders checks what RFC 8487 §3 and §4.2.1 ask of IP. Wireshark has no dissector for the messages themselves.
func (n *network) checkMtraceHeaders(t *testing.T, link *tap) {
	t.Helper()
	requests := link.matching(func(d inet.Datagram) bool { return isMtrace(d) && wire.Type(d.Payload[8]) == wire.Request })
	var seen []string
	for _, f := range testkit.Tshark(t, capture(t, requests), "ip.ttl", "ip.flags.df", "ipv6.hlim", "udp.dstport", "udp.length") {
		seen = append(seen, strings.Join([]string{f["ip.ttl"], f["ip.flags.df"], f["ipv6.hlim"], f["udp.dstport"], f["udp.length"]}, ","))
	}
	slices.Sort(seen)
	seen = slices.Compact(seen)
	if !slices.Equal(seen, []string{",,255,33435,224", "255,1,,33435,132"}) { // a header and two blocks
		t.Errorf("tshark sees %q", seen)
	}
}

func TestMtraceCrossesAProxyAndANarrowLink(t *testing.T) {
	t.Parallel()
	n := start(t, `
routers: [r1, r2]
proxies: {home: [wan]}
hosts: [src, tv]
links:
  - {name: studio, nodes: [src, r1]}
  - {name: core, nodes: [r1, r2]}
  - {name: wan, nodes: [r2, home]}
  - {name: lan, nodes: [home, tv]}
`)
	for _, router := range n.Routers {
		n.set(router, mtraceConfig+"enabled", "true")
	}
	n.set("r2", mtraceConfig+"peers", fmt.Sprintf(`["%v", "fe80::/10"]`, n.addr("home", "wan", inet.IPv4)))
	var channels []string
	for f := range inet.Families {
		s := n.stream("src", ssm(f))
		n.join("tv", s, traffic.Named).flows()
		channels = append(channels, fmt.Sprint(s.Source, " ", s.Group))
		r := n.traced("0 reached-source NO_ERROR,NO_ERROR,NO_ERROR", "tv", "%s", channels[f])
		if r.Hops[0].Protocol != "proxy" || r.Hops[0].Packets == nil || *r.Hops[0].Packets == 0 {
			t.Errorf("the proxy says %+v", r.Hops[0])
		}
	}

	// The routers upstream lose their way to the LAN, as behind a NAT.
	n.unset("r2", mtraceConfig+"peers")
	n.set("home", mtraceConfig+"gateway", "true")
	for f := range inet.Families {
		n.ip("r1", "route del %v", n.subnet("lan", f))
		n.ip("r2", "route del %v", n.subnet("lan", f))
		n.traced("0 reached-source REACHED_GW,NO_ERROR,NO_ERROR", "tv", "%s", channels[f])
	}

	for _, router := range []string{"r1", "r2"} { // room for one block
		n.ip(router, "link set core mtu 120")
	}
	n.traced("0 reached-source REACHED_GW,NO_SPACE,NO_ERROR", "tv", "%s", channels[inet.IPv4])
}

func TestMtraceIsNoAmplifier(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	var squatter net.PacketConn
	n.must(n.Nodes["r2"].Do(func() (err error) {
		squatter, err = new(net.ListenConfig).ListenPacket(t.Context(), "udp4", ":33435")
		return err
	}))
	n.set("r2", mtraceConfig+"enabled", "true", mtraceConfig+"rate-limit", "10")
	await(t, "the fault", true, func() bool { return strings.Contains(n.get("r2", "/dataplane/faults"), "33435") })
	n.must(squatter.Close())
	n.awaitValue("r2", "/dataplane/faults", "")

	link := n.linkOf("tv")
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	host, victim, router := n.addr("tv", "r2-tv", inet.IPv4), s.Source, n.addr("r2", "r2-tv", inet.IPv4)
	message := func(kind wire.Type, from, client netip.Addr, id uint16) inet.Datagram {
		m := wire.Message{Type: kind, Header: wire.Header{Hops: 1, Source: s.Source, Group: s.Group, Client: netip.AddrPortFrom(client, 9), QueryID: id}}
		if kind == wire.Request {
			m.Hops, m.Blocks = 2, make([]wire.Block, 1)
		}
		payload := wire.Encode(m)
		udp := append(append16(nil, 9, wire.Port, uint16(8+len(payload)), 0), payload...)
		return inet.Datagram{Src: from, Dst: router, Protocol: inet.UDP, TTL: 255, Payload: udp}.SealUDP()
	}
	count := func(leaf string) int { return n.number("r2", "MCAST/mtrace/state/"+leaf) }
	n.inject("tv", link, message(wire.Query, host, victim, 1), message(wire.Request, host, victim, 2), message(wire.Query, host, ssm(inet.IPv4), 3))
	await(t, "the drops", [4]int{1, 1, 1, 0}, func() [4]int {
		return [4]int{count("drops/forged"), count("drops/peer"), count("drops/bad-address"), count("counters/replies-sent")}
	})
	n.awaitValue("r2", "MCAST/mtrace/state/last-refused", host.String())

	var burst []inet.Datagram
	for id := range uint16(100) {
		burst = append(burst, message(wire.Query, host, host, id))
	}
	n.inject("tv", link, burst...)
	await(t, "the burst", len(burst), func() int {
		return count("counters/replies-sent") + count("drops/rate") + n.number("r2", "/dataplane/state/counters/control-flooded")
	})
	if replies := count("counters/replies-sent"); replies < 5 || replies > len(burst)/2 {
		t.Errorf("it sent %d Replies", replies)
	}
	tv.leavesWhole()
}

// busyMtrace has r1 refuse a client.
func (n *network) busyMtrace() {
	n.t.Helper()
	n.mtrace("pc", "10.0.1.4 --router %v --max-hops 1 --timeout 10ms", n.addr("r1", "lan", inet.IPv4))
}

// runMtraceExample runs one of the manual's at the receiver.
func (n *network) runMtraceExample(args []string) {
	n.t.Helper()
	n.set("r1", mtraceConfig+"enabled", "true", on("PIM", "eth0", "config/enabled"), "true", on("IGMP", "eth1", "config/enabled"), "true")
	n.mtraceSays(0, "Reached the source", "tv", "%s", strings.Join(args, " "))
}
