package e2e

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/safchain/ethtool"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A partner bundles some of a node's interfaces as lag0, without Coppice.
type partner func(n *network, node string, members []string)

func openVSwitch(n *network, node string, members []string) {
	n.t.Helper()
	testkit.Need(n.t, "ovs-vswitchd")
	dir := n.Dir + "/ovs"
	n.must(os.Mkdir(dir, 0o700))
	command := func(words ...string) *exec.Cmd {
		c := exec.CommandContext(n.t.Context(), words[0], words[1:]...)
		c.Env, c.SysProcAttr = append(os.Environ(), "OVS_RUNDIR="+dir), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		return c
	}
	n.must(command("ovsdb-tool", "create", dir+"/db").Run())
	for _, server := range []*exec.Cmd{command("ovsdb-server", dir+"/db", "--remote=punix:"+dir+"/db.sock"), command("ovs-vswitchd", "--disable-system", "--pidfile")} {
		n.must(n.Nodes[node].Do(server.Start))
		n.t.Cleanup(func() { _ = server.Wait() })
		n.must(command("ovs-vsctl", "--retry", "--timeout=60", "--no-wait", "init").Run())
	}
	// It reads the members with packet sockets, so the kernel must not act on their frames too.
	for _, m := range members {
		n.nft(node, `table netdev ovs { chain %s { type filter hook ingress device %[1]q priority 0; policy drop; }; }`, m)
	}
	n.must(command(strings.Fields("ovs-vsctl --timeout=60 add-br lag0 -- set bridge lag0 datapath_type=netdev -- add-bond lag0 bond " +
		strings.Join(members, " ") + " lacp=active bond_mode=balance-tcp other_config:lacp-time=fast")...).Run())
	await(n.t, "its members in use", len(members), func() int {
		out, _ := command("ovs-appctl", "bond/show").Output()
		return bytes.Count(out, []byte("may_enable: true"))
	})
	// It deals out its hash to the first member that comes up, and again only on such a change.
	n.must(command("ovs-vsctl", "--timeout=60", "set", "port", "bond", "other_config:bond-hash-basis=1").Run())
}

func linuxBond(n *network, node string, members []string) {
	n.t.Helper()
	n.ip(node, "link add lag0 type bond mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4")
	for _, m := range members {
		n.ip(node, "link set dev %s down", m)
		n.ip(node, "link set dev %s master lag0", m)
	}
}

// meet gives the node server to a partner, and waits until all links are in use.
func (n *network) meet(with partner) *network {
	n.t.Helper()
	var members []string
	for _, m := range n.Link("lag0").Members {
		members = append(members, m.Interface("server"))
		// As a real card would. Open vSwitch takes checksums to be finished.
		n.withCards(m.Nodes[0], func(cards *ethtool.Ethtool) error {
			return cards.Change(m.Interface(m.Nodes[0]), map[string]bool{"tx-checksum-ip-generic": false})
		})
	}
	with(n, "server", members)
	n.must(n.Plug("server"))
	n.awaitBundle()
	return n
}

func (n *network) withCards(node string, use func(*ethtool.Ethtool) error) {
	n.t.Helper()
	n.must(n.Nodes[node].Do(func() error {
		cards, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer cards.Close()
		return use(cards)
	}))
}

var foreignServer = lab.Options{Foreign: []string{"server"}}

func TestWithOpenVSwitch(t *testing.T) {
	t.Parallel()
	partnerSeesOneSystem(t, openVSwitch)
}

