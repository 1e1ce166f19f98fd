package sim

import (
	"encoding/binary"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A model of the eBPF programs and the slow path.

// PacketSize is what each data packet counts for.
const PacketSize = 1000

type data struct {
	channel inet.Channel
	number  int
	ttl     uint8
}

func (d data) marshal() []byte {
	return inet.Datagram{
		Src: d.channel.Source, Dst: d.channel.Group, Protocol: inet.UDP, TTL: d.ttl, Payload: binary.BigEndian.AppendUint32(nil, uint32(d.number)),
	}.Marshal()
}

func parseData(b []byte) data {
	d, _ := inet.Parse(b)
	return data{channel: inet.Channel{Source: d.Src, Group: d.Dst}, number: int(binary.BigEndian.Uint32(d.Payload)), ttl: d.TTL}
}

type merge struct {
	seen    map[int]bool
	flipped bool
}

func (r *Router) data(p *port, packet data) {
	c, in := packet.channel, p.link.Name
	_, route := r.lookup(c)
	if r.plane == nil {
		r.forward(in, packet)
		return
	}
	if all := r.Routes[inet.AnySource(c.Group)]; route == nil && all != nil && all.Open && all.Incoming == in {
		r.replicate(all, in, packet)
		r.plane.Data(r.Now(), in, c)
		r.flush()
		return
	}
	var report bool
	switch {
	case route == nil:
		report = r.Routes[inet.AnySource(c.Group)] != nil || r.Global.Discovery == pim.AllSources ||
			r.Global.Discovery == pim.OutsideSSM && !r.Config.SSM.Ranges.Contains(c.Group)
	case route.Mode == pim.Bidir:
		report = route.Silent && r.admit(route, in, packet)
	case in == route.Switch.Interface:
		report = route.Switch.Phase == pim.Waiting || route.Switch.Phase == pim.Stalled || route.Silent
	case in == route.Incoming:
		report = route.Silent || route.Register == pim.Registering
	default:
		report = slices.Contains(route.Outgoing(), in)
	}
	if route != nil {
		r.forward(in, packet)
	}
	if report {
		r.plane.Data(r.Now(), in, c)
		r.plane.Encapsulate(r.Now(), in, packet.marshal())
		r.flush()
	}
	if route == nil {
		r.forward(in, packet)
	}
}

func (r *Router) lookup(c inet.Channel) (inet.Channel, *pim.RouteState) {
	if all := r.Routes[inet.AnySource(c.Group)]; r.Routes[c] == nil && all != nil && all.Mode == pim.Bidir {
		c = inet.AnySource(c.Group)
	}
	return c, r.Routes[c]
}

func (r *Router) forward(in string, packet data) {
	key, route := r.lookup(packet.channel)
	if route == nil || !r.admit(route, in, packet) {
		return
	}
	r.packets[key]++
	r.replicate(route, in, packet)
}

func (r *Router) replicate(route *pim.RouteState, in string, packet data) {
	packet.ttl--
	if packet.ttl == 0 {
		return
	}
	for _, out := range route.Outgoing() {
		if out != in {
			r.port(out).sendData(packet)
		}
	}
}

func (r *Router) admit(route *pim.RouteState, in string, packet data) bool {
	s := route.Switch
	byStandby := in == s.Interface && s.Accepts()
	if s.Phase == 0 || in != route.Incoming && !byStandby {
		return in == route.Incoming || slices.Contains(route.Accepted, in)
	}
	if r.merged[packet.channel] == nil {
		r.merged[packet.channel] = &merge{seen: map[int]bool{}}
	}
	m := r.merged[packet.channel]
	if !s.Merge {
		m.flipped = s.Phase < pim.Filtering && (m.flipped || byStandby)
		return byStandby == m.flipped
	}
	first := !m.seen[packet.number]
	m.seen[packet.number] = true
	return first
}
