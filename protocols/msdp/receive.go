package msdp

import (
	"errors"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

// A receiver handles what one peer sends: RFC 3618 §11.3 and §13.
type receiver struct {
	peer  *peer
	rpf   *rpfCheck
	cache *cache
}

func (r receiver) receive(data []byte) {
	p := r.peer
	p.touch()
	p.partial = append(p.partial, data...)
	rest := p.partial
	for {
		m, length, err := wire.Decode(rest)
		if errors.Is(err, inet.DropMalformed) { // E9
			p.state.Drops.Malformed++
			p.fail("the peer sent a malformed message")
			return
		}
		if length == 0 {
			break
		}
		rest = rest[length:]
		r.handle(m)
	}
	if used := len(p.partial) - len(rest); used > 0 {
		p.partial = slices.Delete(p.partial, 0, used)
		p.heard()
	}
}

// handle takes nil for a message of an unknown type.
func (r receiver) handle(m wire.Message) {
	switch m := m.(type) {
	case wire.KeepAlive:
		r.peer.state.Received.KeepAlives++
	case wire.SourceActive:
		r.receiveSourceActive(m)
	default:
		r.peer.state.Drops.Unsupported++
	}
}

func (r receiver) receiveSourceActive(m wire.SourceActive) {
	state := &r.peer.state
	entries := uint64(len(m.Channels))
	state.Received.Entries += entries
	packet := m.Packet()
	if packet != nil {
		state.Received.Packets++
	} else if len(m.Trailer) > 0 { // the entries still count
		state.Drops.Malformed++
	}
	if !inet.IsRoutableSource(m.RP) {
		state.Drops.BadAddress += entries
		return
	}
	rule, accepted := r.rpf.check(r.peer, m.RP)
	if !accepted {
		state.Drops.PeerRPF += entries
		return
	}

	learnt := &EntryState{RP: m.RP, Peer: r.peer.addr, Rule: rule, Since: r.peer.clock.Now()}
	for n, c := range m.Channels {
		source := Source{Channel: c, Peer: r.peer.addr}
		if n == len(m.Channels)-1 {
			source.Packet = slices.Clone(packet)
		}
		r.receiveEntry(source, learnt)
	}
}

func (r receiver) receiveEntry(source Source, learnt *EntryState) {
	drops := &r.peer.state.Drops
	switch {
	case !isRoutable(source.Channel):
		drops.BadAddress++
	case !r.cache.admits(r.peer, source.Channel, learnt.RP):
		drops.Filtered++
	default:
		r.cache.learn(r.peer, source, learnt)
	}
}

func isRoutable(c inet.Channel) bool {
	return c.Group.Is4() && inet.IsRoutableGroup(c.Group) && c.Source.Is4() && inet.IsRoutableSource(c.Source)
}
