package e2e

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mrd"
)

const backupPath = lagPath + "active-backup/"

// twoSwitches is what [network.onTwoSwitches] rebuilds. The first line is left to say what r1 is.
const twoSwitches = `
hosts: [src, tv]
links: [{name: lag0, nodes: [r1, src], bridge: true}, {name: lan, nodes: [r1, tv]}]
`

// onTwoSwitches makes r1's lag0 an active-backup aggregate that prefers e0. Its members e0 and
// e1 lead to the ports of those names on two snooping switches, which a trunk joins. The
// source is on the first. They query a port only when it comes up, so no query hides a fault.
func (n *network) onTwoSwitches() *network {
	n.t.Helper()
	ip := func(format string, args ...any) {
		n.onSwitches(strings.Fields("ip " + fmt.Sprintf(format, args...))...)
	}
	n.ip("r1", "link delete lag0")
	ip("link add trunk0 type veth peer name trunk1")
	for i := range 2 {
		ip("link add sw%d type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2 mcast_query_response_interval 10 mcast_startup_query_count 0", i)
		settings := fmt.Sprint("ipv6/conf/sw", i)
		n.must(n.Bridges.Sysctl(map[string]string{settings + "/accept_dad": "0"}))
		n.must(n.Bridges.Sysctl(map[string]string{settings + "/disable_ipv6": "0"})) // for an address to query from
		ip("link set sw%d up", i)
		ip("link set sw%d type bridge mcast_querier 1", i)
		ip("link set trunk%d master sw%[1]d up", i)
		ip("link set trunk%d type bridge_slave mcast_router 2", i)
		member := fmt.Sprint("e", i)
		// The kernel announces a veth's carrier at once, unless both ends have one index. Then it takes up to a second, as for a card.
		ip("link add %s index %d type veth peer name %[1]s index %[2]d netns %d", member, 100+i, n.Daemons["r1"].Process.Pid)
		ip("link set %s master sw%d up", member, i)
		n.ip("r1", "link set %s up", member)
	}
	ip("link set p1-2 master sw0")
	await(n.t, "the switches' ports that forward", 5, func() int { return strings.Count(n.onSwitches("bridge", "link"), "forwarding") })
	n.set("r1", backupPath+"config", `{"enabled": true, "preferred-member": "e0", "revert-delay": 1}`,
		"/interfaces/interface[name=e0]/ethernet/config/aggregate-id", "lag0", "/interfaces/interface[name=e1]/ethernet/config/aggregate-id", "lag0")
	n.must(n.SetLink(n.Link("lag0"), true))
	n.awaitActive("e0")
	n.awaitValue("r1", carrier, "UP")
	return n
}

func (n *network) awaitActive(member string) {
	n.t.Helper()
	n.awaitValue("r1", backupPath+"state/active-member", member)
}

func (n *network) setSwitchPort(member, state string) {
	n.t.Helper()
	n.onSwitches("ip", "link", "set", member, state)
}

// announced lists what the frames tell a switch, each after its VIDs, like "7 ARP 192.0.2.1".
func (t *tap) announced() (all []string) {
	for _, f := range t.all() {
		vids, rest := "", f.Data[12:]
		for ; slices.Contains([]uint16{unix.ETH_P_8021Q, unix.ETH_P_8021AD}, binary.BigEndian.Uint16(rest)); rest = rest[4:] {
			vids += fmt.Sprint(binary.BigEndian.Uint16(rest[2:])&0xfff, " ")
		}
		add := func(format string, args ...any) { all = append(all, vids+fmt.Sprintf(format, args...)) }
		const advertisement, routerFlag = 136, 0x80
		etherType, payload := binary.BigEndian.Uint16(rest), rest[2:]
		d, err := inet.Parse(payload)
		switch {
		case etherType == unix.ETH_P_RARP:
			add("RARP %x", f.Data[6:12])
		case etherType == unix.ETH_P_ARP && slices.Equal(payload[14:18], payload[24:28]):
			add("ARP %v", netip.AddrFrom4([4]byte(payload[14:])))
		case err != nil:
		case d.Protocol == inet.ICMPv6 && d.Payload[0] == advertisement && d.Dst.IsMulticast() && d.Checksum() == 0:
			add("NA %v router=%v", d.Src, d.Payload[4]&routerFlag != 0)
		case d.Protocol == inet.PIM:
			add("PIM %v", d.Family())
		case mrd.Carries(d):
			add("MRD %v", d.Family())
		case wire.Carries(d):
			all = append(all, membershipsIn(vids, d)...)
		}
	}
	return all
}

