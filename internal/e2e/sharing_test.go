package e2e

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// sharedLink gives b no way to the network but the link that is its IPL too.
const sharedLink = `
switches: [a, b]
hosts: [net, server]
links:
  - {name: lan, nodes: [net, a]}
  - {name: lag0, nodes: [a, b, server], members: [[a, server], [b, server]], ipls: [{name: both, nodes: [a, b]}]}
`

const sharedIPP = portalPath + "ipps/ipp[interface=both]"

// shareLink sets the IPP of both systems, and then puts its link in their bridges.
func (n *network) shareLink(settings string) {
	n.t.Helper()
	for _, node := range []string{"a", "b"} {
		n.set(node, sharedIPP, settings)
		n.ip(node, "link set both master %s", lab.SwitchBridge)
	}
	n.awaitBundle()
}

type sharing struct {
	method, settings string
	fields, want     string // of tshark, and their values in some frames of the exchange
}

func (s sharing) String() string { return s.method }

func TestEachSharingMethodMarksItsFrames(t *testing.T) {
	t.Parallel()
	together(t, []sharing{
		// The network's VLANs 2 and 3 become 302 and 303, and the IPL takes their numbers.
		{"TAG", `}, "tags": {"tag": [{"config": {"first": 0, "last": 1, "ipl-vid": 100}}, {"config": {"first": 2, "last": 3, "ipl-vid": 2, "network-vid": 302}}]`, "vlan.id", "100 101 2 3 302 303 1"},
		{"I_TAG", `, "encapsulation-id": 70000`, "ieee8021ah.isid vlan.id", "70000/ 70000/3 /3"},
		{"B_VLAN", `, "encapsulation-id": 900`, "ieee8021ad.id ieee8021ah.isid vlan.id", "900/1/ 900/1/3 //3"},
		{"PSEUDOWIRE", `, "encapsulation-id": 1000`, "mpls.label mpls.bottom vlan.id", "1000/1/ 1000/1/3 //3"},
	}, func(t *testing.T, s sharing) {
		n := start(t, sharedLink)
		n.shareGateways("a", "b")
		n.shareLink(fmt.Sprintf(`{"config": {"sharing-method": %q%s}}`, s.method, s.settings))
		link, x := n.tap("a", "both"), n.exchange("net", "lan", "server", "lag0")
		for _, member := range []string{"a", "b"} { // so that every conversation needs the IPL once
			n.ip("server", "link set dev %s down", member)
			x.whole("losing the link to " + member)
			n.ip("server", "link set dev %s up", member)
			n.awaitBundle()
		}
		x.stop()
		var seen []string
		for _, frame := range testkit.Tshark(t, capture(t, link.all()), strings.Fields(s.fields)...) {
			var values []string
			for field := range strings.FieldsSeq(s.fields) {
				values = append(values, frame[field])
			}
			seen = append(seen, strings.Join(values, "/"))
		}
		slices.Sort(seen)
		for want := range strings.FieldsSeq(s.want) {
			if !slices.Contains(seen, want) {
				t.Errorf("no frame has %s for %s among %q", want, s.fields, slices.Compact(seen))
			}
		}
		n.ip("server", "link set dev a down")
		n.awaitValue("a", memberPath("server", "status"), "DOWN")
		link.clear()
		n.carriesIP()
		if s.method != "TAG" {
			wantFinishedTCP(t, link.all())
		}
	})
}

// wantFinishedTCP checks that encapsulated frames leave no work to a card's offloads.
func wantFinishedTCP(t *testing.T, frames []testkit.Frame) {
	t.Helper()
	const mtu = 1500
	segments := 0
	for _, f := range frames {
		// The inner EtherType follows an I-tag, or else a label or a B-tag too.
		at, encapsulated := map[uint16]int{0x88e7: 30, 0x88a8: 34, 0x8847: 34}[binary.BigEndian.Uint16(f.Data[12:])]
		if !encapsulated || binary.BigEndian.Uint16(f.Data[at:]) != unix.ETH_P_IP || f.Data[at+2+9] != unix.IPPROTO_TCP {
			continue
		}
		packet := f.Data[at+2:]
		pseudoHeader := append16(slices.Clone(packet[12:20]), unix.IPPROTO_TCP, uint16(len(packet)-20))
		segment := inet.Datagram{Src: ends["net"], Dst: ends["server"], Payload: slices.Concat(pseudoHeader, packet[20:])}
		if len(packet) > mtu || segment.Checksum() != 0 {
			t.Fatalf("a packet of %d octets crosses the IPL, with its checksum off by %#x", len(packet), segment.Checksum())
		}
		segments++
	}
	if segments < 100 {
		t.Errorf("only %d segments crossed the IPL", segments)
	}
}

func TestSharingByTimeFollowsTheBridge(t *testing.T) {
	t.Parallel()
	n := start(t, sharedLink)
	n.shareLink(`{"config": {"sharing-method": "TIME"}}`)
	uses := func(want string) {
		t.Helper()
		n.awaitValue("a", sharedIPP+"/state/use", want)
		n.awaitValue("b", sharedIPP+"/state/use", want)
	}
	uses("NETWORK")
	x := n.exchange("net", "lan", "server", "lag0")
	x.whole("the start")
	for _, state := range []struct{ port, use string }{{"disabled", "IPL"}, {"forwarding", "NETWORK"}} {
		_, err := n.command("b", "bridge", "link", "set", "dev", "both", "state", state.port)
		n.must(err)
		uses(state.use)
		x.whole("becoming the " + state.use)
		n.ip("server", "link set dev a down")
		x.whole("losing a member, as the " + state.use)
		n.ip("server", "link set dev a up")
		n.awaitBundle()
	}
	x.whole("the member's return")
}

func TestTwoPortalsShareOneIPL(t *testing.T) {
	t.Parallel()
	n := start(t, strings.Replace(sharedLink, "server]", "server, other]", 1)+
		"  - {name: lag1, nodes: [a, b, other], members: [[a, other], [b, other]], ipls: [{name: spare, nodes: [a, b]}]}")
	second := strings.Replace(portalPath, "lag0", "lag1", 1)
	for node, neighbor := range map[string]int{"a": 2, "b": 1} {
		n.unset(node, second+"ipps")
		n.set(node, sharedIPP+"/config", `{"sharing-method": "I_TAG", "encapsulation-id": 1}`,
			second+"ipps/ipp[interface=both]/config", fmt.Sprintf(`{"sharing-method": "I_TAG", "encapsulation-id": 2, "neighbor-system-number": %d}`, neighbor))
	}
	n.awaitBundle()
	n.ip("server", "link set dev a down")
	n.ip("other", "link set dev a down")
	n.exchange("other", "lag1", "server", "lag0").whole("both portals turning to the IPL")
}
