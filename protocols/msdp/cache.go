package msdp

// The SA cache: RFC 3618 §4 and §5.3.

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/tidwall/btree"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

// overdueAfter is how long a peer keeps an entry that it does not refresh from another peer
// that announces it too. Without that the two would take turns.
const overdueAfter = AdvertisementPeriod + 15*time.Second

// A key is a group and then a source, so that a group's entries are neighbours.
type key uint64

func keyOf(c inet.Channel) key {
	group, source := c.Group.As4(), c.Source.As4()
	return key(binary.BigEndian.Uint32(group[:]))<<32 | key(binary.BigEndian.Uint32(source[:]))
}

func (k key) channel() inet.Channel {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], uint64(k))
	return inet.Channel{Group: netip.AddrFrom4([4]byte(b[:4])), Source: netip.AddrFrom4([4]byte(b[4:]))}
}

// An entry is a source that is our own, or a peer's. It is both for a while, when the
// source moves between the members of an anycast set.
type entry struct {
	key key
	own *ownSource // nil unless we originate it

	// These are set if a peer has announced it.
	peer      *peer
	learnt    *EntryState
	refreshed engine.Instant
	timer     timer.Timer // the SA-State Timer

	standing // in the line

	published *EntryState
	changed   bool
}

// An ownSource is one of which this router is the RP.
type ownSource struct {
	rp    netip.Addr
	state *EntryState
}

// state is what is advertised and shown. It is nil once the entry is gone.
func (e *entry) state() *EntryState {
	if e.own != nil {
		return e.own.state
	}
	return e.learnt
}

// A cache holds the entries.
type cache struct {
	clock  *timer.Clock
	config *Config
	line   *line
	out    *Output

	entries btree.Map[key, *entry]
	changed []*entry // since the last flush
	sweeps  sweep.Queue[sweepKey]
}

// A sweepKey names one group's entries, or those of one second of the period. The zero key names all.
type sweepKey struct {
	group  netip.Addr
	second *second
}

// admits reports whether the settings let a peer announce a channel.
func (c *cache) admits(from *peer, channel inet.Channel, rp netip.Addr) bool {
	return !c.config.SSM.Contains(channel.Group) && from.admits(channel, rp, forwarding.Inbound)
}

// learn takes an entry of a Source-Active that has been accepted. Only what is new is
// passed on at once, and the rest waits for its periodic advertisement (§4).
func (c *cache) learn(from *peer, source Source, learnt *EntryState) {
	e, _ := c.entries.Get(keyOf(source.Channel))
	if e != nil && e.peer != from && c.isHeld(e) {
		return
	}
	if (e == nil || e.peer != from) && from.state.Entries >= from.config.MaxEntries {
		from.state.Drops.Limit++
		return
	}
	if e == nil {
		e = c.add(source.Channel)
	}
	isNew := e.peer != from || e.learnt.RP != learnt.RP
	if isNew || e.learnt.Rule != learnt.Rule {
		c.setPeer(e, from, learnt)
	}
	if isNew && e.own == nil {
		c.line.sendSoon(e, source.Packet)
	}
	c.refresh(e)
	c.out.Sources = append(c.out.Sources, source)
}

// isHeld reports whether an entry has a peer that keeps it fresh.
func (c *cache) isHeld(e *entry) bool {
	return e.peer != nil && e.peer.isEstablished() && c.clock.Now().Sub(e.refreshed) < overdueAfter
}

func (c *cache) refresh(e *entry) {
	e.refreshed = c.clock.Now()
	c.clock.Start(&e.timer, c.config.CacheTime, func() { c.forgetPeer(e) })
}

// setPeer takes nil for none.
func (c *cache) setPeer(e *entry, p *peer, learnt *EntryState) {
	if e.peer != nil {
		e.peer.state.Entries--
		e.peer.touch()
	}
	if p != nil {
		p.state.Entries++
		p.touch()
	}
	e.peer = p
	e.learnt = learnt
	c.touch(e)
}

