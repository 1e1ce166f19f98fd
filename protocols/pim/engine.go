package pim

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/bsr"
	"github.com/coppice-net/coppice/protocols/pim/internal/failure"
	"github.com/coppice-net/coppice/protocols/pim/internal/rp"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	clock  timing.Clock
	config Config
	local  localAddresses
	out    output

	interfaces interfaceTable
	rps        rp.Set
	bsr        *bsr.Router
	failures   *failure.Agent
	tib        *tib
}

// New returns an engine with the settings of [DefaultConfig] and no interfaces.
func New(f inet.Family, kernel engine.Kernel, random *rand.Rand) *Engine {
	e := &Engine{family: f, clock: timing.Clock{Rand: random}, config: DefaultConfig(f)}
	e.interfaces.byName = map[string]*iface{}
	e.bsr = bsr.New(f, &e.clock, bootstrapNetwork{e})
	e.failures = failure.NewAgent(&e.clock, failureSender{&e.config.QoS, &e.local, &e.interfaces, &e.out})
	e.failures.ChannelChanged = e.reviewRelease
	e.tib = newTIB(tibParts{
		family: f, clock: &e.clock, config: &e.config, kernel: kernel, local: &e.local, out: &e.out,
		interfaces: &e.interfaces, rps: &e.rps, failures: e.failures,
	})
	e.rps.Configure(rpConfig(&e.config))
	e.out.globalChanged = true
	return e
}

// ShareBudget makes several engines reserve out of the same bandwidth. Call it first.
func (e *Engine) ShareBudget(budget qos.Budget) { e.tib.budget = budget }

// ShareRoom makes several engines take room in the same merge. Call it first.
func (e *Engine) ShareRoom(room *forwarding.Room) { e.tib.room = room }

// SetInterface adds an interface, or tells of a change to its link or settings.
// It reports whether the interface is new, and so knows of no listeners yet.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config InterfaceConfig) (added bool) {
	e.clock.Tick(now)
	i := e.interfaces.byName[link.Name]
	added = i == nil
	if added {
		i = newInterface(link.Name, e.tib, e.bsr)
		e.interfaces.add(i)
	}
	i.update(link, config)
	e.finishEvent()
	return added
}

// RemoveInterfaces prunes what was joined through or for some interfaces, and then says
// goodbye on them. With many routes that goes on while the engine is [Engine.Busy].
func (e *Engine) RemoveInterfaces(now engine.Instant, names ...string) {
	e.clock.Tick(now)
	for _, name := range names {
		if i := e.interfaces.byName[name]; i != nil {
			e.interfaces.remove(i)
		}
	}
	e.finishEvent()
}

// SendHello sends one ahead of its time, for a link that may have lost the last.
func (e *Engine) SendHello(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.interfaces.byName[name]; i != nil {
		i.hello.SendHello()
	}
}

// SetInterests tells what listeners want.
func (e *Engine) SetInterests(now engine.Instant, interests []engine.Interest) {
	e.clock.Tick(now)
	e.tib.noteInterests(interests)
	e.finishEvent()
}

// SetNeeds tells what QoS the hosts on a link ask for in a group.
func (e *Engine) SetNeeds(now engine.Instant, key engine.GroupKey, request qos.Request) {
	e.clock.Tick(now)
	if i := e.interfaces.byName[key.Interface]; i != nil && i.needs[key.Group] != request {
		i.setNeeds(key.Group, request)
		e.finishEvent()
	}
}

// SetPath tells of a new unicast route to an address that the engine tracks.
func (e *Engine) SetPath(now engine.Instant, addr netip.Addr, path engine.Path) {
	e.clock.Tick(now)
	if root := e.tib.roots.byAddr[addr]; root != nil {
		root.setPath(path)
		e.finishEvent()
	}
}

// Receive handles a PIM packet from a link.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	if i := e.interfaces.byName[name]; i != nil && i.hello.Speaks() && !i.link.Owns(d.Src) {
		i.receive(d)
		e.finishEvent()
	}
}