func membershipsIn(prefix string, d inet.Datagram) (all []string) {
	switch m, _ := wire.Decode(d); m := m.(type) {
	case wire.Query:
		all = append(all, fmt.Sprint(prefix, "query ", d.Family(), " ", m.MaxResponse))
	case wire.OldReport:
		all = append(all, fmt.Sprint(prefix, "old report ", m.Group))
	case wire.Report:
		for _, r := range m.Records {
			all = append(all, fmt.Sprint(prefix, "report ", r.Group))
		}
	}
	return all
}

func (t *tap) awaitAnnounced(want ...string) {
	t.n.t.Helper()
	await(t.n.t, "what is not announced", "", func() string {
		got := t.announced()
		return strings.Join(slices.DeleteFunc(slices.Clone(want), func(w string) bool { return slices.Contains(got, w) }), ", ")
	})
}

func TestActiveBackupServerMovesBetweenTwoSwitches(t *testing.T) {
	t.Parallel()
	n := start(t, "routers: [r1]"+twoSwitches)
	n.unset("r1", "/network-instances")
	n.onTwoSwitches()
	backup, x := n.tap("r1", "e1"), n.exchange("r1", "lag0", "src", "lag0")
	for _, line := range []string{
		"link set lag0 address 02:00:00:00:00:10",
		"link add bare link lag0 address 02:00:00:00:00:11 up type macvlan",
		"link add guest link lag0 up type macvlan", "address add 192.0.2.1/24 dev guest", "address add 2001:db8::1/64 dev guest nodad",
	} {
		n.ip("r1", "%s", line)
	}
	n.must(n.Nodes["r1"].Sysctl(map[string]string{"ipv6/conf/guest/forwarding": "0", "ipv4/conf/guest/force_igmp_version": "2"}))
	var viewers []receiver
	for f := range inet.Families {
		viewers = append(viewers,
			n.joinOn("r1", "lag0", n.stream("src", ssm(f)), traffic.Named).flows(),
			n.joinOn("r1", "guest", n.stream("src", asm(f)), traffic.AnySource).flows())
	}
	allFlow := func(after string) {
		t.Helper()
		for _, v := range viewers {
			if tally := v.flows().Tally(); tally.Duplicated > 0 {
				t.Fatalf("after %s, %s got %+v", after, v.name, tally)
			}
		}
		x.whole(after)
	}
	allFlow("the start")
	n.wantMatches("show lag", n.show("r1", "lag"), `e0 +DISTRIBUTING \(preferred\) .* 0-4095`, `e1 +BACKUP +2 +- +- `)
	n.awaitValue("r1", lagPath+"state/lag-speed", "10000")
	n.awaitValue("r1", lagPath+"state/lag-type", "STATIC")
	if fdb := n.onSwitches("bridge", "fdb", "show", "brport", "e1", "dynamic"); strings.Contains(fdb, "02:00:00:00:00:1") || strings.Contains(fdb, "02:ee:") {
		t.Errorf("frames have left by the backup, and its switch has learnt\n%s", fdb)
	}

	backup.clear()
	n.setSwitchPort("e0", "down")
	allFlow("the failover")
	backup.awaitAnnounced("RARP 020000000010", "RARP 020000000011", "ARP 192.0.2.1", "NA 2001:db8::1 router=false", "old report 239.1.1.1",
		fmt.Sprint("ARP ", n.addr("r1", "lag0", inet.IPv4)), fmt.Sprint("NA ", n.addr("r1", "lag0", inet.IPv6), " router=true"))
	if slices.Contains(backup.announced(), "query IPv4 0s") {
		t.Error("the query that is meant for this machine has left it")
	}
	n.awaitValue("r1", backupPath+"state/failovers", "1")
	await(t, "the alarm", true, func() bool { return strings.Contains(n.show("r1", "alarms"), "the member e0 of lag0 is down") })

	n.set("r1", backupPath+"config/revert-delay", "3600")
	n.setSwitchPort("e0", "up")
	n.awaitValue("r1", memberPath("e0", "status"), "BACKUP")
	n.wantMatches("show lag", n.show("r1", "lag"), `e0 +BACKUP \(preferred, active in (1h|59m)`)
	lost, before := x.losses(), viewers[0].Tally().Lost
	n.restart("r1", syscall.SIGKILL)
	allFlow("the restart")
	if active := n.get("r1", backupPath+"state/active-member"); active != "e1" || lost() > 0 || viewers[0].Tally().Lost > before {
		t.Errorf("after the restart %s is active, %d frames were lost, and a viewer has %+v", active, lost(), viewers[0].Tally())
	}

	n.set("r1", backupPath+"config/revert-delay", "1")
	n.awaitValue("r1", backupPath+"state/reverts", "1")
	allFlow("the revert")
	n.awaitValue("r1", memberPath("e1", "status"), "BACKUP")
}

