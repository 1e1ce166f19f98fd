package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// keepalived runs VRRP on the link lan. It returns a function that stops it.
func (n *network) keepalived(node, address string, priority int) (stop func()) {
	file := func(suffix string) string { return filepath.Join(n.Dir, node+suffix) }
	config := fmt.Sprintf("vrrp_instance lan {\n version 3\n interface lan\n virtual_router_id 7\n priority %d\n advert_int 0.5\n virtual_ipaddress {\n  %s\n }\n}\n", priority, address)
	command := exec.CommandContext(n.t.Context(), "/usr/sbin/keepalived", "--dont-fork", "--vrrp", "--no-syslog",
		"--use-file", write(n.t, file(".vrrp"), config), "--pid", file(".pid"), "--vrrp_pid", file(".vrrp.pid"))
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	command.Cancel = func() error { return command.Process.Signal(sigterm) } // it has a child to end
	n.must(n.Nodes[node].Do(command.Start))
	n.t.Cleanup(func() { _ = command.Wait() })
	return func() { n.must(command.Cancel()) }
}

func TestStickyDRFollowsVRRP(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "/usr/sbin/keepalived")
	const virtual = "10.0.4.254"
	n := start(t, twoOnTheLAN)
	for _, router := range []string{"main", "spare"} {
		n.set(router, on("PIM", "lan", "tracks/track[name=vrrp]/config/address"), virtual, on("PIM", "lan", "sticky-dr/config/enabled"), "true")
	}
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	master := func(router, other string) {
		t.Helper()
		n.awaitValue(router, on("PIM", "lan", "tracks/track[name=vrrp]/state/up"), "true")
		n.awaitValue(other, on("PIM", "lan", "state/announced-dr-priority"), "0")
		n.awaitRoute(router, s.Channel, "core>lan JOINED")
		n.awaitValue(other, routePath(s.Channel, "state/outgoing-interfaces"), "")
	}
	stop := n.keepalived("main", virtual, 200)
	n.keepalived("spare", virtual, 100)
	master("main", "spare")
	stop()
	master("spare", "main")
	if tv.flowsOnce().Lost > 0 {
		t.Errorf("lost %+v", tv.Outages())
	}
}

func TestDRFollowsAnInterfaceThatHasNoPIM(t *testing.T) {
	t.Parallel()
	n := start(t, twoOnTheLAN)
	n.ip("main", "link add feed up type veth peer name far")
	n.set("spare", on("PIM", "lan", "config/dr-priority"), "40")
	n.set("main", on("PIM", "lan", "config/dr-priority"), "50", on("PIM", "lan", "tracks/track[name=feed]/config"), `{"interface": "feed", "priority-decrement": 20}`)
	for _, step := range [][3]string{{"down", "30", "fe80::3"}, {"up", "50", "fe80::2"}} {
		n.ip("main", "link set dev far %s", step[0])
		n.awaitValue("main", on("PIM", "lan", "state/announced-dr-priority"), step[1])
		n.awaitValue("spare", on("PIM", "lan", "ipv6/state/dr-address"), step[2])
	}
}
