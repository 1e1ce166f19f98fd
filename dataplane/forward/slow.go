package forward

import (
	"math"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// muteTime is how long a source that came to nothing goes unreported.
const muteTime = 2 * time.Second

// Replay is the slow path. It forwards a [NewFlow] packet, now that it may have
// a route, or an oversize one to the links that the programs had to skip.
func (f *Forwarder) Replay(s Signal) {
	packets, targets := f.route(s)
	var did Stats
	for _, to := range targets {
		for _, packet := range packets {
			f.sendTransit(packet, to, &did)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.slow.Fragmented += did.Fragmented
	f.slow.TooBig += did.TooBig
	f.slow.SendFailed += did.SendFailed
}

// route does for a signal what the programs do for a packet.
func (f *Forwarder) route(s Signal) (packets []inet.Transit, targets []bpfPort) {
	packets = s.Packets()
	f.mu.Lock()
	defer f.mu.Unlock()
	r, exists := f.routes.Lookup(s.Channel)
	if !exists {
		r = f.routes.Get(inet.AnySource(s.Channel.Group))
		if !r.has(bpfFlagTWO_WAY) {
			f.mute(s)
			return nil, nil
		}
	}
	cameBy := func(p *port) bool { return p != nil && p.name == s.Interface }
	byStandby := cameBy(f.ports.byNumber[r.Standby]) && r.has(bpfFlagACCEPT)
	byIncoming := cameBy(f.ports.byNumber[r.Incoming]) || r.Incoming == fromLocal && s.outbound
	if !byStandby && !byIncoming && (r.Accepts == 0 || !slices.ContainsFunc(f.fanouts.byID[r.Accepted].ports, cameBy)) {
		return nil, nil
	}
	if s.Kind != oversize {
		packets = slices.DeleteFunc(packets, func(p inet.Transit) bool { return r.Standby != fromNowhere && !f.admit(p, r, byStandby) })
		counted := f.counters.replayed[r.Counter]
		for _, packet := range packets {
			counted.Packets++
			counted.Octets += uint64(packet.Len())
		}
		f.counters.replayed[r.Counter] = counted
	}
	if len(packets) == 0 {
		return nil, nil
	}
	if packets[0].TTL <= 1 {
		f.slow.TTLExpired++
		return nil, nil
	}
	for _, p := range f.fanouts.byID[r.Fanout].ports {
		if p.value.Ifindex != 0 && p.name != s.Interface && (s.Kind != oversize || packets[0].Len() > int(p.value.Mtu)) {
			targets = append(targets, p.value)
		}
	}
	return packets, targets
}

func (f *Forwarder) mute(s Signal) {
	if p := f.ports.byName[s.Interface]; p != nil {
		f.slow.NoRoute++
		key := bpfBudgetKey{Channel: keyOf(s.Channel), Where: p.value.Ifindex, Kind: uint32(bpfKindUNASKED)}
		_ = f.objects.Budgets.Put(&key, &bpfBudget{Renewal: monotonic.FromNow(muteTime), Spent: math.MaxUint32}) // at worst it is reported again
	}
}

func (f *Forwarder) sendTransit(packet inet.Transit, to bpfPort, did *Stats) {
	pieces := packet.Forward(int(to.Mtu))
	switch {
	case len(pieces) > 1:
		did.Fragmented++
	case len(pieces) == 0:
		did.TooBig++
		// IPv4 allows no error about a multicast packet: RFC 1812 §4.3.2.7.
		if packet.Family() == inet.IPv6 {
			f.sender.SendICMPv6Error(packet.PacketTooBig(int(to.Mtu)))
		}
	}
	for _, piece := range pieces {
		if f.sender.Send(int(to.Ifindex), packet.Dst, piece) != nil {
			did.SendFailed++
		}
	}
}
