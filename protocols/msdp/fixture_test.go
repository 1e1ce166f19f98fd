package msdp_test

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// We listen for the peer low, and connect to a, b and c.
var (
	self    = netip.MustParseAddr("192.0.2.5")
	low     = netip.MustParseAddr("192.0.2.1")
	a, b, c = netip.MustParseAddr("192.0.2.11"), netip.MustParseAddr("192.0.2.12"), netip.MustParseAddr("192.0.2.13")
	farRP   = netip.MustParseAddr("203.0.113.1")
)

// channel returns the nth of many.
func channel(n int) inet.Channel {
	return inet.Channel{Source: netip.MustParseAddr("198.51.100.7"), Group: netip.AddrFrom4([4]byte{239, byte(n >> 16), byte(n >> 8), byte(n)})}
}

func channels(from, count int) (list []inet.Channel) {
	for n := range count {
		list = append(list, channel(from+n))
	}
	return list
}

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// routes is a kernel.
type routes struct {
	paths            map[netip.Addr]engine.Path
	tracked, lookups int
}

func (r *routes) Track(addr netip.Addr) engine.Path {
	r.tracked++
	r.lookups++
	return r.paths[addr]
}

func (r *routes) Untrack(netip.Addr)                { r.tracked-- }
func (r *routes) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }

func via(gateways ...netip.Addr) (path engine.Path) {
	for _, gateway := range gateways {
		path.Hops = append(path.Hops, engine.Hop{Interface: "up", Gateway: gateway})
	}
	return path
}

// A remote is the far end of a connection.
type remote struct {
	asked  []*msdp.Connection
	stuck  bool // it does not read
	silent bool // it sends no KeepAlives
	unread int
	// These have come.
	keepAlives int
	messages   []timedMessage
}

type timedMessage struct {
	wire.SourceActive

	at engine.Instant
}

// A bench is an engine with a driver, and what it has put out.
type bench struct {
	*msdp.Engine

	t       testing.TB
	now     engine.Instant
	config  msdp.Config
	kernel  routes
	remotes map[netip.Addr]*remote
	peers   map[netip.Addr]*msdp.PeerState
	cache   map[inet.Channel]*msdp.EntryState
	sources []msdp.Source
}

// newBench leaves the peers unconnected.
func newBench(t testing.TB, peers ...netip.Addr) *bench {
	x := &bench{
		t: t, config: msdp.DefaultConfig(), kernel: routes{paths: map[netip.Addr]engine.Path{}},
		remotes: map[netip.Addr]*remote{}, peers: map[netip.Addr]*msdp.PeerState{}, cache: map[inet.Channel]*msdp.EntryState{},
	}
	x.Engine = msdp.New(&x.kernel)
	x.config.Peers = map[netip.Addr]msdp.PeerConfig{}
	for _, addr := range peers {
		x.config.Peers[addr] = msdp.DefaultPeerConfig(self)
		x.remotes[addr] = &remote{}
	}
	x.apply()
	return x
}

func established(t testing.TB, peers ...netip.Addr) *bench {
	x := newBench(t, peers...)
	for _, addr := range peers {
		x.connect(addr)
	}
	return x
}

func (x *bench) apply() {
	config := x.config
	config.Peers = maps.Clone(config.Peers)
	x.SetConfig(x.now, config)
	x.settle()
}

func (x *bench) edit(addr netip.Addr, change func(*msdp.PeerConfig)) {
	config := x.config.Peers[addr]
	change(&config)
	x.config.Peers[addr] = config
	x.apply()
}

func (x *bench) connect(addr netip.Addr) {
	x.Connected(x.now, addr)
	x.settle()
}

func (x *bench) receive(from netip.Addr, m wire.Message) {
	x.Receive(x.now, from, m.Append(nil))
	x.settle()
}

func (x *bench) announce(from, rp netip.Addr, list ...inet.Channel) {
	for some := range slices.Chunk(list, wire.MaxEntries) {
		x.receive(from, wire.SourceActive{RP: rp, Channels: some})
	}
}

func (x *bench) originate(ch inet.Channel, packet []byte) {
	x.Originate(x.now, ch, self, packet)
	x.settle()
}

// settle takes turns until nothing is due.
func (x *bench) settle() {
	for more := true; more; more = x.Deadline() <= x.now {
		x.Advance(x.now)
		x.turn()
	}
}

func (x *bench) turn() {
	out := x.Flush()
	for _, change := range out.Connections {
		x.remotes[change.Key].asked = append(x.remotes[change.Key].asked, change.State)
	}
	record(x.peers, out.Peers)
	record(x.cache, out.Entries)
	x.sources = append(x.sources, out.Sources...)
	for _, w := range out.Writes {
		x.write(w)
	}
}

func (x *bench) write(w msdp.Write) {
	r := x.remotes[w.Peer]
	for stream := w.Data; len(stream) > 0; {
		m, length, err := wire.Decode(stream)
		if err != nil || length == 0 || length > 9192 {
			x.t.Fatalf("%d octets, %v", length, err)
		}
		if sa, is := m.(wire.SourceActive); is {
			r.messages = append(r.messages, timedMessage{sa, x.now})
		} else {
			r.keepAlives++
		}
		stream = stream[length:]
	}
	if r.stuck {
		r.unread += len(w.Data)
	} else {
		x.Written(x.now, w.Peer, len(w.Data))
	}
}

func record[K comparable, S any](table map[K]*S, changes []engine.Change[K, S]) {
	for _, change := range changes {
		table[change.Key] = change.State
		if change.State == nil {
			delete(table, change.Key)
		}
	}
}

// run lets time pass, in which the peers keep their sessions alive.
func (x *bench) run(d time.Duration) {
	end := x.now.Add(d)
	for x.now < end {
		for addr, r := range x.remotes {
			if !r.silent {
				x.Receive(x.now, addr, wire.KeepAlive{}.Append(nil))
			}
		}
		x.settle()
		x.now = min(end, x.Deadline(), x.now.Add(30*time.Second))
		x.settle()
	}
}

// take returns the channels that a peer has been told of since the last call.
func (x *bench) take(addr netip.Addr) (told []inet.Channel) {
	for _, m := range x.remotes[addr].messages {
		told = append(told, m.Channels...)
	}
	x.remotes[addr].messages = nil
	return told
}

// wantTold checks which peers have been told of anything, in the order of their addresses.
func (x *bench) wantTold(want ...netip.Addr) {
	x.t.Helper()
	var got []netip.Addr
	for _, addr := range slices.SortedFunc(maps.Keys(x.remotes), netip.Addr.Compare) {
		if len(x.take(addr)) > 0 {
			got = append(got, addr)
		}
	}
	if !slices.Equal(got, want) {
		x.t.Errorf("%v were told, and not %v", got, want)
	}
}

func (x *bench) wantState(addr netip.Addr, state msdp.SessionState, lastError string) {
	x.t.Helper()
	if got := x.peers[addr]; got.State != state || !strings.Contains(got.LastError, lastError) {
		x.t.Fatalf("got %v after %q; want %v after %q", got.State, got.LastError, state, lastError)
	}
}

func wantEqual[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}
