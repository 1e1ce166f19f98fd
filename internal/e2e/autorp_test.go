package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/inet"
)

const autoRP = "PIM/global/auto-rp/"

// awaitAutoRPs waits for a router's rp-mappings to read "groups RP, !groups RP".
func (n *network) awaitAutoRPs(router, format string, args ...any) {
	n.t.Helper()
	await(n.t, router+"'s RPs", fmt.Sprintf(format, args...), func() string { return n.autoRPs(router) })
}

func (n *network) autoRPs(router string) string {
	n.t.Helper()
	root, err := n.Daemons[router].Client.Fetch(n.t.Context(), show.RPPaths()...)
	n.must(err)
	var rps []string
	for _, rp := range show.RPs(root) {
		if rp.Origin == "AUTO_RP" {
			rps = append(rps, fmt.Sprintf("%s%v %v", show.Either(rp.Negative, "!", ""), rp.Groups, rp.Address))
		}
	}
	return strings.Join(rps, ", ")
}

// sendUDP uses the node's own stack, which leaves the checksum to the link.
func (n *network) sendUDP(node string, from netip.Addr, to netip.AddrPort, payload []byte) {
	n.t.Helper()
	n.must(n.Nodes[node].Do(func() error {
		conn, err := net.DialUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(from, 0)), net.UDPAddrFromAddrPort(to))
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write(payload)
		return err
	}))
}

// busyAutoRP gives r1's mapping agent another router's announcement, and its listener another agent's mapping.
func (n *network) busyAutoRP() {
	n.t.Helper()
	addr := n.addr("r2", "lan", inet.IPv4).String()
	n.set("r2", autoRP+"mapping-agent/config/address", addr, autoRP+"candidate-rp/config/address", addr, autoRP+"candidate-rp/config/multicast-groups", "235.2.0.0/16")
}

