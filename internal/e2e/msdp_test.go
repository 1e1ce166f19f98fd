package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

// twoDomains has the RPs r2 and r3.
const twoDomains = `
routers: [r1, r2, r3]
hosts: [src, tv, pc]
links: [[src, r1], [r1, r2], [r2, r3], [r3, tv], [r3, pc]]
`

func msdpPeer(addr netip.Addr, rest string) string {
	return fmt.Sprintf("PIM/global/msdp/peers/peer[address=%v]/%s", addr, rest)
}

func cacheEntry(c inet.Channel, leaf string) string {
	return fmt.Sprintf("PIM/global/msdp/sa-cache/entry[group=%v][source=%v]/state/%s", c.Group, c.Source, leaf)
}

func (n *network) setRP(rp netip.Addr, routers ...string) {
	n.t.Helper()
	for _, r := range routers {
		n.set(r, fmt.Sprintf("PIM/global/rendezvous-points/rendezvous-point[address=%v]", rp), "{}")
	}
}

// peerRPs sets no more than MSDP needs, and returns the addresses of r2 and r3.
func (n *network) peerRPs() (r2, r3 netip.Addr) {
	n.t.Helper()
	r2, r3 = n.addr("r2", "r2-r3", inet.IPv4), n.addr("r3", "r2-r3", inet.IPv4)
	n.setRP(r2, "r1", "r2")
	n.setRP(r3, "r3")
	n.set("r2", msdpPeer(r3, "config/local-address"), r2.String())
	n.set("r3", msdpPeer(r2, "config/local-address"), r3.String())
	n.awaitValue("r2", msdpPeer(r3, "state/session-state"), "ESTABLISHED")
	return r2, r3
}

func TestMSDPJoinsTwoDomains(t *testing.T) {
	t.Parallel()
	n := start(t, twoDomains)
	r2, r3 := n.peerRPs()
	group := asm(inet.IPv4)

	// A lone packet can come only inside a Source-Active: one that was registered, and one from the RP's own link.
	lone, reply := n.sender("src", group, 1400), n.sender("pc", group.Next(), 100)
	viewer, answered := n.join("tv", lone, traffic.AnySource), n.join("src", reply, traffic.AnySource)
	n.awaitValue("r3", routePath(inet.AnySource(lone.Group), "state/upstream-state"), "AT_RP")
	n.awaitValue("r2", routePath(inet.AnySource(reply.Group), "state/upstream-state"), "AT_RP")
	lone.Send(1)
	reply.Send(1)
	viewer.gets(1)
	answered.gets(1)
	named := n.sender("pc", netip.MustParseAddr("239.2.2.2"), 100) // it has a route before its first packet
	n.join("tv", named, traffic.Named)
	far := n.join("src", named, traffic.AnySource)
	n.awaitRoute("r3", named.Channel, "pc>tv CONNECTED")
	n.awaitValue("r2", routePath(inet.AnySource(named.Group), "state/upstream-state"), "AT_RP")
	named.Send(1)
	far.gets(1)
	n.awaitValue("r1", routePath(lone.Channel, "state/outgoing-interfaces"), `["r2"]`)
	n.awaitValue("r2", routePath(lone.Channel, "state/outgoing-interfaces"), `["r3"]`)
	lone.Start(t.Context())
	viewer.flows()
	n.awaitShown("r3", `10.0.3.2 +10.0.3.3 +ESTABLISHED +\S+ +- +- +1 `, "msdp")
	n.awaitShown("r3", `10.0.1.4 +239.1.1.1 +10.0.3.2 +10.0.3.2 +ONLY_PEER`, "sa-cache")
	n.awaitShown("r3", "MSDP has learnt of the source from the peer 10.0.3.2", "why", lone.Source.String(), group.String())

	// With the session down, only the journal can tell the next daemon of a source.
	unwatched := n.stream("src", group.Next().Next())
	n.awaitValue("r3", cacheEntry(unwatched.Channel, "rp"), r2.String())
	n.set("r2", msdpPeer(r3, "config/enabled"), "false")
	n.replace("r3", syscall.SIGKILL, viewer)
	late := n.join("tv", unwatched, traffic.AnySource).flows()
	n.awaitShown("r3", `"peer-down"`, "why", "10.0.1.99", group.String(), "--json")
	n.set("r2", msdpPeer(r3, "config/enabled"), "true")
	n.replace("r2", syscall.SIGUSR2, viewer, late)
	n.awaitValue("r2", cacheEntry(lone.Channel, "accepted-by"), "ORIGINATED")
	n.awaitValue("r2", msdpPeer(r3, "state/session-state"), "ESTABLISHED")
	late.leavesWhole()

	border := n.tap("r3", "r2")
	if tally := viewer.flows().Tally(); tally.Lost+tally.Duplicated > 0 {
		t.Errorf("got %+v", tally)
	}
	n.set("r3", msdpPeer(r2, "filter-in/config/except-groups"), group.String())
	n.awaitValue("r2", routePath(lone.Channel, "state/outgoing-interfaces"), "")
	border.silent(lone)
}

