package traffic

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync"
)

// mark starts each of our packets that has room for it. No packet of RTP or of an MPEG
// transport stream starts this way.
const mark = "coppice\x00"

// MarkedSize is the smallest payload that a [Meter] can tell is numbered.
const MarkedSize = len(mark) + MinSize

const (
	// window is how far a packet may fall behind and still be told from its copy.
	// It is well within what RTP's 16 bits can express.
	window = 1 << 14
	// maxSenders bounds a meter's memory. Any more are counted as one.
	maxSenders = 1024
)

// A Meter counts what arrives from senders that it knows nothing about. It is safe
// for concurrent use.
type Meter struct {
	mu      sync.Mutex
	senders map[netip.AddrPort]*sequence
}

// A Reading is what has come from one sender. Loss counts from its first packet
// to its latest. A packet that arrives late is no longer counted as lost.
type Reading struct {
	From       netip.AddrPort `json:"from,omitzero"`
	Received   uint64         `json:"received"`
	Octets     uint64         `json:"octets"`
	Numbered   bool           `json:"numbered"` // if not, Lost and Duplicated are unknown
	Lost       uint64         `json:"lost"`
	Duplicated uint64         `json:"duplicated"`
}

type sequence struct {
	Reading

	ssrc        uint32
	first, next uint64 // the lowest number seen, and one more than the highest
	seen        [window / 64]uint64
}

// Count takes note of a datagram.
func (m *Meter) Count(from netip.AddrPort, payload []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.senders[from] == nil && len(m.senders) >= maxSenders {
		from = netip.AddrPort{}
	}
	if m.senders == nil {
		m.senders = map[netip.AddrPort]*sequence{}
	}
	if m.senders[from] == nil {
		m.senders[from] = &sequence{Reading: Reading{From: from}}
	}
	s := m.senders[from]
	if number, numbered := s.number(payload); numbered && from.IsValid() && !s.isNew(number) {
		s.Duplicated++
		return
	}
	s.Received++
	s.Octets += uint64(len(payload))
}

// number returns a packet's sequence number. It extends RTP's 16 bits to 64.
func (s *sequence) number(payload []byte) (number uint64, numbered bool) {
	const rtpHeader, rtpVersion = 12, 2 // RFC 3550 §5.1
	switch {
	case len(payload) >= MarkedSize && bytes.HasPrefix(payload, []byte(mark)):
		number = binary.BigEndian.Uint64(payload[len(payload)-MinSize:])
		return number, number < 1<<63
	case len(payload) < rtpHeader || payload[0]>>6 != rtpVersion:
		return 0, false
	}
	short := binary.BigEndian.Uint16(payload[2:])
	ssrc := binary.BigEndian.Uint32(payload[8:])
	if ssrc != s.ssrc || s.next == 0 { // another stream, whose numbers start anywhere
		s.ssrc = ssrc
		s.next = 0
		return 1<<32 + uint64(short), true
	}
	return s.next + uint64(int16(short-uint16(s.next))), true
}

func (s *sequence) isNew(number uint64) bool {
	s.Numbered = true
	if s.next == 0 || number+window < s.next { // the sender has started over
		s.first = number
		s.next = number
		s.seen = [len(s.seen)]uint64{}
	}
	word := &s.seen[number%window/64]
	bit := uint64(1) << (number % 64)
	switch {
	case number >= s.next:
		s.Lost += number - s.next
		for skipped := max(s.next, number-min(number, window)); skipped < number; skipped++ {
			s.seen[skipped%window/64] &^= 1 << (skipped % 64)
		}
		s.next = number + 1
	case *word&bit != 0:
		return false
	case number >= s.first:
		s.Lost--
	}
	*word |= bit
	return true
}

// Readings returns the counts so far, by sender.
func (m *Meter) Readings() []Reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	readings := []Reading{}
	for _, from := range slices.SortedFunc(maps.Keys(m.senders), netip.AddrPort.Compare) {
		readings = append(readings, m.senders[from].Reading)
	}
	return readings
}