func (c *cache) forgetPeer(e *entry) {
	c.clock.Stop(&e.timer)
	c.setPeer(e, nil, nil)
	c.removeIfUnused(e)
}

func (c *cache) originate(channel inet.Channel, rp netip.Addr, packet []byte) {
	e, found := c.entries.Get(keyOf(channel))
	if !found {
		e = c.add(channel)
	}
	c.setOwn(e, rp)
	if packet != nil && c.config.FirstPacket {
		c.line.sendSoon(e, packet)
	}
}

// setOwn announces the source, unless that has been done with the same address.
func (c *cache) setOwn(e *entry, rp netip.Addr) {
	announced := cmp.Or(c.config.Originator, rp)
	if e.own != nil && e.own.state.RP == announced {
		e.own.rp = rp
		return
	}
	e.own = &ownSource{rp: rp, state: &EntryState{RP: announced, Rule: Originated, Since: c.clock.Now()}}
	c.touch(e)
	c.line.sendSoon(e, nil)
}

func (c *cache) stopOriginating(channel inet.Channel) {
	if e, found := c.entries.Get(keyOf(channel)); found {
		e.own = nil
		c.touch(e)
		c.removeIfUnused(e)
	}
}

func (c *cache) add(channel inet.Channel) *entry {
	e := &entry{key: keyOf(channel)}
	c.entries.Set(e.key, e)
	c.line.add(e)
	return e
}

func (c *cache) removeIfUnused(e *entry) {
	if e.state() == nil {
		c.entries.Delete(e.key)
		c.line.remove(e)
	}
}

// between returns the entries from one key to another.
func (c *cache) between(first, last key) sweep.Cursor[*entry] {
	return func() (next *entry, more bool) {
		c.entries.Ascend(first, func(k key, e *entry) bool {
			next, more = e, k <= last
			return false
		})
		if more {
			first = next.key + 1 // no group is all ones, so this cannot wrap round
		}
		return next, more
	}
}

func (c *cache) all() sweep.Cursor[*entry] { return c.between(0, ^key(0)) }

// recall tells PIM of the sources that peers have announced in a group.
func (c *cache) recall(group netip.Addr) {
	first := keyOf(inet.AnySource(group))
	last := first + math.MaxUint32
	if _, some := c.between(first, last)(); !some {
		return
	}
	c.sweeps.Add(sweepKey{group: group}, func() sweep.Step {
		return sweep.Each(c.between(first, last), func(e *entry) {
			c.review(e)
			if e.peer != nil {
				c.out.Sources = append(c.out.Sources, Source{Channel: e.key.channel(), Peer: e.peer.addr})
			}
		})
	})
}

// reviewAll follows a change of the settings.
func (c *cache) reviewAll() {
	if c.entries.Len() > 0 {
		c.sweeps.Add(sweepKey{}, func() sweep.Step { return sweep.Each(c.all(), c.review) })
	}
}

// review brings an entry into line with the settings.
func (c *cache) review(e *entry) {
	channel := e.key.channel()
	switch {
	case e.peer == nil:
	case e.peer.state.State == Disabled:
		c.forgetPeer(e)
	case !c.admits(e.peer, channel, e.learnt.RP):
		c.out.Sources = append(c.out.Sources, Source{Channel: channel, Peer: e.peer.addr, Refused: true})
		c.forgetPeer(e)
	}
	switch {
	case e.own == nil:
	case len(c.config.Peers) == 0:
		c.stopOriginating(channel)
	default:
		c.setOwn(e, e.own.rp)
	}
}

// touch has the entry published by the next flush.
func (c *cache) touch(e *entry) {
	if !e.changed {
		e.changed = true
		c.changed = append(c.changed, e)
	}
}

func (c *cache) publish() {
	for _, e := range c.changed {
		e.changed = false
		if e.state() != e.published {
			e.published = e.state()
			c.out.Entries = append(c.out.Entries, engine.Change[inet.Channel, EntryState]{Key: e.key.channel(), State: e.published})
		}
	}
	c.changed = slots.Reuse(c.changed)
}
