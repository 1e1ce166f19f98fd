package anycast

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

var (
	peer            = Peer{RP: netip.MustParseAddr("192.0.2.9"), Self: netip.MustParseAddr("192.0.2.1"), Addr: netip.MustParseAddr("192.0.2.2")}
	request         = wire.RegisterStop{Group: netip.MustParseAddr("224.0.0.0"), Source: peer.RP}
	acknowledgement = wire.RegisterStop{Group: request.Group, Source: netip.IPv4Unspecified()}
)

type fixture struct {
	machinetest.Recorder
	*Agent
}

func (f *fixture) SendSources(Peer) { f.Do("sources") }

func (f *fixture) SendUnicast(_, _ netip.Addr, m wire.Message) {
	f.Do("%s", map[wire.Message]string{request: "request", acknowledgement: "acknowledgement"}[m])
}

func start() *fixture {
	f := &fixture{}
	f.Agent = NewAgent(inet.IPv4, f.Clock(), f)
	f.SetPeers([]Peer{peer})
	return f
}

func TestPeerIsAskedUntilItAnswersOrGoes(t *testing.T) {
	for name, c := range map[string]struct {
		then func(*fixture)
		want int
	}{
		"no answer":           {func(*fixture) {}, maxRequests},
		"an answer":           {func(f *fixture) { f.Receive(peer.Addr, acknowledgement) }, 3},
		"a stranger's answer": {func(f *fixture) { f.Receive(peer.Addr.Next(), acknowledgement) }, maxRequests},
		"the route goes":      {func(f *fixture) { f.SetPeers(nil) }, 3},
		"the same peers":      {func(f *fixture) { f.SetPeers([]Peer{peer}) }, maxRequests},
	} {
		f := start()
		f.Run(time.Second)
		c.then(f)
		f.Run(time.Hour)
		if got := strings.Count(f.Actions(), "request"); got != c.want {
			t.Errorf("%s: %d requests, want %d", name, got, c.want)
		}
	}
}

func TestOnlyPeersAreAnsweredAndOnceASecond(t *testing.T) {
	f := start()
	f.Receive(peer.Addr, acknowledgement)
	f.Receive(peer.Addr.Next(), request)
	f.Receive(peer.Addr, wire.RegisterStop{Group: netip.MustParseAddr("239.1.1.1"), Source: peer.RP})
	if got := f.Actions(); got != "" {
		t.Error("got", got)
	}
	for range 20 {
		f.Receive(peer.Addr, request)
		f.Run(100 * time.Millisecond)
	}
	if got := f.Actions(); got != "acknowledgement; sources; acknowledgement; sources" {
		t.Error("got", got)
	}
}
