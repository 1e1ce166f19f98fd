package drcp

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A Memo is the last PDU each way on an IPP, with which the next daemon keeps this
// one's place in the portal. It is stored.
type Memo struct {
	Name   string         `json:"name"`
	Ours   []byte         `json:"ours"`
	SentAt engine.Instant `json:"sent-at"`
	Theirs []byte         `json:"theirs,omitzero"`
	From   lag.MAC        `json:"from,omitzero"`
}

// Memos follows [Engine.Flush]. A portal that is forming has none.
func (e *Engine) Memos() (memos []Memo) {
	if e.forming.Running() {
		return nil
	}
	for _, i := range e.ipps {
		m := Memo{Name: i.name, Ours: i.pdu().Encode(), SentAt: i.sentAt}
		if i.received >= Mismatched {
			m.Theirs, m.From = i.heard.Encode(), i.from
		}
		memos = append(memos, m)
	}
	return memos
}

// Resume follows the first [Engine.SetLink] of each IPP. It returns our share as it
// was, unless the settings differ or some neighbour may have given up on us.
func (e *Engine) Resume(now engine.Instant, memos []Memo) (share lag.Share, inTime bool) {
	e.clock.Tick(now)
	const margin = 100 * time.Millisecond
	var ours wire.PDU
	fits := func(i *ipp, m Memo) bool {
		sent, _ := wire.Decode(m.Ours)
		now, _ := wire.Decode(i.pdu().Encode())
		ours, _ = sent.(wire.PDU)
		wanted, _ := now.(wire.PDU)
		silence := e.clock.Now().Sub(m.SentAt)
		return i.name == m.Name && ours.Portal == wanted.Portal && ours.Settings == wanted.Settings &&
			(!i.link.Up || silence >= 0 && silence < shortTimeout-margin)
	}
	if len(memos) == 0 || !slices.EqualFunc(e.ipps, memos, fits) {
		return lag.Share{}, false
	}
	for n, i := range e.ipps {
		heard, _ := wire.Decode(memos[n].Theirs)
		if pdu, was := heard.(wire.PDU); was && i.link.Up {
			i.hear(memos[n].From, pdu)
		} else if was { // it went down meanwhile
			e.clock.Start(&e.lost[i.Neighbor], e.config.TakeoverDelay, func() {})
		}
	}
	// A memo is written after its PDUs are sent, so the last few may be missing.
	const unsaved = 1 << 16
	e.home, e.skip = ours.Home, unsaved
	e.view = e.survey(e.home)
	e.clock.Stop(&e.forming)
	return e.home.Share, true
}