func TestMemberReturnsToOpenVSwitchWithNoLoss(t *testing.T) {
	t.Parallel()
	n := startWith(t, oneSystem.switched(), foreignServer).meet(openVSwitch)
	x := n.exchange("net", "lan", "server", "lag0")
	for range 2 {
		n.ip("a", "link set e0 down")
		x.whole("the failure")
		// Open vSwitch hears nothing at first, as when it is late to notice the carrier.
		n.nft("a", `table netdev cut { chain cut { type filter hook egress device "e0" priority 0; ether type 0x8809 drop; }; }`)
		lost := x.losses()
		heard := n.number("a", lacpMember("e0", "counters/lacp-in-pkts"))
		n.ip("a", "link set e0 up")
		await(t, "the partner's first PDU", true, func() bool { return n.number("a", lacpMember("e0", "counters/lacp-in-pkts")) > heard })
		x.whole("the carrier's return")
		n.nft("a", "delete table netdev cut")
		n.awaitBundle()
		x.whole("the member's return")
		if lost() > 0 {
			t.Fatalf("%d frames of a flow were lost", lost())
		}
	}

	// The link does not wait for a periodic PDU.
	n.set("a", lacpPath+"config/interval", "SLOW")
	n.ip("a", "link set e0 down")
	x.whole("the last failure")
	clock := n.tap("a", "e1")
	n.ip("a", "link set e0 up")
	n.awaitBundle()
	if seconds := len(clock.lacpdus(n.get("a", lacpPath+"state/system-id-mac"))); seconds > 10 {
		t.Errorf("it took %d s to return", seconds)
	}
}

func TestWithLinuxBond(t *testing.T) {
	t.Parallel()
	if os.Getenv(guestBinary) == "" {
		inGuest(t, t.Name())
		return
	}
	partnerSeesOneSystem(t, linuxBond)
	t.Run("either order", portalStartsInEitherOrder)
	t.Run("VLAN", standbyHearsTheListenersOfAVLAN)
	t.Run("active-backup, which needs VLANs too", activeBackupAnnouncesItsVLANs)
}

func partnerSeesOneSystem(t *testing.T, with partner) {
	t.Helper()
	for _, s := range []shape{oneSystem, pair, ring} {
		t.Run(s.name, func(t *testing.T) {
			n := startWith(t, s.switched(), foreignServer).meet(with)
			n.exchange("net", "lan", "server", "lag0").whole("the start")
			n.carriesIP()
			n.flowsUseEveryLink()
		})
	}
	t.Run("the gateway dies", func(t *testing.T) { streamOutlivesItsGateway(t, startWith(t, dualHomed, foreignServer).meet(with)) })
}

var ends = map[string]netip.Addr{"net": netip.MustParseAddr("192.0.2.1"), "server": netip.MustParseAddr("192.0.2.2")}

// connect returns both ends of a TCP connection from the node net to the node server.
func (n *network) connect(server netip.Addr) (near, far net.Conn) {
	n.t.Helper()
	var listener net.Listener
	n.must(n.Nodes["server"].Do(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(n.t.Context(), "tcp", server.String()+":0")
		return err
	}))
	defer listener.Close()
	await(n.t, "connecting", nil, func() error {
		return n.Nodes["net"].Do(func() (err error) {
			near, err = (&net.Dialer{Timeout: patience}).DialContext(n.t.Context(), "tcp", listener.Addr().String())
			return err
		})
	})
	far, err := listener.Accept()
	n.must(errors.Join(err, near.SetDeadline(time.Now().Add(patience))))
	return near, far
}

// carriesIP checks TCP and multicast both ways, between the nodes net and server.
func (n *network) carriesIP() {
	n.t.Helper()
	n.ip("net", "address replace %v/24 dev lan", ends["net"])
	n.ip("server", "address replace %v/24 dev lag0", ends["server"])
	sent, got := make([]byte, 1<<18), make([]byte, 1<<18)
	_, _ = rand.Read(sent)
	for range 6 { // so that some take each way
		conn, far := n.connect(ends["server"])
		go func() {
			defer far.Close()
			_, _ = io.Copy(far, far)
		}()
		go func() { _, _ = conn.Write(sent) }()
		_, err := io.ReadFull(conn, got)
		if err != nil || !bytes.Equal(got, sent) {
			n.t.Fatal("TCP's echo is wrong:", err)
		}
		n.must(conn.Close())
	}
	for from, to := range map[string]string{"net": "server", "server": "net"} {
		s := n.stream(from, ssm(inet.IPv4))
		n.join(to, s, traffic.Named).flows().leavesWhole()
		n.must(s.Close())
	}
}

