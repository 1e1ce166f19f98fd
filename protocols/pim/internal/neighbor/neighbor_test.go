package neighbor

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const s = time.Second

func router(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

// The fixture is router 2.
type fixture struct {
	machinetest.Recorder

	t      *testing.T
	link   *Link
	config Config
}

func (f *fixture) NeighborUp(n *Neighbor)                   { f.Do("up %v", n.Addr) }
func (f *fixture) NeighborRestarted(n *Neighbor)            { f.Do("restarted %v", n.Addr) }
func (f *fixture) NeighborDown(n *Neighbor)                 { f.Do("down %v", n.Addr) }
func (f *fixture) OptionsChanged(n *Neighbor)               { f.Do("options %v", n.Addr) }
func (f *fixture) StatusChanged(n *Neighbor, _ wire.Status) { f.Do("status %v", n.Addr) }
func (f *fixture) Status() wire.Status                      { return wire.Status{} }
func (f *fixture) AddressesChanged()                        { f.Do("addresses") }
func (f *fixture) ElectionHeld()                            {}
func (f *fixture) SendHello(from netip.Addr, h wire.Hello) {
	f.Do("Hello %v %v", from, h.HoldTime)
}

func newFixture(t *testing.T, sticky bool) *fixture {
	f := &fixture{t: t, config: Config{
		HelloInterval: 30 * s, HoldTime: 105 * s, Propagation: s, Override: s,
		DRPriority: 1, StickyDR: sticky, DROption: 37, WaitTime: 105 * s,
	}}
	f.link = NewLink(inet.IPv4, f.Clock(), f)
	f.setAddr(router(2))
	f.expect("Hello 10.0.0.2 1m45s")
	return f
}

func (f *fixture) setAddr(addr netip.Addr) {
	f.link.Update(engine.Link{Name: "lan", Addr: addr}, f.config)
}

func (f *fixture) hear(from byte, h wire.Hello) {
	f.t.Helper()
	if err := f.link.ReceiveHello(router(from), h); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) expect(want string) {
	f.t.Helper()
	if got := f.Actions(); got != want {
		f.t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheLifeOfANeighbor(t *testing.T) {
	f := newFixture(t, false)
	hello := wire.Hello{HoldTime: 10 * s, GenerationID: new(uint32(1))}
	f.hear(1, hello)
	f.Run(s)
	f.expect("up 10.0.0.1; Hello 10.0.0.2 1m45s")
	f.hear(1, hello)
	f.expect("")

	hello.GenerationID = new(uint32(2))
	f.hear(1, hello)
	f.link.Introduce()
	f.link.Introduce()
	f.expect("restarted 10.0.0.1; Hello 10.0.0.2 1m45s")
	hello.JoinAttributes, hello.Addresses = true, []netip.Addr{router(7)}
	f.hear(1, hello)
	f.expect("addresses; options 10.0.0.1")

	// Unlike a Join's, a shorter hold time counts at once.
	hello.HoldTime = 2 * s
	f.hear(1, hello)
	f.Run(2 * s)
	f.expect("down 10.0.0.1")
	f.hear(1, hello)
	f.hear(1, wire.Hello{})
	f.expect("up 10.0.0.1; down 10.0.0.1")
}

func TestASecondaryAddressBelongsToWhoeverListedItLast(t *testing.T) {
	f := newFixture(t, false)
	for _, from := range []byte{1, 3, 1} {
		f.hear(from, wire.Hello{HoldTime: 10 * s, Addresses: []netip.Addr{router(7)}})
		if got := f.link.Primary(router(7)); got != router(from) {
			t.Errorf("after a Hello from %d it belongs to %v", from, got)
		}
	}
}

func TestANewAddressIsAnnouncedBeforeTheOldOneSaysGoodbye(t *testing.T) {
	f := newFixture(t, false)
	f.setAddr(router(8))
	f.expect("Hello 10.0.0.8 1m45s; Hello 10.0.0.2 0s")
}

func TestThePruneDelayIsTheLargestIfAllAnnounceOne(t *testing.T) {
	f := newFixture(t, false)
	for _, step := range []struct {
		from  byte
		delay *wire.PruneDelay
		want  time.Duration
	}{
		{1, &wire.PruneDelay{Propagation: 4 * s}, 0}, // nobody could override
		{3, &wire.PruneDelay{Override: 6 * s}, 10 * s},
		{4, nil, DefaultPropagation + DefaultOverride},
	} {
		f.hear(step.from, wire.Hello{HoldTime: 10 * s, PruneDelay: step.delay})
		if got := f.link.PrunePendingTime(); got != step.want {
			t.Errorf("after router %d: got %v, want %v", step.from, got, step.want)
		}
	}
}

func TestPrioritiesElectTheDRIfAllHaveOne(t *testing.T) {
	f := newFixture(t, false)
	for _, step := range []struct {
		from     byte
		priority *uint32
		want     byte
	}{{3, new(uint32(0)), 2}, {1, new(uint32(5)), 1}, {4, new(uint32(5)), 4}, {4, new(uint32(4)), 1}, {1, nil, 4}} {
		f.hear(step.from, wire.Hello{HoldTime: 10 * s, DRPriority: step.priority})
		if dr, _ := f.link.DR(); dr != router(step.want) {
			t.Errorf("after %+v the DR is %v", step, dr)
		}
	}
}

// A step is a Hello from one router that names another, and the DR after it. A higher
// number is better, and 0 is none.
type step struct {
	from, names byte
	goodbye     bool
	want        byte
}

// These need Hellos in an order that no healthy link would give them.
func TestStickyDRWithHellosOutOfOrder(t *testing.T) {
	for name, steps := range map[string][]step{
		"a name is held until its router is heard": {{from: 1, names: 5}, {from: 5, names: 5, want: 5}},
		"a late Hello does not bring back a DR that left": {
			{from: 5, names: 5, want: 5}, {from: 1, names: 5, want: 5}, {from: 5, goodbye: true, want: 2},
			{from: 1, names: 5, want: 2}, {from: 5, want: 2}, {from: 1, names: 5, want: 2},
		},
		"nor does one that names us from before our restart": {{from: 3, names: 2}, {from: 1, names: 1, want: 1}, {from: 3, names: 2, want: 1}},
	} {
		f := newFixture(t, true)
		for n, step := range steps {
			hello := wire.Hello{HoldTime: time.Minute, Others: []wire.Option{wire.DROption(37, router(step.names))}}
			if step.names == 0 {
				hello.Others[0].Value = nil
			}
			if step.goodbye {
				hello.HoldTime = 0
			}
			f.hear(step.from, hello)
			if got, _ := f.link.DR(); got.IsValid() != (step.want != 0) || got.IsValid() && got != router(step.want) {
				t.Errorf("%s: after step %d the DR is %v", name, n+1, got)
			}
		}
	}
}