func TestMSDPPasswordWorksAndNeverComesBack(t *testing.T) {
	t.Parallel()
	const password = "swordfish"
	n := start(t, twoDomains)
	r2, r3 := n.peerRPs()
	state := msdpPeer(r3, "state/session-state")

	// One end alone has it, and then each has its own.
	n.set("r2", msdpPeer(r3, "config/connect-retry"), "1", msdpPeer(r3, "config/password"), password)
	n.awaitShown("r2", "CONNECTING .* another password", "msdp")
	n.set("r3", msdpPeer(r2, "config/password"), password)
	n.awaitValue("r2", state, "ESTABLISHED")

	sessions := n.get("r2", msdpPeer(r3, "state/counters/sessions"))
	served := n.config("r2")
	n.must(n.Daemons["r2"].Client.Set(t.Context(), client.Edit{Replace: []client.Assignment{{Path: "/", Value: served}}}))
	if n.get("r2", state) != "ESTABLISHED" || n.get("r2", msdpPeer(r3, "state/counters/sessions")) != sessions {
		t.Error("sending the configuration back has reset the session")
	}
	n.restart("r2", sigterm)
	n.awaitValue("r2", state, "ESTABLISHED")

	subscribed, err := n.Daemons["r2"].Client.Fetch(t.Context(), "/")
	n.must(err)
	preview, err := n.cli("r2", "set", "--dry-run", msdpPeer(r3, "config/password"), password+"2")
	n.must(err)
	unchanged, err := n.cli("r2", "set", "--dry-run", msdpPeer(r3, "config/sa-limit"), "5")
	n.must(err)
	refusal := n.trySet("r2", msdpPeer(r3, "config/password"), strings.Repeat(password+"é", 8))
	file := write(t, filepath.Join(t.TempDir(), "served.json"), served)
	checked, _ := n.command("r2", coppice(t), "check", file)
	for what, c := range map[string]struct{ text, want string }{
		"Get":              {n.get("r2", "/"), `"password":"(hidden)"`},
		"Subscribe":        {string(subscribed.JSON(tree.Plain)), `"password":"(hidden)"`},
		"a dry run":        {preview, `password = "(hidden)"`},
		"another dry run":  {unchanged, "sa-limit = 5"},
		"a refusal":        {fmt.Sprint(refusal), "longer than 80 octets"},
		"a file with none": {checked, "give the secret itself"},
		"the log":          {n.Daemons["r2"].Log(), "config/password"},
	} {
		if strings.Contains(c.text, password) || !strings.Contains(c.text, c.want) {
			t.Errorf("%s has the password, or lacks %q:\n%s", what, c.want, c.text)
		}
	}
	n.wantOnlyPrivateFilesToHold("r2", password)
}

