package meter

import (
	"encoding/binary"
	"slices"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

// ISO/IEC 13818-1 §2.4.3.2.
const (
	tsPacket = 188
	tsSync   = 0x47
	nullPID  = 0x1fff
)

// continuity holds each PID's latest continuity counter (§2.4.3.3).
type continuity []pid

type pid struct {
	counter        uint8
	seen, repeated bool
}

// check takes a piece of a packet for one that is out of sync.
func (c *continuity) check(media []byte, kind forwarding.StreamKind, figures *forwarding.Health) {
	const transportError = 0x80
	if *c == nil {
		*c = make(continuity, nullPID)
	}
	for packet := range slices.Chunk(media, tsPacket) {
		if len(packet) < tsPacket || packet[0] != tsSync {
			figures.SyncErrors++
			continue
		}
		number := binary.BigEndian.Uint16(packet[1:]) & nullPID
		if number == nullPID || packet[1]&transportError != 0 {
			continue
		}
		broken, skipped := (*c)[number].follow(packet)
		if broken {
			figures.ContinuityErrors++
		}
		if kind == forwarding.MPEGTS { // RTP's numbers tell it better
			figures.MediaLost += uint64(skipped)
		}
	}
}

func (p *pid) follow(packet []byte) (broken bool, skipped uint8) {
	const hasAdaptation, hasPayload, discontinuity = 0x20, 0x10, 0x80
	control, old := packet[3], *p
	*p = pid{counter: control % 16, seen: true}
	switch {
	case !old.seen, control&hasAdaptation != 0 && packet[4] > 0 && packet[5]&discontinuity != 0:
	case control&hasPayload == 0:
		skipped = (p.counter - old.counter) % 16
	case p.counter == old.counter: // a packet may be sent twice, and no more
		p.repeated = true
		return old.repeated, 0
	default:
		skipped = (p.counter - old.counter - 1) % 16
	}
	return skipped > 0, skipped
}
