package msdp_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/msdp"
)

// rpfPeer has each peer announce a channel of its own, and returns the one that is believed.
func (x *bench) rpfPeer(rp netip.Addr) (chosen netip.Addr, rule msdp.Rule) {
	x.t.Helper()
	x.run(5 * time.Minute) // the routes are asked for again, and the cache is empty
	for n, from := range []netip.Addr{a, b, c} {
		x.announce(from, rp, channel(n))
	}
	if len(x.cache) > 1 {
		x.t.Fatalf("%d peers were believed", len(x.cache))
	}
	for _, entry := range x.cache {
		return entry.Peer, entry.Rule
	}
	return netip.Addr{}, 0
}

// RFC 3618 §10.1.3. Each step adds a rule that beats the last.
func TestTheFirstRuleThatMatchesDecides(t *testing.T) {
	x := established(t, a, b, c)
	want := func(rp, peer netip.Addr, rule msdp.Rule) {
		t.Helper()
		if got, by := x.rpfPeer(rp); got != peer || by != rule {
			t.Errorf("got %v by rule %d, want %v by %d", got, by, peer, rule)
		}
	}
	want(farRP, netip.Addr{}, 0)
	wantEqual(t, "drops", x.peers[a].Drops, msdp.Drops{PeerRPF: 1})

	x.kernel.paths = map[netip.Addr]engine.Path{farRP: via(low), a: via(low), b: via(low), c: via(self)}
	want(farRP, b, msdp.SameNextHop)
	x.edit(c, func(p *msdp.PeerConfig) { p.StaticRPF = prefixes("0.0.0.0/0") })
	want(farRP, c, msdp.StaticPeer)
	x.edit(a, func(p *msdp.PeerConfig) { p.StaticRPF = prefixes("10.0.0.0/30", "203.0.113.0/24") })
	want(farRP, a, msdp.StaticPeer)
	x.kernel.paths[farRP] = via(a, b)
	want(farRP, b, msdp.PeerIsNextHop)
	x.kernel.paths[a] = via(b)
	want(a, a, msdp.PeerIsRP)

	// A peer that is down is not eligible.
	x.Disconnected(x.now, b, errRefused)
	want(farRP, a, msdp.PeerIsNextHop)
	x.Disconnected(x.now, a, errRefused)
	want(a, c, msdp.StaticPeer)
	want(farRP, c, msdp.StaticPeer)

	x.kernel.paths[farRP] = engine.Path{Local: true}
	want(farRP, netip.Addr{}, 0)
	wantEqual(t, "tracked addresses", x.kernel.tracked, 0)
}

func TestTheOnlyPeerIsBelievedButForOurOwnAddress(t *testing.T) {
	x := established(t, a, b)
	x.config.Originator = self
	x.edit(b, func(p *msdp.PeerConfig) { p.Disabled = true })
	x.announce(a, farRP, channel(0))
	x.announce(a, self, channel(1))
	wantEqual(t, "entries", len(x.cache), 1)
	wantEqual(t, "the rule", x.cache[channel(0)].Rule, msdp.OnlyPeer)
	x.wantTold() // nothing goes back where it came from
}

// §10.2.
func TestMeshGroups(t *testing.T) {
	x := established(t, low, a, b, c)
	for addr, group := range map[netip.Addr]string{a: "core", b: "core", c: "edge"} {
		x.edit(addr, func(p *msdp.PeerConfig) { p.MeshGroup = group })
	}
	x.announce(a, farRP, channel(0))
	wantEqual(t, "the rule", x.cache[channel(0)].Rule, msdp.MeshMember)
	x.wantTold(low, c)
	x.announce(low, low, channel(1))
	x.wantTold(a, b, c)
	x.announce(low, farRP, channel(2))
	x.wantTold()
	x.originate(channel(3), nil)
	x.wantTold(low, a, b, c)
}

func TestARouteIsAskedForOnceForManyMessages(t *testing.T) {
	x := established(t, a, b)
	x.kernel.paths[farRP] = via(a)
	for n := range 100 {
		x.announce(a, farRP, channel(n))
	}
	wantEqual(t, "lookups", x.kernel.lookups, 1)
}
