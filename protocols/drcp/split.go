package drcp

import "github.com/coppice-net/coppice/protocols/drcp/wire"

// When two facing portals both split, a system stops only if its number is higher than that
// of the neighbour that it lost. So each system remembers the portal as it last worked.

// A History is what an isolated system knows of the portal before it split. It is stored.
type History struct {
	// Systems has a bit for each, by number. It is zero until a neighbour has been heard.
	Systems uint8 `json:"systems,omitzero"`
	// PartnerKey is the partner's key, if it has bundled links of several of our systems.
	PartnerKey uint16 `json:"partner-key,omitzero"`
}

// updateHistory forgets a lost system only once the others carry frames without it. Until
// then it may be alive, and be the one that the partner has kept.
func (e *Engine) updateHistory() {
	v := &e.view
	var reached uint8
	var count, distributing int
	for s := range v.all {
		reached |= 1 << s.Number()
		count++
		if len(s.Ports) > 0 {
			distributing++
		}
	}
	if count == 1 {
		return
	}
	e.history.Systems = e.formerSystems() | reached
	if v.agreed && distributing > 0 {
		e.history.Systems = reached
	}
	partner := v.lowestPartner()
	onePartner := !v.any(func(s *wire.System) bool { return len(s.Ports) > 0 && s.Partner != partner })
	if v.agreed && onePartner && distributing > 1 {
		e.history.PartnerKey = partner.Key
	}
	e.history.PartnerKey = lowerKey(e.history.PartnerKey, partner.Key)
}

// lowerKey takes in a partner's lower system that returns. Zero is no key.
func lowerKey(known, heard uint16) uint16 {
	if heard == 0 {
		return known
	}
	return min(known, heard)
}

// formerSystems goes by the settings until a neighbour has been heard.
func (e *Engine) formerSystems() (systems uint8) {
	if e.history.Systems != 0 {
		return e.history.Systems
	}
	if e.config.Systems == 3 {
		return 1<<1 | 1<<2 | 1<<3
	}
	for _, i := range e.ipps {
		systems |= 1 << i.config.Neighbor
	}
	return systems
}

func (e *Engine) lowestOfSplit() bool {
	lowerNumbers := uint8(1)<<e.config.Number - 1
	return e.formerSystems()&lowerNumbers == 0
}
