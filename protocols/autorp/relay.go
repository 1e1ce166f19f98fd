package autorp

import (
	"hash/fnv"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Flooding by the reverse path. A message is accepted only from the direction of its sender, and goes
// on to every other link that has PIM neighbours. There are no Prunes and no Asserts. Several routers
// may therefore relay it to one LAN, and each router there passes on only the first copy.

const (
	// repeatWindow is how long an interface remembers the messages that it has brought.
	repeatWindow = 500 * time.Millisecond
	// maxPerWindow bounds that memory, and the messages that a link can make us flood.
	maxPerWindow = 256
)

type iface struct {
	link      engine.Link
	config    InterfaceConfig
	neighbors int

	windowEnds engine.Instant
	seen       map[fingerprint]uint8 // with the highest TTL of its copies
}

type fingerprint struct {
	sender netip.Addr
	hash   uint64
}

// remember reports whether a message is new, or can go further than its earlier copies. Its error is an [inet.Drop].
func (i *iface) remember(now engine.Instant, d inet.Datagram) (fresh bool, err error) {
	if now >= i.windowEnds {
		i.windowEnds = now.Add(repeatWindow)
		i.seen = map[fingerprint]uint8{}
	}
	hash := fnv.New64a()
	_, _ = hash.Write(d.Payload) // it never fails
	key := fingerprint{d.Src, hash.Sum64()}
	ttl, known := i.seen[key]
	switch {
	case known && d.TTL <= ttl:
		return false, nil
	case len(i.seen) >= maxPerWindow:
		return false, inet.DropLimit
	}
	i.seen[key] = d.TTL
	return true, nil
}

// Receive handles a datagram that [wire.Carries] a message.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	i := e.interfaces[name]
	if i == nil || !e.config.Enabled() {
		return
	}
	if err := e.receive(i, d); err != nil {
		e.drop(name, d.Src, err)
	}
	e.finishEvent()
}

func (e *Engine) receive(i *iface, d inet.Datagram) error {
	m, err := wire.Decode(d)
	switch {
	case err != nil:
		return err
	case !isRouter(d.Src):
		return inet.DropSource
	case i.neighbors == 0:
		return inet.DropNotNeighbor
	case m.Type == wire.Mapping && !e.believes(d.Src):
		return inet.DropFiltered
	}
	d.Payload = slices.Clone(d.Payload)
	d = d.SealUDP() // the sender may have left that to its network card
	fresh, err := i.remember(e.clock.Now(), d)
	if !fresh {
		return err
	}
	upstream := e.interfacesTowards(d.Src)
	if !slices.Contains(upstream, i.link.Name) {
		e.global.RPFFailed++
		return nil
	}
	e.global.Received.add(m.Type, 1)
	p, admitted := e.admit(i, parcel{d, m})
	if !admitted {
		return nil
	}
	e.learn(i.link.Name, d.Src, p.message)
	if d.TTL > 1 {
		p.datagram.TTL--
		e.global.Relayed += uint64(e.flood(p, upstream))
	}
	return nil
}

// interfacesTowards returns those of the unicast route to an address. It has none for one of our own.
func (e *Engine) interfacesTowards(addr netip.Addr) (names []string) {
	path := e.kernel.Track(addr)
	e.kernel.Untrack(addr)
	if path.Local {
		return nil
	}
	for _, hop := range path.Hops {
		names = append(names, hop.Interface)
	}
	return names
}

// originate floods a message of our own, which our other roles hear too.
func (e *Engine) originate(origin Origin, m wire.Message) {
	const largest = 1500 // the routers beyond may be unable to cut a message
	e.learn("", origin.Addr, m)
	for _, part := range m.Split(largest) {
		sent := e.flood(parcel{wire.Encode(origin.Addr, origin.Scope, part), part}, nil)
		e.global.Sent.add(m.Type, sent)
	}
}

// A parcel is a message together with its datagram. That is passed on as it came unless the message
// has to be edited, so that whatever we do not understand in it is kept.
type parcel struct {
	datagram inet.Datagram
	message  wire.Message
}

// with returns the parcel with another message.
func (p parcel) with(m wire.Message) parcel {
	return parcel{wire.Encode(p.datagram.Src, p.datagram.TTL, m), m}
}

// flood sends a message on all links with neighbours but some, and returns the number of packets.
func (e *Engine) flood(p parcel, except []string) (packets int) {
	for _, name := range slices.Sorted(maps.Keys(e.interfaces)) {
		i := e.interfaces[name]
		if i.neighbors == 0 || slices.Contains(except, name) {
			continue
		}
		edited, released := e.release(i, p)
		if !released {
			continue
		}
		for _, d := range edited.datagrams(i.link.MTU) {
			e.out.Packets = append(e.out.Packets, engine.Packet{Interface: name, Datagram: d})
			packets++
		}
	}
	return packets
}

// datagrams cuts a message that exceeds an MTU into whole messages, which need no reassembly.
func (p parcel) datagrams(mtu int) (datagrams []inet.Datagram) {
	if inet.IPv4.HeaderLen(p.datagram.RouterAlert)+len(p.datagram.Payload) <= mtu {
		return []inet.Datagram{p.datagram}
	}
	for _, part := range p.message.Split(mtu) {
		datagrams = append(datagrams, p.with(part).datagram)
	}
	return datagrams
}
