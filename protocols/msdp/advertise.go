package msdp

// Sending the cache to the peers: RFC 3618 §5.1, §5.2 and §10.2.

import (
	"time"

	"github.com/tidwall/btree"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

// entriesPerTurn is how far one peer moves along the line in a flush.
const entriesPerTurn = 2 * wire.MaxEntries

// A line holds every entry once, in the order in which they are to be sent. A new session
// starts at its head, and so gets the whole cache.
type line struct {
	clock  *timer.Clock
	sweeps *sweep.Queue[sweepKey]

	entries btree.Map[uint64, *entry] // by place
	end     uint64                    // the last place to be given out
	ready   bool                      // some peer may have both room and entries to send

	// The periodic advertisements are spread over the seconds of the period.
	seconds *[AdvertisementPeriod / time.Second]second // nil until the first entry
	added   int

	carriers []carrier
	draft    wire.SourceActive // whose memory is reused
}

// standing is an entry's part of the line.
type standing struct {
	place   uint64
	second  *second
	slot    slots.Slot // in that
	carries bool       // it is among the carriers
}

// Slot is for the set of a second.
func (s *standing) Slot() *slots.Slot { return &s.slot }

// A second holds the entries that are advertised at one time in each period.
type second struct {
	entries slots.Set[*entry]
	timer   timer.Timer
}

// A carrier is an entry with a data packet. The packet is kept only until the next flush,
// so a peer that has no room then gets the entry without it.
type carrier struct {
	entry  *entry
	packet []byte
}

// add gives a new entry its second. Entries that come together mostly have the same RP,
// so they are kept together, a message's worth at a time.
func (l *line) add(e *entry) {
	if l.seconds == nil {
		l.seconds = new([AdvertisementPeriod / time.Second]second)
	}
	at := l.added / wire.MaxEntries % len(l.seconds)
	l.added++
	s := &l.seconds[at]
	e.second = s
	s.entries.Add(e)
	if s.timer.Running() {
		return
	}
	offset := engine.Instant(0).Add(time.Duration(at) * time.Second)
	sinceLast := (l.clock.Now().Sub(offset) + AdvertisementPeriod) % AdvertisementPeriod
	l.clock.Start(&s.timer, AdvertisementPeriod-sinceLast, func() { l.repeat(s) })
}

// repeat is the SA-Advertisement-Timer, for the entries of one second.
func (l *line) repeat(s *second) {
	l.clock.Start(&s.timer, AdvertisementPeriod, func() { l.repeat(s) })
	l.sweeps.Add(sweepKey{second: s}, func() sweep.Step { return sweep.Each(s.entries.Cursor(), l.moveToEnd) })
}

func (l *line) remove(e *entry) {
	l.entries.Delete(e.place)
	e.second.entries.Remove(e)
	if e.second.entries.Len() == 0 {
		l.clock.Stop(&e.second.timer)
	}
}

func (l *line) moveToEnd(e *entry) {
	if e.place != 0 {
		l.entries.Delete(e.place)
	}
	l.end++
	e.place = l.end
	l.entries.Load(e.place, e)
	l.ready = true
}

// sendSoon has an entry sent to all who may have it. The packet may be nil.
func (l *line) sendSoon(e *entry, packet []byte) {
	l.moveToEnd(e)
	if packet != nil && len(packet) <= wire.MaxPacket && !e.carries {
		e.carries = true
		l.carriers = append(l.carriers, carrier{e, packet})
	}
}

// advertise gives each peer that has room its next messages.
func (l *line) advertise(peers []*peer) {
	l.ready = false
	for _, p := range peers {
		l.sendCarriers(p)
		l.sendEntries(p)
		l.ready = l.ready || p.hasRoom() && p.place <= l.end
	}
	for _, c := range l.carriers {
		c.entry.carries = false
	}
	l.carriers = nil
}

// sendCarriers lets them pass the line, since their packets would otherwise be late.
func (l *line) sendCarriers(to *peer) {
	for _, c := range l.carriers {
		if to.hasRoom() && isOwed(c.entry, to) {
			l.pack(c.entry, to)
			l.draft.Trailer = c.packet
			l.sendDraft(to)
			to.state.Sent.Packets++
		}
	}
}

func (l *line) sendEntries(to *peer) {
	if !to.hasRoom() {
		return
	}
	from := to.place
	to.place = l.end + 1
	left := entriesPerTurn
	l.entries.Ascend(from, func(place uint64, e *entry) bool {
		if left == 0 {
			to.place = place
			return false
		}
		left--
		if !e.carries && isOwed(e, to) {
			l.pack(e, to)
		}
		return true
	})
	l.sendDraft(to)
}

// isOwed reports whether a peer is to be told of an entry.
func isOwed(e *entry, to *peer) bool {
	state := e.state()
	if state == nil {
		return false
	}
	if e.own == nil {
		sameMesh := to.config.MeshGroup != "" && to.config.MeshGroup == e.peer.config.MeshGroup
		if to.addr == state.Peer || to.addr == state.RP || sameMesh {
			return false
		}
	}
	return to.admits(e.key.channel(), state.RP, forwarding.Outbound)
}

// pack adds an entry to the draft, after sending one that cannot take it.
func (l *line) pack(e *entry, to *peer) {
	rp := e.state().RP
	if rp != l.draft.RP || len(l.draft.Channels) == wire.MaxEntries {
		l.sendDraft(to)
	}
	l.draft.RP = rp
	l.draft.Channels = append(l.draft.Channels, e.key.channel())
}

func (l *line) sendDraft(to *peer) {
	if len(l.draft.Channels) > 0 {
		to.send(&l.draft)
		to.state.Sent.Entries += uint64(len(l.draft.Channels))
	}
	l.draft = wire.SourceActive{Channels: l.draft.Channels[:0]}
}