// ReceiveUnicast handles a PIM packet that was sent to one of our addresses.
func (e *Engine) ReceiveUnicast(now engine.Instant, d inet.Datagram) {
	e.clock.Tick(now)
	if err := e.receiveUnicast(d); err != nil && !errors.Is(err, errAtBoundary) {
		e.out.global().Drops[engine.DropReason(err)]++
		e.out.Complaints = append(e.out.Complaints, engine.Complaint{From: d.Src, Err: err})
	}
	e.finishEvent()
}

// Data tells of a packet that the dataplane was asked to report: the first of a source,
// the first by a new path, or one that came in by an outgoing interface.
func (e *Engine) Data(now engine.Instant, name string, c inet.Channel) {
	e.clock.Tick(now)
	if i := e.interfaces.byName[name]; i != nil && e.tib.routable(c) {
		e.tib.receiveData(i, c)
		e.finishEvent()
	}
}

// Encapsulate sends a packet that came by an interface to the RP, if its source is being
// registered. The packet must be ready for a wire, and one hop older.
func (e *Engine) Encapsulate(now engine.Instant, name string, packet []byte) {
	e.clock.Tick(now)
	m := wire.Register{Packet: packet}
	if !e.tib.routable(m.Channel()) {
		return
	}
	if r := e.tib.find(m.Channel()); r != nil && r.flow != nil {
		r.flow.encapsulate(e.interfaces.byName[name], m)
		e.tib.reviewMarked()
	}
}

// Busy reports whether some large work is under way, so that more output is to come.
// Each turn of [Engine.Advance] and [Engine.Flush] does a slice of it.
func (e *Engine) Busy() bool { return e.tib.sweeps.pending() || e.tib.publisher.pending() }

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant {
	if e.Busy() || len(e.interfaces.changed) > 0 {
		return e.clock.Now()
	}
	return e.clock.Deadline()
}

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) {
	e.clock.Advance(now)
	e.finishEvent()
}

// finishEvent brings the routes into line with whatever an event has changed.
func (e *Engine) finishEvent() {
	if e.bsr.TakeChanged() {
		e.followBSR()
	}
	e.tib.review()
	e.interfaces.closeRemoved()
}

// Flush hands over the output gathered so far. An interface's counts of Joins and Prunes may
// come with the next flush, which [Engine.Deadline] then calls for at once.
func (e *Engine) Flush() Output {
	// A Join's attributes are made when its route is published, so it waits for that.
	if e.tib.publisher.publishRoutes() {
		e.tib.roots.publish()
		e.interfaces.flush()
		e.tib.publisher.joinsSent()
	}
	e.failures.Flush()
	e.tib.sweeps.nextTurn()
	if e.out.globalChanged {
		e.out.Discovery = new(e.tib.discovery())
	}
	return e.out.take()
}

// localAddresses is all this machine's addresses of the family.
type localAddresses struct {
	all map[netip.Addr]bool
	// identity is the one by which other routers know this one as an LHR.
	identity netip.Addr
}

// lowest returns the lowest address that is not confined to a link.
func (l *localAddresses) lowest() netip.Addr {
	var routable []netip.Addr
	for a, own := range l.all {
		if own && inet.IsRoutableSource(a) {
			routable = append(routable, a)
		}
	}
	if len(routable) == 0 {
		return netip.Addr{}
	}
	return slices.MinFunc(routable, netip.Addr.Compare)
}

// SetLiveness tells what a failure detector says of a neighbour.
func (e *Engine) SetLiveness(now engine.Instant, name string, addr netip.Addr, liveness engine.Liveness) {
	e.clock.Tick(now)
	if i := e.interfaces.byName[name]; i != nil && i.hello.Speaks() {
		i.setLiveness(addr, liveness)
		e.finishEvent()
	}
}

// Standby tells that the dataplane has begun or ceased to stand in for another router.
func (e *Engine) Standby(now engine.Instant, name string, c inet.Channel, event forwarding.StandbyEvent) {
	e.clock.Tick(now)
	if i := e.interfaces.byName[name]; i != nil && e.tib.routable(c) {
		e.tib.receiveStandbyEvent(i, c, event)
		e.finishEvent()
	}
}