func TestActiveBackupRouterAndProxyAreKnownToTheNewSwitch(t *testing.T) {
	t.Parallel()
	roles := map[string]string{"router": "routers: [r1]", "proxy": "proxies: {r1: [lag0]}"}
	together(t, []string{"router", "proxy"}, func(t *testing.T, role string) {
		n := start(t, roles[role]+twoSwitches).onTwoSwitches()
		var viewers []receiver
		for f := range inet.Families {
			viewers = append(viewers, n.join("tv", n.stream("src", ssm(f)), traffic.Named).flows())
			if role == "proxy" { // whose host role holds back the kernel's reports
				viewers = append(viewers, n.joinOn("r1", "lag0", n.stream("src", asm(f)), traffic.AnySource).flows())
			}
		}
		// Each move comes after more of the packets that follow a start have been sent.
		for _, move := range [][2]string{{"down", "e1"}, {"up", "e0"}, {"down", "e1"}} {
			member := n.tap("r1", move[1])
			n.setSwitchPort("e0", move[0])
			n.awaitActive(move[1])
			if role == "router" {
				member.awaitAnnounced("PIM IPv4", "PIM IPv6", "query IPv4 1s", "query IPv6 1s", "MRD IPv4", "MRD IPv6")
			} else {
				member.awaitAnnounced("report 232.1.1.1", "report ff3e::8000:1")
			}
			for _, tv := range viewers {
				if tally := tv.flows().Tally(); tally.Duplicated > 0 {
					t.Fatalf("after the move to %s, got %+v", move[1], tally)
				}
			}
		}
		silent := n.sender("src", ssm(inet.IPv4).Next(), 100)
		n.join("tv", silent, traffic.Named)
		await(t, "why naming the member", true, func() bool {
			out, _ := n.command("r1", coppice(t), "show", "why", "--run-dir", n.Daemons["r1"].Dir, "--interval", "100ms", silent.Source.String(), silent.Group.String())
			return strings.Contains(out, "lag0 is active-backup, and has used only e1 since")
		})
		querier := n.get("r1", on("MLD", "lag0", ""))
		if strings.Contains(querier, "ffff:ffff") {
			t.Error("the aggregate's own query is taken for a router's:", querier)
		}
	})
}

// activeBackupAnnouncesItsVLANs needs a kernel with VLANs.
func activeBackupAnnouncesItsVLANs(t *testing.T) {
	n := start(t, "routers: [r1]"+twoSwitches).onTwoSwitches()
	for _, line := range []string{
		"link add outer link lag0 up type vlan protocol 802.1ad id 100", "link add inner link outer up type vlan id 7",
		"address add 192.0.2.1/24 dev inner", "address add 2001:db8::1/64 dev inner nodad", "address add fe80::7/64 dev inner nodad",
		"address add 239.7.7.7/32 dev inner autojoin", "address add ff0e::7/128 dev inner autojoin",
	} {
		n.ip("r1", "%s", line)
	}
	n.set("r1", on("IGMP", "inner", "config/enabled"), "true")
	n.awaitValue("r1", on("IGMP", "inner", "state/querier"), "192.0.2.1")
	backup := n.tap("r1", "e1")
	n.setSwitchPort("e0", "down")
	backup.awaitAnnounced("100 7 ARP 192.0.2.1", "100 7 NA 2001:db8::1 router=true", "100 7 report 239.7.7.7", "100 7 report ff0e::7", "100 7 query IPv4 1s")
}

// busyBackup gives r1 an active-backup aggregate that waits for its preferred member.
func (n *network) busyBackup() {
	n.t.Helper()
	n.ip("r1", "link add first up type veth peer name first-far")
	n.ip("r1", "link add second up type veth peer name second-far")
	n.ip("r1", "link set second-far up")
	const at = "/interfaces/interface[name=lag9]/aggregation/active-backup/"
	n.set("r1", at+"config", `{"enabled": true, "preferred-member": "first", "revert-delay": 3600}`,
		"/interfaces/interface[name=first]/ethernet/config/aggregate-id", "lag9", "/interfaces/interface[name=second]/ethernet/config/aggregate-id", "lag9")
	n.awaitValue("r1", at+"state/active-member", "second")
	n.ip("r1", "link set first-far up")
}
