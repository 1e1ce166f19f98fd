package host

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// An InterfaceMemo is what an engine needs to know of a link's querier after a restart. It is
// stored, so its JSON must stay readable.
type InterfaceMemo struct {
	Querier netip.Addr   `json:"querier,omitzero"`
	Silent  bool         `json:"silent,omitzero"`
	Version wire.Version `json:"version"`
}

// Memo returns the part to store, which leaves out the counters.
func (s *InterfaceState) Memo() InterfaceMemo {
	return InterfaceMemo{Querier: s.Querier, Silent: s.Silent, Version: s.Version}
}

// Restore loads a memo, after the interface's first settings.
func (e *Engine) Restore(now engine.Instant, name string, m InterfaceMemo) {
	e.clock.Tick(now)
	i := e.ifaces[name]
	switch {
	case i == nil || !i.link.Up():
	case m.Silent:
		i.forgetQuerier()
	case m.Querier.IsValid() && m.Version >= wire.V1:
		i.receiveGeneralQuery(m.Querier, wire.Query{Version: m.Version})
	}
}
