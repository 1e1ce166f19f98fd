package router

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/pim"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

// A tenant is a VRF with the default instance's addresses, on the links NAME-up and NAME-lan.
type tenant struct {
	*world

	name    string
	index   int // of its upstream link; the other has the next
	entries map[inet.Channel][]string
}

func (v *tenant) Apply(u dataplane.Update) error {
	for _, c := range u.Entries {
		delete(v.entries, c.Key)
		if c.State != nil {
			v.entries[c.Key] = c.State.Outgoing
		}
	}
	return nil
}

func (v *tenant) Track(netip.Addr) engine.Path {
	return engine.Path{Hops: []engine.Hop{{Interface: v.name + "-up", Gateway: on("up", 1)}}}
}

// report has a host ask for a channel, or leave it.
func (v *tenant) report(kind wire.RecordType, c inet.Channel) {
	report := wire.Report{Records: []wire.Record{{Type: kind, Group: c.Group, Sources: []netip.Addr{c.Source}}}}
	v.in.addReport(socket.Packet{Ifindex: v.index + 1, Data: wire.Encode(on("lan", 9), report).Marshal()})
}

// A landlord is a world with some tenants.
type landlord struct {
	*world

	tenants  map[string]*tenant
	config   Config
	links    map[string]rtnl.Link
	attached map[string]port
}

func newLandlord(t *testing.T, runDir string, count int) *landlord {
	t.Helper()
	l := &landlord{world: newWorld(t, runDir), tenants: map[string]*tenant{}, config: asPIMRouter("lan"), links: testLinks(), attached: attached()}
	l.config.VRFs = map[string]Instance{}
	for n := range count {
		v := &tenant{world: l.world, name: fmt.Sprint("v", n), index: 10 + 2*n, entries: map[inet.Channel][]string{}}
		for offset, like := range []string{"up", "lan"} {
			link := testLinks()[like]
			link.Name, link.Index, link.VRF = v.name+"-"+like, v.index+offset, v.name
			l.links[link.Name], l.attached[link.Name] = link, port{link.Index, v.name}
		}
		settings := asPIMRouter(v.name + "-lan").Instance
		settings.Families[inet.IPv4].PIMInterfaces = map[string]pim.InterfaceConfig{v.name + "-up": pim.DefaultInterfaceConfig()}
		l.tenants[v.name], l.config.VRFs[v.name] = v, settings
	}
	l.do(func() {
		l.loop.backendOf = func(vrf string) backend { return l.tenants[vrf] }
		l.loop.pathsOf = func(vrf string) pathTracker { return l.tenants[vrf] }
	})
	return l
}

func (l *landlord) start(inherited bool, takeOver func()) {
	l.do(func() {
		l.loop.configure(l.config, l.links, l.attached)
		l.loop.start(inherited, takeOver)
	})
}

func (l *landlord) expectEntries(vrf, want string) {
	l.t.Helper()
	if got := fmt.Sprint(l.tenants[vrf].entries); got != want {
		l.t.Errorf("%s has %s, want %s", vrf, got, want)
	}
}

// lendTo has a tenant take a channel from the default instance.
func (l *landlord) lendTo(vrf string, c inet.Channel) {
	scope := forwarding.Scope{Groups: netip.PrefixFrom(c.Group, 32), Sources: netip.PrefixFrom(c.Source, 32)}
	settings := l.config.VRFs[vrf]
	settings.Families[inet.IPv4].PIM.Translations = forwarding.NewTranslations([]forwarding.Translation{{Name: "shared", Outer: scope, Inner: scope}})
	l.config.VRFs[vrf] = settings
	l.config.Families[inet.IPv4].Lends = true
}

func TestEachOfManyInstancesHasItsOwnRoutesAndTimers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLandlord(t, t.TempDir(), 3*vrfsPerTurn)
		l.start(false, func() {})
		for _, v := range l.tenants {
			v.report(wire.Allow, channel(0))
			v.report(wire.Allow, channel(v.index))
		}
		l.tenants["v1"].report(wire.Block, channel(0))
		time.Sleep(5 * time.Second)
		l.expect(0, 0)
		for name, v := range l.tenants {
			want := map[inet.Channel][]string{channel(0): {name + "-lan"}, channel(v.index): {name + "-lan"}}
			if name == "v1" {
				delete(want, channel(0))
			}
			l.expectEntries(name, fmt.Sprint(want))
		}

		gone := l.config
		gone.VRFs = maps.Clone(gone.VRFs)
		delete(gone.VRFs, "v2")
		var applied <-chan struct{}
		l.do(func() { applied = l.loop.configure(gone, l.links, l.attached) })
		<-applied
		synctest.Wait()
		l.expectEntries("v2", "map[]")
		l.do(func() {
			if l.loop.instances.byName["v2"] != nil || len(l.tenants["v3"].entries) != 2 {
				t.Errorf("the instances are %v", slices.Collect(maps.Keys(l.loop.instances.byName)))
			}
		})

		time.Sleep(10 * time.Minute) // nobody answers the queries
		synctest.Wait()
		for name := range l.tenants {
			l.expectEntries(name, "map[]")
		}
	})
}

func TestALentChannelStaysJoinedAcrossARestartUntilItsLastBorrowerLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		runDir := t.TempDir()
		prepare := func() *landlord {
			l := newLandlord(t, runDir, 3)
			l.lendTo("v0", channel(0))
			l.lendTo("v1", channel(0))
			return l
		}
		old := prepare()
		old.start(false, func() {})
		old.in.addPIM(socket.Packet{Ifindex: indexes["up"], Data: pimwire.Encode(on("up", 1), pimwire.Hello{HoldTime: pimwire.Forever}).Marshal()})
		old.tenants["v2"].report(wire.Allow, channel(0)) // it has no rule
		time.Sleep(5 * time.Second)
		old.expect(0, 0)
		old.tenants["v0"].report(wire.Allow, channel(0))
		old.tenants["v1"].report(wire.Allow, channel(0))
		old.expect(1, 1)
		old.do(func() { old.loop.stop(false) })

		l := prepare()
		l.requested = old.requested
		l.start(true, func() {
			l.expectEntries("v1", fmt.Sprint(map[inet.Channel][]string{channel(0): {"v1-lan"}}))
			if len(l.forwarded) != 1 {
				t.Error("the outer channel has no route at the takeover")
			}
		})
		l.tenants["v0"].report(wire.Block, channel(0))
		l.tenants["v1"].report(wire.IsInclude, channel(0))
		time.Sleep(time.Minute)
		l.expect(1, 1)
		l.tenants["v1"].report(wire.Block, channel(0))
		time.Sleep(5 * time.Second)
		l.expect(0, 0)
	})
}

// By Linux's defaults, a raw socket in no VRF gets the packets of all.
func TestARegisterThatTheDefaultInstanceOverhearsIsHandledOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLandlord(t, t.TempDir(), 1)
		var answering []string
		l.do(func() {
			l.loop.sendUnicast = func(vrf string, _ inet.Datagram) error {
				answering = append(answering, vrf)
				return nil
			}
		})
		l.start(false, func() {})
		register := socket.Datagram{
			Datagram: pimwire.EncodeTo(on("up", 1), on("up", 2), pimwire.NullRegister(channel(0))),
			Ifindex:  l.tenants["v0"].index,
		}
		for _, vrf := range []string{"", "v0"} {
			l.do(func() { l.loop.receiveUnicast(unicastPacket{register, device{vrf: vrf}}) })
			synctest.Wait()
		}
		if !slices.Equal(answering, []string{"v0"}) {
			t.Errorf("the Register-Stops came from %q", answering)
		}
	})
}
