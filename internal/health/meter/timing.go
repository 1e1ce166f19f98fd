package meter

import (
	"cmp"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

const videoClock = 90_000 // RFC 3551 §5

// jitter is that of RFC 3550 §6.4.1.
type jitter struct {
	estimate  time.Duration // times sixteen
	tick      time.Duration // the period of the RTP clock, times 1,024
	timestamp uint32        // of the latest packet

	known    bool // the clock's rate is
	clockSet time.Duration
	ticks    int64 // since then
}

func tickOf(clockRate uint32) time.Duration { return time.Second << 10 / time.Duration(clockRate) }

func newJitter(now time.Duration, timestamp, clockRate uint32, kind forwarding.StreamKind) jitter {
	return jitter{tick: tickOf(cmp.Or(clockRate, videoClock)), timestamp: timestamp, clockSet: now, known: clockRate != 0 || kind == forwarding.RTPMPEGTS}
}

// clockNear takes any other rate for that of video, whose timestamps jump about.
func clockNear(rate uint64) uint32 {
	switch {
	case rate < 6000, rate >= 60_000:
		return videoClock
	case rate < 12_000:
		return 8000
	case rate < 24_000:
		return 16_000
	case rate < 38_000:
		return 32_000
	case rate < 46_000:
		return 44_100
	default:
		return 48_000
	}
}

// follow is RFC 3550 §A.8, in nanoseconds. It finds the clock's rate in the first second.
func (j *jitter) follow(now, silence time.Duration, timestamp uint32) {
	ticks := int64(int32(timestamp - j.timestamp))
	difference := silence - time.Duration(ticks*int64(j.tick))>>10
	j.timestamp = timestamp
	j.estimate += difference.Abs() - (j.estimate+8)>>4
	if j.known {
		return
	}
	j.ticks += ticks
	if now-j.clockSet < time.Second {
		return
	}
	tick := tickOf(clockNear(uint64(j.ticks) * uint64(time.Second) / uint64(now-j.clockSet)))
	if tick != j.tick {
		j.estimate = 0
	}
	j.tick, j.known = tick, true
}

// An interval is a measurement interval of RFC 4445 §3.1. The virtual buffer's levels are times of media.
type interval struct {
	begun, ends     time.Duration
	octets, numbers uint64
	lowest, highest time.Duration
	broken          bool // it has an outage, so its rate is not the stream's

	// These come from the intervals before.
	octetTime   uint64        // in 65,536ths of a nanosecond
	spacing     time.Duration // of the sequence numbers
	delayFactor time.Duration
}

func (i *interval) add(now, silence time.Duration, octets int) {
	if now >= i.ends {
		i.end(now-silence, now)
	}
	i.lowest = min(i.lowest, i.level(now))
	i.octets += uint64(octets)
	i.highest = max(i.highest, i.level(now))
	i.broken = i.broken || silence > time.Second/4
}

func (i *interval) level(now time.Duration) time.Duration {
	return time.Duration(i.octets*i.octetTime>>16) - (now - i.begun)
}

// end takes an interval's mean rate for the next one's media rate.
func (i *interval) end(lastPacket, now time.Duration) {
	next := interval{begun: lastPacket, ends: now + time.Second, octetTime: i.octetTime, spacing: i.spacing, delayFactor: i.delayFactor}
	if i.octetTime != 0 {
		next.delayFactor = i.highest - i.lowest
	}
	if i.octets > 0 && (!i.broken || i.octetTime == 0) {
		span := uint64(lastPacket - i.begun)
		next.octetTime = span << 16 / i.octets
		next.spacing = 0
		if i.numbers > 0 {
			next.spacing = time.Duration(span / i.numbers)
		}
	}
	*i = next
}
