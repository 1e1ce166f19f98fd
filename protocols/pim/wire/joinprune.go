package wire

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

// JoinPrune is the message of RFC 7761 §4.9.5.
type JoinPrune struct {
	Upstream netip.Addr
	HoldTime time.Duration
	Groups   []GroupSet
}

// A GroupSet is the joins and prunes for one group.
type GroupSet struct {
	Group         netip.Prefix
	Joins, Prunes []Source
}

// Type returns [TypeJoinPrune].
func (JoinPrune) Type() Type { return TypeJoinPrune }

func (m JoinPrune) appendBody(b []byte) []byte {
	b = slices.Grow(b, len(m.Groups)*(12+2*inet.FamilyOf(m.Upstream).AddrLen()))
	b = append(appendUnicast(b, m.Upstream), 0, byte(len(m.Groups)))
	b = binary.BigEndian.AppendUint16(b, seconds(m.HoldTime))
	for _, set := range m.Groups {
		b = appendGroup(b, set.Group)
		b = binary.BigEndian.AppendUint16(b, uint16(len(set.Joins)))
		b = binary.BigEndian.AppendUint16(b, uint16(len(set.Prunes)))
		b = appendSources(appendSources(b, set.Joins), set.Prunes)
	}
	return b
}

func appendSources(b []byte, sources []Source) []byte {
	for _, s := range sources {
		b = appendSource(b, s)
	}
	return b
}

func (r *reader) joinPrune() JoinPrune {
	upstream, _, count := r.unicast(), r.Uint8(), r.Uint8()
	m := JoinPrune{Upstream: upstream, HoldTime: r.seconds()}
	m.Groups = slices.Grow(m.Groups, min(int(count), r.Len()/(8+inet.FamilyOf(upstream).AddrLen())))
	for ; count > 0 && !r.failed(); count-- {
		group, joins, prunes := r.group(), r.Uint16(), r.Uint16()
		m.Groups = append(m.Groups, GroupSet{Group: group, Joins: r.sources(joins), Prunes: r.sources(prunes)})
	}
	return m
}

func (r *reader) sources(count uint16) (sources []Source) {
	for ; count > 0 && !r.failed(); count-- {
		sources = append(sources, r.source())
	}
	return sources
}

// roomForSources returns the octets that a message of one group has for its entries.
func roomForSources(f inet.Family, mtu int) int {
	return min(mtu, math.MaxUint16) - f.HeaderLen(false) - headerLen - (6 + f.AddrLen()) - (8 + f.AddrLen())
}

// RoomForAttributes returns how many octets of them fit in a message with some entries.
func RoomForAttributes(f inet.Family, mtu, entries int) int {
	return roomForSources(f, mtu) - entries*(4+f.AddrLen())
}

func size(sources []Source) (octets int) {
	for _, s := range sources {
		octets += s.size()
	}
	return octets
}

// Pack spreads m over as few messages as fit the MTU (RFC 7761 §4.9.5.2). A
// (*,G) Join must be the last of its set. It undoes the (S,G,rpt) Prunes that are
// not in its own message, so it is kept with as many of them as can fit.
func (m JoinPrune) Pack(mtu int) (messages []JoinPrune) {
	f := inet.FamilyOf(m.Upstream)
	sourceLen, groupLen := 4+f.AddrLen(), 8+f.AddrLen()
	capacity := groupLen + max(roomForSources(f, mtu), sourceLen)

	var last *JoinPrune
	var uncut []GroupSet // m's own sets from the last message's first on, while that needs no copy of them
	room := 0
	take := func(from *[]Source) []Source {
		n := 0
		for ; n < len(*from) && (*from)[n].size() <= room; n++ {
			room -= (*from)[n].size()
		}
		taken := (*from)[:n:n]
		*from = (*from)[n:]
		return taken
	}
	for n, set := range m.Groups {
		entries := len(set.Joins) + len(set.Prunes)
		if entries == 0 {
			uncut = nil
		}
		for len(set.Joins)+len(set.Prunes) > 0 {
			next := set.Prunes
			if len(set.Joins) > 0 {
				next = set.Joins
			}
			parted := len(set.Prunes) > 0 && len(set.Joins) > 0 && set.Joins[len(set.Joins)-1].Wildcard && groupLen+size(set.Joins)+size(set.Prunes) > room
			if room < groupLen+next[0].size() || len(last.Groups) == math.MaxUint8 || parted && len(set.Joins) == 1 {
				messages = append(messages, JoinPrune{Upstream: m.Upstream, HoldTime: m.HoldTime})
				last, uncut, room = &messages[len(messages)-1], m.Groups[n:], max(capacity, groupLen+next[0].size())
			}
			room -= groupLen
			if parted && len(set.Joins) > 1 {
				room = min(room, size(set.Joins[:len(set.Joins)-1]))
			}
			packed := GroupSet{Group: set.Group, Joins: take(&set.Joins), Prunes: set.Prunes[:0:0]}
			if len(set.Joins) == 0 { // or they would come before the (*,G) Join that undoes them
				packed.Prunes = take(&set.Prunes)
			}
			count := len(last.Groups) + 1
			if uncut != nil && len(packed.Joins)+len(packed.Prunes) == entries {
				last.Groups = uncut[:count:count]
			} else {
				last.Groups, uncut = append(last.Groups, packed), nil
			}
		}
	}
	return messages
}
