package lacp

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A Memo is what a port needs to go on after a restart, unnoticed by its partner. It is
// stored, so its JSON must stay readable.
type Memo struct {
	Name string `json:"name"`
	Slot int    `json:"slot"`
	// Heard is the partner's last LACPDU, with this end as it then was in the Partner field.
	Heard []byte `json:"heard,omitzero"`
}

func (p *port) memo() Memo {
	memo := Memo{Name: p.name, Slot: p.slot}
	if p.mux == Distributing && p.receive == Current {
		heard := p.partner
		heard.Partner = p.actor
		memo.Heard = heard.Encode()
	}
	return memo
}

// Restore comes before the first [Engine.SetConfig], so that the ports keep their numbers.
func (e *Engine) Restore(memos []Memo) {
	for _, m := range memos {
		// The memos were stored in order, so this also catches a repeated name.
		clashes := e.anyPort(func(p *port) bool { return p.slot == m.Slot || p.name >= m.Name })
		if !clashes && m.Slot >= 0 && m.Slot < lag.MaxMembers {
			e.addPort(m.Name, m.Slot)
		}
	}
}

// Resume follows the first [Engine.SetCarrier] of each port. It replays each partner's
// last LACPDU, which brings a port into sync only if its settings are still the same.
func (e *Engine) Resume(now engine.Instant, memos []Memo, directive lag.Directive) {
	e.Settle(now, directive)
	for _, m := range memos {
		heard, _ := wire.Decode(m.Heard) // a port without one starts afresh
		pdu, isPDU := heard.(wire.PDU)
		p := e.findPort(m.Name)
		if isPDU && p != nil && p.receive == Expired {
			p.syncSent = true // by the last daemon
			p.acknowledged = true
			p.enterCurrent(pdu)
			p.enterMux(Attached)
		}
	}
}