func TestAutoRP(t *testing.T) {
	t.Parallel()
	n := start(t, `
routers: [r1, r2, r3]
hosts: [src, tv]
links: [[src, r1], [r1, r2], [r2, r3], [r3, tv]]
`)
	const learnt = "239.0.0.0/8 %[1]v, !239.9.0.0/16 %[1]v"
	rp, spare, agent := n.addr("r3", "r3-tv", inet.IPv4), n.addr("r1", "r1-r2", inet.IPv4), n.addr("r1", "src-r1", inet.IPv4)
	near, far := n.tap("r2", "r1"), n.tap("r2", "r3")
	// The static RP would have PIM forward the two groups as well, if they were not left to Auto-RP.
	n.staticRP(inet.IPv4, spare)
	n.set("r2", autoRP+"listener/config/enabled", "true")
	n.set("r1", autoRP+"mapping-agent/config", fmt.Sprintf(`{"address": "%v", "scope": 5}`, agent),
		autoRP+"candidate-rp/config", fmt.Sprintf(`{"address": "%v", "multicast-groups": "239.0.0.0/8"}`, spare))
	n.set("r3", autoRP+"candidate-rp/config",
		fmt.Sprintf(`{"address": "%v", "multicast-groups": "239.0.0.0/8", "negative-groups": "239.9.0.0/16", "hold-time": 200}`, rp))
	for _, r := range n.Routers {
		n.awaitAutoRPs(r, learnt, rp)
	}
	n.wholeFromTheStart(n.sender("src", asm(inet.IPv4), 100), "r3", func() {})

	// What the operator sees.
	n.awaitWords("r2", fmt.Sprintf("239.9.0.0/16 %v AUTO_RP - - negative", rp), "rps")
	n.awaitWords("r1", fmt.Sprintf("239.0.0.0/8 %v mapping sparse %v (own)", rp, agent), "auto-rp")
	n.awaitWords("r1", fmt.Sprintf("239.0.0.0/8 %v announcement sparse - r2", rp), "auto-rp")
	barred := n.sender("src", netip.MustParseAddr("239.9.0.1"), 100)
	n.join("tv", barred, traffic.AnySource)
	n.awaitValue("r3", routePath(inet.AnySource(barred.Group), "state/upstream-state"), "NO_RP")
	n.awaitWords("r3", fmt.Sprintf("agent %v says that 239.9.0.0/16 has no RP", agent), "why * 239.9.0.1 --interval 100ms")
	n.awaitWords("r3", "it carries Auto-RP", "why * 224.0.1.40 --interval 100ms")

	// Each router restarts under a stream, and has its mappings as soon as it answers.
	s := n.stream("src", asm(inet.IPv4).Next())
	tv := n.join("tv", s, traffic.AnySource).flows()
	n.awaitWords("r3", fmt.Sprintf("agent %v maps 239.0.0.0/8 to the RP %v", agent, rp), "why * %v --interval 100ms", s.Group)
	for _, r := range n.Routers {
		n.replace(r, syscall.SIGKILL, tv)
		if got := n.autoRPs(r); got != fmt.Sprintf(learnt, rp) {
			t.Errorf("%s came back with %q", r, got)
		}
	}
	tv.leavesWhole()

	// A candidate that resigns is replaced well within its hold time.
	n.set("r3", autoRP+"listener/config/enabled", "true")
	n.unset("r3", autoRP+"candidate-rp")
	n.awaitAutoRPs("r2", "239.0.0.0/8 %v", spare)

	// Another maker's agent has a mapping for ever. A host's is not believed.
	foreign := []byte{0x12, 1, 0, 0, 0, 0, 0, 0, 192, 0, 2, 7, 3, 1, 0, 8, 238, 0, 0, 0}
	mappings := netip.AddrPortFrom(wire.Mapping.Group(), wire.Port)
	n.sendUDP("r3", n.addr("r3", "r2-r3", inet.IPv4), mappings, foreign)
	n.awaitAutoRPs("r2", "238.0.0.0/8 192.0.2.7, 239.0.0.0/8 %v", spare)
	n.set("r1", on("PIM", "src", "config/enabled"), "true")
	n.sendUDP("src", n.addr("src", "src-r1", inet.IPv4), mappings, foreign)
	n.awaitValue("r1", autoRP+"state/drops/not-neighbor", "1")

	// A boundary ends what has come through it, and counts what it stops in both directions.
	const boundary = "MCAST/boundaries/boundary[interface=r3]/"
	n.awaitAutoRPs("r3", "239.0.0.0/8 %v", spare)
	n.set("r2", boundary+"config/groups", `["238.0.0.0/7"]`)
	n.awaitAutoRPs("r2", "239.0.0.0/8 %v", spare)
	foreign[3] = 99 // a new hold time, so that it is no repeat
	n.sendUDP("r3", n.addr("r3", "r2-r3", inet.IPv4), mappings, foreign)
	n.awaitValue("r2", boundary+"state/counters/in-announcements", "1")
	n.set("r1", autoRP+"candidate-rp/config/multicast-groups", "237.0.0.0/8 238.0.0.0/8 239.0.0.0/8")
	n.awaitAutoRPs("r3", "237.0.0.0/8 %[1]v, 239.0.0.0/8 %[1]v", spare)
	await(t, "ranges stopped on their way out", true, func() bool { return n.number("r2", boundary+"state/counters/out-announcements") > 0 })

	sent := func(d inet.Datagram) bool { return wire.Carries(d) && d.TTL > 1 }
	wantDissected(t, capture(t, append(near.matching(sent), far.matching(sent)...)),
		fmt.Sprintf("%[1]v 224.0.1.39 31 1 200 %[1]v 2 0,1 239.0.0.0,239.9.0.0 8,16", rp),
		fmt.Sprintf("%[1]v 224.0.1.39 30 1 1 %[1]v 2 0,1 239.0.0.0,239.9.0.0 8,16", rp),
		fmt.Sprintf("%v 224.0.1.40 5 2 181 %v 2 0,1 239.0.0.0,239.9.0.0 8,16", agent, rp),
		fmt.Sprintf("%v 224.0.1.40 4 2 181 %v 2 0 239.0.0.0 8", agent, spare))
	for _, r := range n.routes("r2") {
		if r.Group == wire.Mapping.Group() {
			t.Errorf("PIM has the route %v", r)
		}
	}
}

// wantDissected checks that tshark finds no fault, and reads some of the messages as these.
func wantDissected(t *testing.T, file string, messages ...string) {
	t.Helper()
	fields := strings.Fields("ip.src ip.dst ip.ttl auto_rp.type auto_rp.holdtime auto_rp.rp_addr auto_rp.pim_ver auto_rp.prefix_sign auto_rp.group_prefix auto_rp.mask_len")
	faults := []string{"_ws.malformed", "auto_rp.trailing_junk"}
	seen := map[string]bool{}
	for _, frame := range testkit.Tshark(t, file, append(faults, fields...)...) {
		if frame[faults[0]]+frame[faults[1]] != "" {
			t.Errorf("tshark says %v", frame)
		}
		var values []string
		for _, field := range fields {
			values = append(values, frame[field])
		}
		seen[strings.Join(values, " ")] = true
	}
	for _, m := range messages {
		if !seen[m] {
			t.Errorf("no message reads %q, of %v", m, seen)
		}
	}
}
