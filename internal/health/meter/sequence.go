package meter

import (
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

const (
	// Window is how far a packet may lag, and still be told from a repeat.
	Window = 8192
	// pause is the silence after which a sender may have started again.
	pause = time.Second
)

// A sequence follows a stream's numbers as positions, which do not wrap round.
type sequence struct {
	first, next uint64
	session     uint64
	stray       uint64 // what would follow the latest packet that was too far behind, or zero
	missing     [Window / 64]uint64
}

func (s *sequence) start(r reading) {
	*s = sequence{first: r.number, next: r.number, session: r.session}
}

func (s *sequence) isMissing(position uint64) bool {
	return s.missing[position%Window/64]>>(position%64)&1 == 1
}

func (s *sequence) mark(from, count uint64, missing bool) {
	for n := count - min(count, Window); n < count; n++ {
		word, bit := &s.missing[(from+n)%Window/64], uint64(1)<<((from+n)%64)
		*word &^= bit
		if missing {
			*word |= bit
		}
	}
}

// distanceOf is how far a number is ahead of the next, the short way round.
func (s *sequence) distanceOf(r reading) int64 {
	spare := 64 - r.bits
	return int64((r.number-s.next)<<spare) >> spare
}

// distanceAfter also goes by the length of a silence, in which short numbers may have come round.
func (s *sequence) distanceAfter(r reading, silence, spacing time.Duration) int64 {
	const near = 64 // so near, it was a pause
	distance := s.distanceOf(r)
	if r.bits > 16 || spacing == 0 || uint64(distance) < near {
		return distance
	}
	cycle := int64(1) << r.bits
	ahead, expected := distance&(cycle-1), int64(silence/spacing)
	if expected < cycle/4 || expected+cycle/2 < ahead {
		return distance
	}
	return ahead + (expected+cycle/2-ahead)/cycle*cycle
}

// follow returns how many numbers a packet has jumped over, and how far it has moved the stream on.
func (s *sequence) follow(r reading, silence, spacing time.Duration, figures *forwarding.Health) (skipped, advance uint64) {
	const tooFar = 1 << 32
	distance := s.distanceAfter(r, silence, spacing)
	old := distance < 0 && distance+int64(r.count) <= 0
	if old && (r.count == 0 || s.judgeOld(r, uint64(-distance), silence, figures)) {
		return 0, 0
	}
	if old || distance >= tooFar {
		figures.Restarts++
		s.start(r)
		distance = 0
	}
	skipped, advance = uint64(max(distance, 0)), uint64(distance)+r.count
	if skipped > 0 {
		figures.Gaps++
		figures.Skipped += skipped
	}
	s.mark(s.next, skipped, true)
	s.mark(s.next+skipped, advance-skipped, false)
	s.next += advance
	s.stray = 0
	return skipped, advance
}

// judgeOld counts a packet that is behind. It returns false if the sender has started again.
func (s *sequence) judgeOld(r reading, behind uint64, silence time.Duration, figures *forwarding.Health) bool {
	position := s.next - behind
	remembered := behind <= Window && behind <= s.next-s.first
	switch {
	case remembered && s.isMissing(position):
		figures.Reordered++
		figures.Recovered += r.count
		s.mark(position, r.count, false)
	case silence >= pause:
		return false
	case remembered:
		figures.Repeated++
	case s.stray != 0 && position == s.stray: // RFC 3550 §A.1
		figures.Reordered--
		return false
	case behind > Window:
		figures.Reordered++
		s.stray = position + r.count
	default: // it is from before the first
		figures.Reordered++
		s.stray = 0
	}
	return true
}
