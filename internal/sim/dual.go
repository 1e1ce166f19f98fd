package sim

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// dual is the real host engine, in place of a [Host]'s own simple one.
type dual struct {
	engine  *host.Engine
	timer   timer.Timer
	sockets map[netip.Addr]map[host.Socket]engine.Records
}

// Speak has the host run the real engine, which has dual records, or changes its settings.
func (h *Host) Speak(config host.Config) {
	if h.dual == nil {
		h.dual = &dual{engine: host.New(h.Family, rand.New(rand.NewPCG(h.rand.Uint64(), 0))), sockets: map[netip.Addr]map[host.Socket]engine.Records{}}
	}
	h.dual.engine.SetInterface(h.Now(), h.ports[0].engineLink(), config)
	h.flush()
}

// Socket returns what one of a dual host's sockets wants.
func (h *Host) Socket(socket host.Socket, group netip.Addr) engine.Records {
	return h.dual.sockets[group][socket]
}

// SetSocket replaces what a socket wants, and updates the host's filter.
func (h *Host) SetSocket(socket host.Socket, group netip.Addr, records engine.Records) {
	if h.dual.sockets[group] == nil {
		h.dual.sockets[group] = map[host.Socket]engine.Records{}
	}
	h.dual.sockets[group][socket] = records
	// The RFC's merge, worked out apart from the code under test.
	var filter Filter
	all := slices.Collect(maps.Values(h.dual.sockets[group]))
	filter.Exclude = slices.ContainsFunc(all, func(r engine.Records) bool { return r.HasExclude })
	for _, r := range all {
		filter.Sources = slices.Concat(filter.Sources, r.Include, r.Exclude)
	}
	filter.Sources = keep(addrset.Of(filter.Sources), func(s netip.Addr) bool {
		return filter.Exclude != slices.ContainsFunc(all, func(r engine.Records) bool {
			return slices.Contains(r.Include, s) || r.HasExclude && !slices.Contains(r.Exclude, s)
		})
	})
	h.setFilter(group, filter)
	h.dual.engine.Listen(h.Now(), socket, h.ports[0].link.Name, group, records)
	h.flush()
}

func (h *Host) flush() {
	for _, p := range h.dual.engine.Flush().Packets {
		h.ports[0].sendControl(p.Datagram)
	}
	h.clock.StartAt(&h.dual.timer, h.dual.engine.Deadline(), func() {
		h.dual.engine.Advance(h.Now())
		h.flush()
	})
}

// A Probe is a node whose IGMP or MLD a test supplies.
type Probe struct {
	node

	Hear func(wire.Message)
}

// Probe adds a probe.
func (n *Network) Probe(name string) *Probe { return &Probe{node: n.newNode(name)} }

// Send sends a message on the probe's link.
func (p *Probe) Send(m wire.Message) { p.ports[0].sendControl(wire.Encode(p.ports[0].controlAddr, m)) }

// After calls f when some time has passed.
func (p *Probe) After(d time.Duration, f func()) { p.after(d, f) }

func (p *Probe) control(_ *port, d inet.Datagram) {
	if m, err := wire.Accept(d, true); err == nil {
		p.Hear(m)
	}
}

func (p *Probe) data(*port, dataPacket) {}