func (n *network) wantOnlyPrivateFilesToHold(router, secret string) {
	n.t.Helper()
	files, _ := filepath.Glob(filepath.Join(n.Daemons[router].Dir, "*"))
	var holders []string
	for _, name := range files {
		text, _ := os.ReadFile(name) // a socket cannot be read
		if !strings.Contains(string(text), secret) {
			continue
		}
		holders = append(holders, filepath.Base(name))
		if info, err := os.Stat(name); err != nil || info.Mode().Perm() != 0o600 {
			n.t.Errorf("others may read %s", name)
		}
	}
	if !slices.Contains(holders, "config.json") {
		n.t.Errorf("only %v have it", holders)
	}
}

// rawPeer makes a host a peer of a router's, and returns the host's end of the connection.
func (n *network) rawPeer(router, host string, settings ...string) (net.Conn, netip.Addr) {
	n.t.Helper()
	link := router + "-" + host
	addr := n.addr(host, link, inet.IPv4)
	var listener net.Listener
	n.must(n.Nodes[host].Do(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(n.t.Context(), "tcp4", netip.AddrPortFrom(addr, wire.Port).String())
		return err
	}))
	defer listener.Close()
	defer time.AfterFunc(patience, func() { _ = listener.Close() }).Stop()
	pairs := []string{msdpPeer(addr, "config/local-address"), n.addr(router, link, inet.IPv4).String()}
	for pair := range slices.Chunk(settings, 2) {
		pairs = append(pairs, msdpPeer(addr, "config/"+pair[0]), pair[1])
	}
	n.set(router, pairs...)
	conn, err := listener.Accept()
	n.must(err)
	n.t.Cleanup(func() { _ = conn.Close() })
	n.must(conn.SetDeadline(time.Now().Add(4 * patience)))
	return conn, addr
}

// sourceActives returns messages for so many channels.
func sourceActives(rp netip.Addr, entries int) (stream []byte) {
	var channels []inet.Channel
	for n := range entries {
		channels = append(channels, inet.Channel{
			Source: netip.AddrFrom4([4]byte{172, 16, byte(n), byte(n >> 8)}), Group: netip.AddrFrom4([4]byte{238, byte(n), byte(n >> 8), byte(n >> 16)}),
		})
	}
	for some := range slices.Chunk(channels, wire.MaxEntries) {
		stream = wire.SourceActive{RP: rp, Channels: some}.Append(stream)
	}
	return stream
}

func TestMSDPPeersThatFloodOrNeverReadHarmNobody(t *testing.T) {
	t.Parallel()
	const limit = 100_000
	n := startPlain(t, twoDomains)
	r2, r3 := n.peerRPs()
	_, deaf := n.rawPeer("r3", "tv")
	flood, flooder := n.rawPeer("r3", "pc", "sa-limit", fmt.Sprint(limit))
	_, err := flood.Write(sourceActives(flooder, limit+500))
	n.must(err)
	n.awaitValue("r3", msdpPeer(flooder, "state/drops/limit"), "500")
	n.awaitValue("r2", msdpPeer(r3, "state/sa-count"), fmt.Sprint(limit))
	if sent := n.number("r3", msdpPeer(deaf, "state/counters/entries-sent")); sent == 0 || sent > limit*3/4 {
		t.Errorf("%d entries were taken for a peer that does not read", sent)
	}
	n.awaitLog("r3", "an MSDP peer is at its limit")

	_, err = flood.Write([]byte{1, 0, 0})
	n.must(err)
	n.awaitLog("r3", "the peer sent a malformed message")

	var stranger net.Conn
	n.must(n.Nodes["pc"].Do(func() (err error) {
		stranger, err = new(net.Dialer).DialContext(t.Context(), "tcp4", netip.AddrPortFrom(r3, wire.Port).String())
		return err
	}))
	defer stranger.Close()
	n.must(stranger.SetDeadline(time.Now().Add(patience)))
	if _, err := stranger.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("an address that is no peer of this one got %v", err)
	}

	n.join("tv", n.stream("src", asm(inet.IPv4)), traffic.AnySource).flows()
	n.awaitValue("r3", msdpPeer(r2, "state/counters/sessions"), "1")
}

