package autorp

import (
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A boundary stops a whole message if it stops the channel that carries it. Otherwise it takes out
// the ranges that it stops. Either way each range is counted.

// admit returns what is left of a message that comes in by an interface, if anything is.
func (e *Engine) admit(i *iface, p parcel) (left parcel, ok bool) {
	return e.cross(i, p, forwarding.Inbound, i.config.Boundary.Stops(p.channel(), forwarding.Inbound))
}

// release is [Engine.admit] for a message that is to go out. Its TTL is already that of the link.
func (e *Engine) release(i *iface, p parcel) (left parcel, ok bool) {
	b := i.config.Boundary
	cameWith := min(p.datagram.TTL, 254) + 1
	return e.cross(i, p, forwarding.Outbound, b.Stops(p.channel(), forwarding.Outbound) || b.StopsTTL(cameWith))
}

func (e *Engine) cross(i *iface, p parcel, direction forwarding.Direction, stopAll bool) (left parcel, ok bool) {
	if !stopAll && len(i.config.Boundary.Rules) == 0 {
		return p, true
	}
	edited := wire.Message{Type: p.message.Type, HoldTime: p.message.HoldTime}
	whole := !stopAll
	for _, rp := range p.message.RPs {
		kept := wire.RP{Addr: rp.Addr, Version: rp.Version}
		for _, r := range rp.Ranges {
			if stopAll || i.config.Boundary.StopsRange(r.Groups, direction) {
				whole = false
				e.out.Stops = append(e.out.Stops, forwarding.Stop{Interface: i.link.Name, Message: forwarding.Announcement, Direction: direction})
			} else {
				kept.Ranges = append(kept.Ranges, r)
			}
		}
		if len(kept.Ranges) > 0 {
			edited.RPs = append(edited.RPs, kept)
		}
	}
	if whole {
		return p, true
	}
	return p.with(edited), len(edited.RPs) > 0
}

func (p parcel) channel() inet.Channel {
	return inet.Channel{Source: p.datagram.Src, Group: p.datagram.Dst}
}

// admitsEntry reports whether an entry could still come in by the interface, which may be nil.
func (i *iface) admitsEntry(entry Entry) bool {
	if i == nil {
		return true
	}
	b := i.config.Boundary
	carrier := inet.Channel{Source: entry.Sender, Group: entry.Type.Group()}
	return !b.Stops(carrier, forwarding.Inbound) && !b.StopsRange(entry.Groups, forwarding.Inbound)
}
