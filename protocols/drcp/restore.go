package drcp

import (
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

	History History `json:"history,omitzero"` // the same on every IPP
}

// memos returns none for a portal that is forming.
func (e *Engine) memos() (memos []Memo) {
	if e.forming.Running() {
		return nil
	}
	for _, i := range e.ipps {
		m := Memo{Name: i.name, Ours: e.pdu(i).Encode(), SentAt: i.lastSentAt, History: e.history}
		if i.hearsNeighbor() {
			m.Theirs = i.heard.Encode()
			m.From = i.neighborMAC
		}
		memos = append(memos, m)
	}
	return memos
}

// Resume follows the first [Engine.SetLink] of each IPP. It returns the aggregator's state
// as it was, unless the settings differ or some neighbour may have given up on us.
func (e *Engine) Resume(now engine.Instant, memos []Memo) (aggregator lag.AggregatorState, resumed bool) {
	e.clock.Tick(now)
	if len(memos) == 0 || len(memos) != len(e.ipps) {
		return aggregator, false
	}
	if memos[0].History.Systems>>e.config.Number&1 != 0 {
		e.history = memos[0].History
	}
	for n, i := range e.ipps {
		if !e.canResume(i, memos[n]) {
			return aggregator, false
		}
	}
	for n, i := range e.ipps {
		theirs, wasHeard := decodePDU(memos[n].Theirs)
		if wasHeard && i.link.Up {
			i.recordPDU(memos[n].From, theirs)
		} else if wasHeard { // the link went down meanwhile
			e.clock.Start(&e.takeover[i.config.Neighbor], e.config.TakeoverDelay, wake)
		}
	}
	ours, _ := decodePDU(memos[len(memos)-1].Ours)
	e.home = ours.Home
	// A memo is stored after its PDUs are sent, so later versions may have gone out.
	e.skipVersions = 1 << 16
	e.view = newView(e.config.Number, e.home, e.ipps)
	e.clock.Stop(&e.forming)
	return e.home.AggregatorState, true
}

func (e *Engine) canResume(i *ipp, m Memo) bool {
	const margin = 100 * time.Millisecond
	sent, _ := decodePDU(m.Ours)
	wanted, _ := decodePDU(e.pdu(i).Encode()) // to compare only what the wire carries
	if i.name != m.Name || sent.Portal != wanted.Portal || sent.Settings != wanted.Settings {
		return false
	}
	if sent.Home.Mismatched || sent.InForce != 0 && sent.InForce != wanted.InForce {
		return false // in the middle of an edit, and the settings before it are not stored
	}
	silence := e.clock.Now().Sub(m.SentAt)
	return !i.link.Up || silence >= 0 && silence < shortTimeoutTime-margin
}

func decodePDU(b []byte) (wire.PDU, bool) {
	m, _ := wire.Decode(b)
	pdu, isPDU := m.(wire.PDU)
	return pdu, isPDU
}
