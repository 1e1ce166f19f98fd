package e2e

import (
	"cmp"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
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

// BenchmarkChannelChange times a viewer from leaving one group to the first packet
// of another, through a proxy and a router: as its program sees that, and from its
// report on the wire. Coppice and igmpproxy with FRR take turns, in one guest.
func BenchmarkChannelChange(b *testing.B) {
	testkit.Need(b, "igmpproxy")
	if inHost(b) {
		return
	}
	ours := &viewer{n: start(b, home, "--attach", "clsact")}
	ours.n.set("r1", "PIM/global/rendezvous-points/rendezvous-point[address=10.0.1.1]", "{}")
	ours.n.ip("b", "link set lan down")
	theirs := &viewer{n: startWith(b, home, lab.Options{Foreign: []string{"r1", "gw"}})}
	theirs.n.frrAsFirstAndLastHop()
	theirs.n.igmpproxy()
	ours.open()
	theirs.open()
	for range 21 {
		for n, v := range []*viewer{ours, theirs} {
			inProgram, onWire := v.change()
			who := []string{bench.Ours, "igmpproxy and FRR"}[n]
			sample("Changing channel through a proxy, in the guest", "ms", "from the report", who, milliseconds(onWire))
			sample("Changing channel through a proxy, in the guest", "ms", "from the program's call", who, milliseconds(inProgram))
		}
	}
}

// A viewer has one socket, as a set-top box does.
type viewer struct {
	n     *network
	conn  *ipv4.PacketConn
	link  *net.Interface
	group netip.Addr
	tap   *tap
}

func (v *viewer) open() {
	// igmpproxy knows only version 2, which Linux also sends sooner than version 3.
	v.n.must(v.n.Nodes["a"].Sysctl(map[string]string{"ipv4/conf/lan/force_igmp_version": "2"}))
	v.n.must(v.n.Nodes["a"].Do(func() error {
		conn, err := net.ListenUDP("udp4", &net.UDPAddr{Port: traffic.Port})
		if err == nil {
			v.conn = ipv4.NewPacketConn(conn)
			v.link, err = net.InterfaceByName("lan")
		}
		return err
	}))
	v.n.t.Cleanup(func() { _ = v.conn.Close() })
	v.n.must(v.conn.SetControlMessage(ipv4.FlagDst, true))
	v.tap = v.n.tap("a", "lan")
	v.change()
}

// change goes to a group that nobody has asked for, and whose source has been
// sending for half a second. That stops again, to leave the other network the CPU.
func (v *viewer) change() (inProgram, onWire time.Duration) {
	old := v.group
	v.group = cmp.Or(old, asm(inet.IPv4)).Next()
	s := v.n.sender("src", v.group, 188)
	s.Rate = 1000
	s.Start(v.n.t.Context())
	defer s.Close()
	await(v.n.t, "sending", true, func() bool { return s.Sent() > 500 })
	v.n.must(v.conn.SetReadDeadline(time.Now().Add(patience)))

	began := time.Now()
	if old.IsValid() {
		v.n.must(v.conn.LeaveGroup(v.link, &net.UDPAddr{IP: old.AsSlice()}))
	}
	v.n.must(v.conn.JoinGroup(v.link, &net.UDPAddr{IP: v.group.AsSlice()}))
	for buffer := make([]byte, 1); ; {
		_, control, _, err := v.conn.ReadFrom(buffer)
		v.n.must(err)
		if control.Dst.Equal(v.group.AsSlice()) {
			break
		}
	}
	inProgram = time.Since(began)
	await(v.n.t, "the tap", true, func() bool { return len(v.tap.packetsOf(s)) > 0 })
	report := v.tap.matching(func(d inet.Datagram) bool { return d.Protocol == inet.IGMP && d.Dst == v.group })[0]
	return inProgram, v.tap.packetsOf(s)[0].Timestamp.Sub(report.Timestamp)
}

// igmpproxy runs that on the proxy of the topology home.
func (n *network) igmpproxy() {
	file := filepath.Join(n.Dir, "igmpproxy.conf")
	n.must(os.WriteFile(file, []byte("quickleave\nphyint wan upstream ratelimit 0 threshold 1\n altnet 10.0.1.0/24\nphyint lan downstream ratelimit 0 threshold 1\n"), 0o600))
	command := exec.CommandContext(n.t.Context(), "igmpproxy", "-n", file)
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	lan := n.tap("b", "lan")
	defer n.ip("b", "link set lan down") // or the tap would slow this network alone
	n.must(n.Nodes["gw"].Do(command.Start))
	n.t.Cleanup(func() { _ = command.Wait() })
	await(n.t, "igmpproxy's query", true, func() bool {
		return len(lan.matching(func(d inet.Datagram) bool { return d.Protocol == inet.IGMP && d.Payload[0] == 0x11 })) > 0
	})
}
