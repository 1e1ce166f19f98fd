package e2e

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// In these tests one goroutine plays all that is upstream of a router. So a skew is a number of
// packets, and a stall of the machine changes nothing.

// forked has two links from src into the router.
const forked = "routers: [r1]\nhosts: [src, tv]\nlinks: [{name: a, nodes: [src, r1]}, {name: b, nodes: [src, r1]}, [r1, tv]]"

const viewersPort = 5004

// ampleBuffer holds a whole burst, so that a socket loses nothing.
const ampleBuffer = 64 << 20

// A feed sends hand-made packets of one channel on one of src's links.
type feed struct {
	n       *network
	fd      int
	channel inet.Channel
	from    uint16
	to      uint16
	ttl     uint8
	mtu     int // if set, IPv4 packets are numbered by their last two octets, and cut to fit
}

func (n *network) feedOn(link string, c inet.Channel) feed {
	fd := n.rawSocket("src", link, 0)
	n.t.Cleanup(func() { _ = unix.Close(fd) })
	return feed{n: n, fd: fd, channel: c, from: 4000, to: viewersPort, ttl: 9}
}

func (f feed) packets(payload []byte) [][]byte {
	udp := append(append16(nil, f.from, f.to, uint16(8+len(payload)), 0), payload...)
	packet := inet.Datagram{Src: f.channel.Source, Dst: f.channel.Group, Protocol: inet.UDP, TTL: f.ttl, Payload: udp}.SealUDP().Marshal()
	if f.mtu == 0 {
		return [][]byte{packet}
	}
	whole, err := inet.ParseTransit(packet, 0)
	f.n.must(err)
	copy(packet[4:], payload[len(payload)-2:])
	clear(packet[6:8])
	return whole[0].Forward(f.mtu) // whose header is a part of packet
}

// groupFrame puts an Ethernet header before a packet.
func groupFrame(group netip.Addr, packet []byte) []byte {
	etherType := uint16(unix.ETH_P_IP)
	if group.Is6() {
		etherType = unix.ETH_P_IPV6
	}
	return slices.Concat(groupMAC(group), append16([]byte{2, 0, 0, 0, 0, 1}, etherType), packet)
}

func (f feed) sendPacket(packet []byte) {
	if _, err := unix.Write(f.fd, groupFrame(f.channel.Group, packet)); err != nil {
		f.n.t.Error(err)
	}
}

func (f feed) send(payload []byte) {
	for _, packet := range f.packets(payload) {
		f.sendPacket(packet)
	}
}

// plain returns a payload that says nothing of its order, but for the number at its end.
func plain(number int) []byte { return numbered(number, 1, 200) }

func rtp(number int, sequence uint16, ssrc uint32) []byte {
	payload := plain(number)
	copy(payload, binary.BigEndian.AppendUint32(append16([]byte{0x80, 33}, sequence, 0, 0), ssrc))
	return payload
}

// A screen is a real socket at tv, so it gets only what has right checksums.
type screen struct {
	t    testing.TB
	conn *net.UDPConn

	mu       sync.Mutex
	payloads [][]byte
	senders  map[netip.AddrPort]bool
}

// view joins a channel, or any source of a group.
func (n *network) view(c inet.Channel, port int) *screen {
	v := &screen{t: n.t, senders: map[netip.AddrPort]bool{}}
	n.must(n.Nodes["tv"].Do(func() error {
		link, err := net.InterfaceByName(n.linkOf("tv"))
		if err != nil {
			return err
		}
		v.conn, err = traffic.Listen(netip.AddrPortFrom(c.Group, uint16(port)), link.Name, ampleBuffer)
		if err != nil {
			return err
		}
		if c.IsAnySource() {
			return traffic.Subscribe(v.conn, link, c, traffic.AnySource)
		}
		return traffic.Subscribe(v.conn, link, c, traffic.Named)
	}))
	n.t.Cleanup(v.leave)
	go v.read()
	return v
}

func (v *screen) leave() { _ = v.conn.Close() }

func (v *screen) read() {
	for buffer := make([]byte, 1<<16); ; {
		size, from, err := v.conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		v.mu.Lock()
		v.payloads = append(v.payloads, slices.Clone(buffer[:size]))
		v.senders[from] = true
		v.mu.Unlock()
	}
}

func (v *screen) all() [][]byte {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.payloads)
}

// numbers returns what ends each payload.
func (v *screen) numbers() (numbers []int) {
	for _, payload := range v.all() {
		numbers = append(numbers, int(binary.BigEndian.Uint64(payload[len(payload)-8:])))
	}
	return numbers
}

// until waits for so many packets, and for the highest number among them.
func (v *screen) until(want []int) []int {
	last := slices.Max(want)
	for deadline := time.Now().Add(patience / 4); ; time.Sleep(2 * time.Millisecond) {
		got := v.numbers()
		if len(got) >= len(want) && slices.Contains(got, last) || time.Now().After(deadline) {
			return got
		}
	}
}

