package bfd

import (
	"time"

	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// A Memo is what the next engine needs to go on with a session that is up.
type Memo struct {
	Key

	LocalDiscriminator  uint32 `json:"local-discriminator"`
	RemoteDiscriminator uint32 `json:"remote-discriminator"`
	Local               Timers `json:"local"`
	Remote              Timers `json:"remote"`
}

// Restorable reports whether the session is our own, and up. Any other can start afresh.
func (s *State) Restorable() bool { return s.Role == Speaking && s.Local.State == wire.Up }

// Memo returns the memo of a restorable session.
func (s *State) Memo(key Key) Memo {
	timersOf := func(p wire.Packet) Timers {
		return Timers{DesiredMinTx: p.DesiredMinTx, RequiredMinRx: p.RequiredMinRx, DetectMult: p.DetectMult}
	}
	return Memo{
		Key:                 key,
		LocalDiscriminator:  s.Local.MyDiscriminator,
		RemoteDiscriminator: s.Remote.MyDiscriminator,
		Local:               timersOf(s.Local),
		Remote:              timersOf(s.Remote),
	}
}

// Restore has the sessions that [Engine.SetLink] opens go on from an earlier engine's.
// Each call replaces the memos of the last.
func (e *Engine) Restore(memos []Memo) {
	e.memos = map[Key]Memo{}
	for _, memo := range memos {
		if memo.valid() {
			e.memos[memo.Key] = memo
		}
	}
}

func (m Memo) valid() bool {
	return m.LocalDiscriminator != 0 && m.RemoteDiscriminator != 0 && m.Local.DetectMult != 0 && m.Remote.DetectMult != 0 &&
		min(m.Local.DesiredMinTx, m.Local.RequiredMinRx) >= time.Microsecond
}

func (s *session) restore(memo Memo) {
	s.clock.Stop(&s.roleTimer)
	s.role = Speaking
	s.state = wire.Up
	s.liveness = engine.Alive
	s.advertised = memo.Local
	s.inForce = memo.Local
	s.remote = wire.Packet{
		State:             wire.Up,
		DetectMult:        memo.Remote.DetectMult,
		MyDiscriminator:   memo.RemoteDiscriminator,
		YourDiscriminator: memo.LocalDiscriminator,
		DesiredMinTx:      memo.Remote.DesiredMinTx,
		RequiredMinRx:     memo.Remote.RequiredMinRx,
	}
	// The first packets may be lost while the dataplane changes hands.
	s.clock.Start(&s.detection, s.detectionTime()+slowTx, s.detectionExpired)
	s.negotiate()
	s.transmit()
}