// busyMSDP gives r1, which has the peer of everything.yaml, an entry and a session that has failed.
func (n *network) busyMSDP() {
	n.t.Helper()
	r1, r3 := n.addr("r1", "lan", inet.IPv4), n.addr("r3", "lan", inet.IPv4)
	n.set("r3", msdpPeer(r1, "config"), fmt.Sprintf(`{"local-address": "%v", "password": "only for tests"}`, r3))
	n.setRP(n.addr("r3", "r3-pc", inet.IPv4), "r3")
	n.stream("pc", netip.MustParseAddr("239.7.7.7"))
}

// msdpWithFRR has FRR connect to one Coppice router and listen for another. Each has a source for the other.
func msdpWithFRR(t *testing.T) {
	t.Parallel()
	n := startWithFRR(t, `
routers: [r1, r2, r3]
hosts: [src, tv, pc]
links: [[r1, r2], [r2, r3], [src, r1], [r2, tv], [r3, pc]]
`, `ip pim rp 10.0.1.2 224.0.0.0/4
ip msdp timers 60 75 2
ip msdp peer 10.0.1.1 source 10.0.1.2
ip msdp peer 10.0.2.3 source 10.0.2.2`, "r2")
	for router, link := range map[string]string{"r1": "r1-r2", "r3": "r2-r3"} {
		own, frr := n.addr(router, link, inet.IPv4), n.addr("r2", link, inet.IPv4)
		n.setRP(own, router)
		n.set(router, msdpPeer(frr, "config/local-address"), own.String())
		n.awaitValue(router, msdpPeer(frr, "state/session-state"), "ESTABLISHED")
	}
	ours, theirs := n.sender("src", asm(inet.IPv4), 100), n.sender("tv", asm(inet.IPv4).Next(), 100)
	atFRR, beyondFRR, fromFRR := n.join("tv", ours, traffic.AnySource), n.join("pc", ours, traffic.AnySource), n.join("pc", theirs, traffic.AnySource)
	ours.Start(t.Context())
	theirs.Start(t.Context())
	for _, r := range []receiver{atFRR, beyondFRR, fromFRR} {
		r.flows()
	}
	n.awaitValue("r3", cacheEntry(ours.Channel, "rp"), "10.0.1.1")
	n.awaitValue("r1", cacheEntry(theirs.Channel, "rp"), n.get("r3", cacheEntry(theirs.Channel, "rp")))
	frr := n.addr("r2", "r1-r2", inet.IPv4)
	for leaf, want := range map[string]string{"counters/packets-sent": "1", "counters/sessions": "1", "drops/malformed": "0"} {
		n.awaitValue("r1", msdpPeer(frr, "state/"+leaf), want)
	}
}

// BenchmarkMSDP measures the daemon that caches 100,000 entries and passes them on to another.
func BenchmarkMSDP(b *testing.B) {
	const entries = 100_000
	for b.Loop() {
		n := startPlain(b, twoDomains)
		_, r3 := n.peerRPs()
		conn, peer := n.rawPeer("r3", "pc")
		pid := n.Daemons["r3"].Process.Pid
		stream := sourceActives(peer, entries)
		for round, work := range []string{"new", "refresh"} {
			before := cpuTime(pid)
			_, err := conn.Write(stream)
			n.must(err)
			n.awaitValue("r3", msdpPeer(peer, "state/counters/entries-received"), fmt.Sprint((round+1)*entries))
			n.awaitValue("r2", msdpPeer(r3, "state/sa-count"), fmt.Sprint(entries))
			sample("100,000 Source-Active entries", "ms of CPU", work, bench.Ours, milliseconds(cpuTime(pid)-before))
		}
		sample("A daemon with 100,000 Source-Active entries", "MB", "resident", bench.Ours, memory("VmRSS", pid)/1e6)
	}
}