// difference describes where two lists part, or is empty.
func difference(got, want []int) string {
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	if at == len(got) && at == len(want) {
		return ""
	}
	return fmt.Sprintf("got %d packets, want %d; from the %dth on, got %v, want %v", len(got), len(want), at, got[at:min(at+12, len(got))], want[at:min(at+12, len(want))])
}

func (v *screen) getsInOrder(want []int) {
	v.t.Helper()
	if d := difference(v.until(want), want); d != "" {
		v.t.Fatal(d)
	}
}

// getsOnce returns how many came after a later one.
func (v *screen) getsOnce(want []int) (reordered int) {
	v.t.Helper()
	got := v.until(want)
	if d := difference(slices.Sorted(slices.Values(got)), want); d != "" {
		v.t.Fatal(d)
	}
	highest := got[0]
	for _, number := range got {
		if number < highest {
			reordered++
		}
		highest = max(highest, number)
	}
	return reordered
}

func upTo(count int) (numbers []int) {
	for number := range count {
		numbers = append(numbers, number)
	}
	return numbers
}

// A duet sends one stream two ways, each of which may lag or be cut.
type duet struct {
	ways [2]func(number int)
	lags [2]int // in packets
	cut  [2]atomic.Bool
	sent atomic.Int64
}

func (p *duet) step(step, count int) {
	for way, send := range p.ways {
		if number := step - p.lags[way]; number >= 0 && number < count && !p.cut[way].Load() {
			send(number)
		}
	}
}

// burst sends so many packets as fast as it can.
func (p *duet) burst(count int) {
	for step := range count + max(p.lags[0], p.lags[1]) {
		p.step(step, count)
	}
}

// play sends up to a thousand packets a second. Its result lets the slower way catch up, and says how many there were.
func (p *duet) play(tb testing.TB) (stop func() int) {
	ctx, cancel := context.WithCancel(tb.Context())
	done := make(chan int, 1)
	go func() {
		step := 0
		for tick := time.Tick(time.Millisecond); ctx.Err() == nil; <-tick {
			p.step(step, step+1)
			step++
			p.sent.Store(int64(step))
		}
		for rest := range max(p.lags[0], p.lags[1]) {
			p.step(step+rest, step)
		}
		done <- step
	}()
	stop = sync.OnceValue(func() int {
		cancel()
		return <-done
	})
	tb.Cleanup(func() { stop() })
	return stop
}

// runs waits until so many more packets have been sent.
func (p *duet) runs(tb testing.TB, count int) {
	tb.Helper()
	until := p.sent.Load() + int64(count)
	await(tb, "sending", true, func() bool { return p.sent.Load() >= until })
}

// twoPaths makes src a PIM neighbour on both links, with a source beyond it by way of a.
func twoPaths(tb testing.TB, f inet.Family) (n *network, c inet.Channel) {
	n = start(tb, forked)
	c = inet.Channel{Source: netip.MustParseAddr([]string{"192.0.2.1", "2001:db8::1"}[f]), Group: ssm(f)}
	for _, link := range []string{"a", "b"} {
		n.inject("src", link, helloForever(n.neighborOn(link, f)))
	}
	n.awaitValue("r1", "PIM/global/state/neighbor-count", "2")
	n.routeBy("a", c.Source)
	return n, c
}

func (n *network) neighborOn(link string, f inet.Family) netip.Addr {
	if f == inet.IPv6 {
		return netip.MustParseAddr("fe80::2")
	}
	return n.addr("src", link, f)
}

func (n *network) routeBy(link string, source netip.Addr) {
	n.t.Helper()
	n.ip("r1", "route replace %v via %v dev %s", source, n.neighborOn(link, inet.FamilyOf(source)), link)
}

// switchTo moves the route, and waits for the end of the switch.
func (n *network) switchTo(link string, c inet.Channel) {
	n.t.Helper()
	n.routeBy(link, c.Source)
	n.awaitRoute("r1", c, link+">tv JOINED")
	n.awaitValue("r1", routePath(c, "state/switch"), "")
}

func livePolicy(f inet.Family, rest string) string {
	return fmt.Sprintf("PIM/global/live-live/policies/policy[groups=%v]/%s", f.AllGroups(), rest)
}

// viewLive turns live-live on, and joins a channel.
func (n *network) viewLive(c inet.Channel) *screen {
	n.t.Helper()
	n.set("r1", livePolicy(inet.FamilyOf(c.Group), "config/spare-interface"), "b")
	tv := n.view(c, viewersPort)
	n.awaitValue("r1", routePath(c, "state/protection"), "PROTECTED")
	return tv
}

// samePackets returns a duet that sends the same payloads on a and b.
func (n *network) samePackets(c inet.Channel, lagA, lagB int) *duet {
	p := &duet{lags: [2]int{lagA, lagB}}
	for way, link := range []string{"a", "b"} {
		f := n.feedOn(link, c)
		p.ways[way] = func(number int) { f.send(plain(number)) }
	}
	return p
}

func (n *network) mergeCounter(name string) int {
	return n.number("r1", makeBeforeBreak+"state/counters/"+name)
}