func (n *network) flowsUseEveryLink() {
	n.t.Helper()
	const flows = 1000
	var taps []*tap
	for _, m := range n.Link("lag0").Members {
		taps = append(taps, n.tap(m.Nodes[0], m.Interface(m.Nodes[0])))
	}
	for from, to := range map[string]string{"net": "server", "server": "net"} {
		conn := n.udpSocket(from, netip.AddrPortFrom(ends[from], 0))
		defer conn.Close()
		shares := func() (counts []int, total int) {
			for _, t := range taps {
				count := len(t.matching(func(d inet.Datagram) bool { return d.Dst == ends[to] && d.Protocol == inet.UDP }))
				counts, total = append(counts, count), total+count
			}
			return counts, total
		}
		for port := range flows {
			_, err := conn.WriteToUDPAddrPort([]byte("flow"), netip.AddrPortFrom(ends[to], uint16(10000+port)))
			n.must(err)
			if port%50 == 49 { // a partner in user space has a short queue
				await(n.t, "flows on the links", port+1, func() int { _, total := shares(); return total })
			}
		}
		counts, _ := shares()
		if slices.Min(counts) < flows/len(counts)/2 {
			n.t.Errorf("from %s, the links took %v", from, counts)
		}
	}
}

func portalStartsInEitherOrder(t *testing.T) {
	n := startWith(t, pair.switched(), foreignServer).meet(linuxBond)
	for _, order := range []string{"ba", "ab"} {
		n.must(n.Daemons["a"].Stop(sigterm))
		n.must(n.Daemons["b"].Stop(sigterm))
		for node := range strings.SplitSeq(order, "") {
			n.boot(node)
			n.awaitValue(node, memberPath("server", "status"), "DISTRIBUTING")
		}
		n.awaitBundle()
		await(t, "what the bond has of its partner", "map[aggregators:1 keys:1 ports:2 systems:1]", func() string {
			text, _ := n.command("server", "cat", "/proc/net/bonding/lag0")
			distinct := map[string]int{}
			for name, field := range map[string]string{"systems": "system mac address", "keys": "oper key", "ports": "port number", "aggregators": ""} {
				pattern, seen := `(?s)details partner.*?`+field+`: (\S+)`, map[string]bool{}
				if field == "" {
					pattern = `Aggregator ID: (\S+)`
				}
				for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
					seen[match[1]] = true
				}
				distinct[name] = len(seen)
			}
			return fmt.Sprint(distinct)
		})
	}
}

func standbyHearsTheListenersOfAVLAN(t *testing.T) {
	n := startWith(t, dualHomed, foreignServer).meet(linuxBond)
	for node, host := range map[string]int{"a": 1, "b": 1, "server": 2} {
		n.ip(node, "link add tv link lag0 type vlan id 7")
		n.ip(node, "address add 192.0.2.%d/24 dev tv", host)
		n.ip(node, "link set tv up")
		if node != "server" {
			n.set(node, on("IGMP", "tv", "config/enabled"), "true", on("PIM", "tv", "config/enabled"), "true")
		}
	}
	s := n.stream("studio", ssm(inet.IPv4))
	tv := n.joinOn("server", "tv", s, traffic.Named).flows()
	n.awaitRoute("b", s.Channel, "core>tv JOINED")
	tv.flows().leavesWhole()
}

func TestPortalFallsBackOnOnePortUntilTheHostSpeaks(t *testing.T) {
	t.Parallel()
	n := startWith(t, pair.switched(), foreignServer)
	for _, node := range []string{"a", "b"} {
		n.set(node, lacpPath+"config/fallback", "true", lacpPath+"config/fallback-timeout", "1")
	}
	n.awaitValue("a", memberPath("server", "status"), "FALLBACK")
	n.awaitValue("b", lacpMember("server", "coppice-lacp:receive"), "DEFAULTED")
	unused := n.tap("server", "b")
	x := n.exchange("net", "lan", "server", "a")
	x.whole("falling back")
	x.stop()
	if status, frames := n.get("b", memberPath("server", "status")), unused.ofType(experimental); status != "NO_PARTNER" || len(frames) > 0 {
		t.Errorf("the other port is %s, and sent %d frames", status, len(frames))
	}
	n.meet(openVSwitch).exchange("net", "lan", "server", "lag0").whole("the host's start")
}
