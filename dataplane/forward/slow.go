package forward

import (
	"math"
	"slices"
	"time"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// muteTime is how long the programs keep quiet about a source that was given no route.
const muteTime = 2 * time.Second

// Replay is the slow path. It forwards a [NewFlow] packet, now that it may have
// a route, an oversize one to the links that the programs had to skip, or those segments
// of a packet that a merge has let through.
func (f *Forwarder) Replay(s Signal) {
	packets, targets := f.route(s)
	var counts Stats
	for _, to := range targets {
		for _, packet := range packets {
			f.sendTransit(packet, to, &counts)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.slow.Fragmented += counts.Fragmented
	f.slow.TooBig += counts.TooBig
	f.slow.SendFailed += counts.SendFailed
}

// route does for a signal what the programs do for a packet.
func (f *Forwarder) route(s Signal) (packets []inet.Transit, targets []bpfPort) {
	packets = s.Packets()
	f.mu.Lock()
	defer f.mu.Unlock()
	r, exists := f.routes.Lookup(s.Channel)
	if !exists {
		r = f.routes.Get(inet.AnySource(s.Channel.Group))
		if !r.has(bpfFlagFORWARD_SOURCES) {
			f.mute(s)
			return nil, nil
		}
	}
	accepted, bySecond := f.checkRPF(s, r)
	passedRPF := s.Kind == oversize || s.Kind == partlyMerged // by the route of that time
	if !accepted && !passedRPF {
		return nil, nil
	}
	if !passedRPF && r.Second != fromNowhere {
		packets = slices.DeleteFunc(packets, func(p inet.Transit) bool { return !f.admit(p, r, bySecond) })
	}
	if s.Kind != oversize { // which the programs have counted already
		f.counters.addReplayed(r.Counter, packets)
	}
	if len(packets) == 0 {
		return nil, nil
	}
	if packets[0].TTL <= 1 {
		f.slow.TTLExpired += uint64(len(packets))
		return nil, nil
	}
	for _, p := range f.fanouts.byID[r.Fanout].ports {
		sentAlready := s.Kind == oversize && packets[0].Len() <= int(p.value.Mtu)
		if p.value.Ifindex != 0 && p.name != s.Interface && !sentAlready && !f.standbys.holdsBack(s.Channel, r, p.number) {
			targets = append(targets, p.value)
			prepareTreatment(f.objects.SlowPorts, r, p)
		}
	}
	return packets, targets
}

// prepareTreatment lets the programs police and mark what the slow path sends to a port.
func prepareTreatment(slowPorts *ebpf.Map, r bpfRoute, p *port) {
	if r.has(bpfFlagRESERVED) {
		_ = slowPorts.Put(p.value.Ifindex, uint32(p.number)) // at worst the copy goes untreated
	}
}

// checkRPF reports whether a route accepts a signal's packet, and whether by its second path.
func (f *Forwarder) checkRPF(s Signal, r bpfRoute) (accepted, bySecond bool) {
	cameBy := func(p *port) bool { return p != nil && p.name == s.Interface }
	bySecond = cameBy(f.ports.byNumber[r.Second]) && r.has(bpfFlagACCEPT)
	byIncoming := cameBy(f.ports.byNumber[r.Incoming]) || r.Incoming == fromLocal && s.outbound
	byFurther := r.Accepts > 0 && slices.ContainsFunc(f.fanouts.byID[r.Accepted].ports, cameBy)
	return bySecond || byIncoming || byFurther, bySecond
}

// mute uses up the source's budget of signals.
func (f *Forwarder) mute(s Signal) {
	if p := f.ports.byName[s.Interface]; p != nil {
		f.slow.NoRoute++
		key := bpfBudgetKey{Channel: keyOf(s.Channel), Ifindex: p.value.Ifindex, Kind: uint32(bpfKindDISCOVERY)}
		_ = f.objects.Budgets.Put(&key, &bpfBudget{Renewal: monotonic.FromNow(muteTime), Spent: math.MaxUint32}) // at worst it is reported again
	}
}

func (f *Forwarder) sendTransit(packet inet.Transit, to bpfPort, counts *Stats) {
	pieces := packet.Forward(int(to.Mtu))
	switch {
	case len(pieces) > 1:
		counts.Fragmented++
	case len(pieces) == 0:
		counts.TooBig++
		// IPv4 allows no error about a multicast packet: RFC 1812 §4.3.2.7.
		if packet.Family() == inet.IPv6 {
			f.sender.SendICMPv6Error(packet.PacketTooBig(int(to.Mtu)))
		}
	}
	for _, piece := range pieces {
		if err := f.sender.Send(int(to.Ifindex), packet.Dst, piece); err != nil {
			counts.SendFailed++
		}
	}
}
