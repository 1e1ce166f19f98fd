package drcp

import "github.com/coppice-net/coppice/protocols/drcp/wire"

// Only the gateway of a conversation hears its IGMP and MLD reports. It copies them to the
// other systems, so that their routers have joined before they have to take over.

// ShareReport sends the other systems a membership report that our gateway heard.
func (e *Engine) ShareReport(vid uint16, packet []byte) {
	e.sendCopy(wire.Copy{Portal: e.config.Portal.MAC, VID: vid, Packet: packet}, nil)
}

// passCopyOn is for the middle system of three. No copy needs to cross a third IPL.
func (e *Engine) passCopyOn(c wire.Copy, from *ipp) {
	if c.Hops == 0 {
		c.Hops++
		e.sendCopy(c, from)
	}
}

// sendCopy uses the IPLs that carry data, which have no loop.
func (e *Engine) sendCopy(c wire.Copy, except *ipp) {
	for n, i := range e.ipps {
		if i != except && e.view.directions[i.config.Neighbor] == viaIPL(n) {
			i.send(c.Encode())
		}
	}
}
