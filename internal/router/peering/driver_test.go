package peering

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
)

var lower, higher = netip.MustParseAddr("127.6.39.1"), netip.MustParseAddr("127.6.39.2")

// A speaker is an engine and a driver, with a lock for a loop.
type speaker struct {
	t      *testing.T
	engine *msdp.Engine
	driver *Driver

	mu      sync.Mutex
	device  Device
	state   msdp.PeerState
	stopped bool
}

func now() engine.Instant { return engine.Instant(time.Since(epoch)) }

var epoch = time.Now()

func newSpeaker(t *testing.T, port uint16, local, peer netip.Addr, password msdp.Password) *speaker {
	s := &speaker{t: t, engine: msdp.New(nil)}
	s.driver = New(Options{Engine: s.engine, Now: now, Do: s.do, Log: func(slog.Level, string, ...slog.Attr) {}})
	s.driver.sockets.port = port
	s.configure(local, peer, password)
	t.Cleanup(func() {
		_ = s.do(func() {
			s.driver.Close()
			s.stopped = true
		})
	})
	return s
}

func (s *speaker) configure(local, peer netip.Addr, password msdp.Password) {
	settings := msdp.DefaultPeerConfig(local)
	settings.Password = password
	settings.ConnectRetry = 100 * time.Millisecond
	config := msdp.DefaultConfig()
	config.Peers = map[netip.Addr]msdp.PeerConfig{peer: settings}
	_ = s.do(func() { s.engine.SetConfig(now(), config) })
}

func (s *speaker) do(job func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return errors.New("stopped")
	}
	job()
	for more := !s.stopped; more; more = s.engine.Deadline() <= now() {
		s.engine.Advance(now())
		out := s.engine.Flush()
		s.driver.Apply(&out, s.device)
		for _, c := range out.Peers {
			s.state = *c.State
		}
	}
	return nil
}

// await runs the timers of some speakers until the first has a state.
func await(what string, holds func(msdp.PeerState) bool, speakers ...*speaker) {
	first := speakers[0]
	first.t.Helper()
	var state msdp.PeerState
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		for _, s := range speakers {
			_ = s.do(func() {})
		}
		_ = first.do(func() { state = first.state })
		if holds(state) {
			return
		}
	}
	first.t.Fatalf("%s: got %+v", what, state)
}

func isUp(s msdp.PeerState) bool { return s.State == msdp.Established }

func failedWith(text string) func(msdp.PeerState) bool {
	return func(s msdp.PeerState) bool { return !isUp(s) && strings.Contains(s.LastError, text) }
}

// occupy listens on a free port, which needs no privilege.
func occupy(t *testing.T) (net.Listener, uint16) {
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp4", netip.AddrPortFrom(higher, 0).String())
	testkit.Must(t, err)
	return l, netip.MustParseAddrPort(l.Addr().String()).Port()
}

func TestEachFailureIsNamedAndThenOvercome(t *testing.T) {
	other, port := occupy(t)
	passive := newSpeaker(t, port, higher, lower, "one")
	await("a port in use", failedWith("another program listens"), passive)
	testkit.Must(t, other.Close())
	await("listening", func(s msdp.PeerState) bool { return s.State == msdp.Listen }, passive)

	active := newSpeaker(t, port, lower, higher, "two")
	await("a wrong password", failedWith("another password"), active, passive)
	passive.configure(higher, lower, "two")
	await("the right one", isUp, active, passive)

	_ = active.do(func() {
		for n := range 20_000 { // several windows
			c := inet.Channel{Source: netip.AddrFrom4([4]byte{10, 0, 0, 1}), Group: netip.AddrFrom4([4]byte{239, 0, byte(n >> 8), byte(n)})}
			active.engine.Originate(now(), c, netip.AddrFrom4([4]byte{10, 0, 0, 2}), nil)
		}
	})
	await("the entries", func(s msdp.PeerState) bool { return s.Entries == 20_000 }, passive, active)

	_ = passive.do(func() { passive.device = NoDevice })
	await("a VRF with no device", failedWith("no device"), passive, active)
	await("the end of the session", func(s msdp.PeerState) bool { return !isUp(s) }, active, passive)
	_ = passive.do(func() { passive.device = DefaultInstance })
	await("its return", isUp, passive, active)
}

func TestAPeerGetsATenthOfTheLoopAfterItsFirstSecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPace()
		var used time.Duration
		for began := time.Now(); time.Since(began) < time.Minute; p.wait(t.Context()) {
			_ = p.charge(func(job func()) error { job(); return nil }, func() { time.Sleep(time.Millisecond) })
			used += time.Millisecond
		}
		if used.Round(100*time.Millisecond) != 7*time.Second {
			t.Error("it had", used)
		}
	})
}
