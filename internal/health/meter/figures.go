package meter

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

// Figures are a stream's health as users see it: what its kind cannot have is absent, and not zero.
// Times are in microseconds.
type Figures struct {
	Kind       string  `json:"kind"`
	LongestGap uint32  `json:"longest-gap-us"`
	Unchecked  *uint64 `json:"unchecked,omitzero"`

	Lost      *uint64 `json:"lost,omitzero"`
	Gaps      *uint64 `json:"gaps,omitzero"`
	Repeated  *uint64 `json:"repeated,omitzero"`
	Reordered *uint64 `json:"reordered,omitzero"`
	Restarts  *uint64 `json:"restarts,omitzero"`

	SSRCChanges *uint64 `json:"ssrc-changes,omitzero"`
	Jitter      *uint32 `json:"jitter-us,omitzero"`

	SyncErrors       *uint64 `json:"sync-errors,omitzero"`
	ContinuityErrors *uint64 `json:"continuity-errors,omitzero"`
	MediaLost        *uint64 `json:"media-lost,omitzero"`
	DelayFactor      *uint32 `json:"delay-factor-us,omitzero"`
}

// kindNames are those of the models.
var kindNames = [...]string{
	forwarding.UnknownKind: "UNKNOWN", forwarding.OtherKind: "OTHER", forwarding.RTP: "RTP", forwarding.MPEGTS: "MPEG_TS",
	forwarding.RTPMPEGTS: "RTP_MPEG_TS", forwarding.Sequence: "SEQUENCE", forwarding.MoldUDP64: "MOLD_UDP64", forwarding.TestStream: "TEST",
}

// FiguresOf picks those that apply.
func FiguresOf(h forwarding.Health) Figures {
	f := Figures{Kind: kindNames[h.Kind], LongestGap: microseconds(h.LongestGap)}
	if h.Kind.IsNumbered() {
		f.Unchecked = &h.Unchecked
		f.Lost, f.Gaps, f.Repeated, f.Reordered = new(h.Lost()), &h.Gaps, &h.Repeated, &h.Reordered
		f.Restarts = new(h.Restarts + h.NewSessions)
	}
	if h.Kind.IsRTP() {
		f.Restarts, f.SSRCChanges = &h.Restarts, &h.NewSessions
	}
	if h.HasJitter {
		f.Jitter = new(microseconds(h.Jitter))
	}
	if h.Kind.IsTransportStream() {
		f.Unchecked = &h.Unchecked
		f.SyncErrors, f.ContinuityErrors, f.MediaLost = &h.SyncErrors, &h.ContinuityErrors, &h.MediaLost
	}
	if h.DelayFactor > 0 {
		f.DelayFactor = new(microseconds(h.DelayFactor))
	}
	return f
}

func microseconds(d time.Duration) uint32 {
	return uint32(min(max(d.Microseconds(), 0), math.MaxUint32))
}

// IsDamaged reports whether anything was lost, repeated or garbled.
func (f Figures) IsDamaged() bool {
	for _, count := range []*uint64{f.Lost, f.Repeated, f.SyncErrors, f.ContinuityErrors} {
		if count != nil && *count > 0 {
			return true
		}
	}
	return false
}

func (f Figures) String() string { return f.Kind + ", " + f.Words() }

// Words says all but the kind, and says so where loss cannot be counted.
func (f Figures) Words() string {
	var words []string
	count := func(n *uint64, what string, always bool) {
		if n != nil && (always || *n > 0) {
			words = append(words, fmt.Sprint(*n, " ", what))
		}
	}
	span := func(us *uint32, what string) {
		if us != nil {
			words = append(words, fmt.Sprintf("%s %.2f ms", what, float64(*us)/1e3))
		}
	}
	if f.Lost == nil {
		words = append(words, "not numbered, so loss cannot be counted")
	}
	count(f.Lost, "lost", true)
	count(f.Repeated, "duplicated", true)
	count(f.Gaps, "gaps", false)
	count(f.Reordered, "reordered", false)
	count(f.Restarts, "restarts", false)
	count(f.SSRCChanges, "changes of SSRC", false)
	count(f.ContinuityErrors, "continuity errors", true)
	count(f.SyncErrors, "sync errors", true)
	count(f.Unchecked, "unchecked", false)
	span(f.Jitter, "jitter")
	span(f.DelayFactor, "delay factor")
	span(&f.LongestGap, "longest gap")
	return strings.Join(words, ", ")
}
