package sim

import (
	"cmp"
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// A translator is the dataplane's rules, and the packets that they have made.
type translator struct {
	rules []forwarding.Translation
	made  []innerPacket
}

type innerPacket struct {
	in     string
	packet dataPacket
}

// translate applies the rules of an interface, or with no name those for routed channels. It
// reports whether there are any for the packet.
func (t *translator) translate(link string, packet dataPacket) (covered bool) {
	for _, rule := range t.rules {
		if rule.Interface != link || !rule.Outer.Contains(packet.channel) {
			continue
		}
		covered = true
		inner := innerPacket{engine.Translator, packet}
		inner.packet.channel = rule.Inward(packet.channel)
		inner.packet.ttl = cmp.Or(rule.TTL, packet.ttl)
		if rule.InPlace {
			inner.in = link
		}
		t.made = append(t.made, inner)
	}
	return covered
}

// takesTranslated reports whether an entry accepts a packet since that has been translated.
func takesTranslated(e *forwarding.Entry, in string) bool {
	return in == engine.Translator && (e.Local || e.Sources == forwarding.ForwardSources)
}

// forwardTranslated forwards what the rules have made.
func (r *Router) forwardTranslated() {
	for t := &r.Dataplane.translator; len(t.made) > 0; {
		next := t.made[0]
		t.made = t.made[1:]
		r.forward(next.in, next.packet)
	}
}

// Pretend has the tallies expect a stream from the host, which some translation makes in its name.
func (h *Host) Pretend(group netip.Addr) {
	h.streams[group] = &timer.Timer{}
	h.starts[group] = h.period()
}
