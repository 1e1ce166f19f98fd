package forward

import (
	"math"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// muteTime is how long the programs keep quiet about a source that was given no route.
const muteTime = 2 * time.Second

// Replay is the slow path. It forwards a [NewFlow] packet, now that it may have
// a route, an oversize one to the links that the programs had to skip, or the part
// of a packet that a merge has let through.
func (f *Forwarder) Replay(s Signal) {
	slow := slowPath{f}
	d := slow.route(s)
	d.translated = s.Interface == engine.Translator
	slow.send(d)
}

// The slowPath does for a packet in the daemon what the programs do for one in the kernel.
type slowPath struct{ f *Forwarder }

// A delivery is some packets of one channel, and where they go.
type delivery struct {
	channel routeKey
	packets []inet.Transit
	targets []target
	// counted says that the programs have counted the copies that are too big.
	counted bool
	// translated says that their sender would not know them, and may be in another instance.
	translated bool
	// inner holds what translations have made of the packets.
	inner []Signal
}

type target struct {
	bpfPort

	number uint16
}

// lookup returns the route that forwards a channel. It needs the lock.
func (sp slowPath) lookup(c routeKey) (r bpfRoute, exists bool) {
	r, exists = sp.f.routes.Lookup(c)
	if exists {
		return r, true
	}
	r = sp.f.routes.Get(c.anySource())
	return r, r.has(bpfFlagFORWARD_SOURCES)
}

func (sp slowPath) route(s Signal) delivery {
	f := sp.f
	packets := s.Packets()
	f.mu.Lock()
	defer f.mu.Unlock()
	c := f.VRF(s.VRF).key(s.Channel)
	r, exists := sp.lookup(c)
	if !exists {
		sp.mute(c, s.ifindex)
		return delivery{}
	}
	// The programs have accepted the next two kinds already, by the route of that time.
	if s.Kind == oversize && len(packets) > 0 {
		tooSmall := func(p *port) bool { return p.name != s.Interface && packets[0].Len() > int(p.value.Mtu) }
		return sp.screen(delivery{channel: c, packets: packets, targets: sp.targets(c, r, tooSmall), counted: true}, r)
	}
	var ifindex uint32
	if p := f.ports.byName[s.Interface]; p != nil {
		ifindex = p.value.Ifindex
	}
	accepted, bySecond := sp.checkRPF(s, r)
	side := bySecond == (r.Second > r.Incoming)
	if s.Kind != partlyMerged {
		sp.countArrival(r, s.Interface, packets, accepted)
	}
	switch {
	case s.Kind == partlyMerged:
	case !accepted:
		return delivery{}
	case r.has(bpfFlagORDERED):
		f.sequencer.submit(f.gates.byNumber[r.Gate], packets, ifindex, side)
		return delivery{}
	case r.Second != fromNowhere:
		packets = sp.merge(r, packets, side)
	}
	if r.isLeg() {
		f.sequencer.submit(f.gates.byNumber[r.Gate], packets, ifindex, r.has(bpfFlagSPARE_LEG))
	}
	if r.has(bpfFlagFIRST_LEG) {
		return delivery{}
	}
	return sp.accept(c, r, packets, ifindex)
}

// countArrival needs the lock.
func (sp slowPath) countArrival(r bpfRoute, name string, packets []inet.Transit, accepted bool) {
	f := sp.f
	var path *bpfPortCounter
	if p := f.ports.byName[name]; p != nil {
		path = f.portCounters.find(r.Counter, incoming(p.number))
	}
	switch {
	case path != nil:
		for _, p := range packets {
			path.count(monotonicNow(), p)
		}
	case !accepted && name != engine.RegisterTunnel: // Registers go on for a while after the RP has left them
		sp.countDrop(r, fromNowhere, bpfDropDROP_WRONG_INTERFACE, len(packets))
	}
}

// merge returns what has not come by the other path. It needs the lock.
func (sp slowPath) merge(r bpfRoute, packets []inet.Transit, side bool) (firsts []inet.Transit) {
	for _, p := range packets {
		verdict, learnt := sp.f.asker.mergePaths(monotonicNow(), sp.pathCopy(r, p, side))
		switch verdict {
		case bpfVerdictREPEAT:
		case bpfVerdictOVERLAP:
			if rest, some := p.From(int(learnt.Sent)); some {
				firsts = append(firsts, rest)
			}
		default:
			firsts = append(firsts, p)
		}
	}
	return firsts
}

func (sp slowPath) pathCopy(r bpfRoute, p inet.Transit, side bool) pathCopy {
	return pathCopy{packet: p, route: r, side: side, seenFragments: sp.f.tables.counters.At(r.Counter).Paths.Fragments}
}

// accept counts some packets that came by an interface, and finds where they go. It needs the lock.
func (sp slowPath) accept(c routeKey, r bpfRoute, packets []inet.Transit, ifindex uint32) delivery {
	if len(packets) == 0 {
		return delivery{}
	}
	counter := sp.f.tables.counters.At(r.Counter)
	for _, p := range packets {
		now := monotonicNow()
		counter.count(now, p)
		sp.f.asker.measure(now, r, p)
	}
	d := delivery{channel: c, packets: packets}
	links := r.Copies
	if r.has(bpfFlagTRANSLATED) {
		d.inner = sp.translate(c, r, packets)
		links--
	}
	switch {
	case links == 0:
	case packets[0].TTL <= 1:
		sp.f.slow.TTLExpired += uint64(len(packets))
		sp.countDrop(r, fromNowhere, bpfDropDROP_TTL_EXPIRED, len(packets))
	default:
		d.targets = sp.targets(c, r, func(p *port) bool { return p.value.Ifindex != ifindex })
		d = sp.screen(d, r)
	}
	return d
}

// targets also lets the programs count, police and mark what the slow path sends to each.
func (sp slowPath) targets(c routeKey, r bpfRoute, wanted func(*port) bool) (targets []target) {
	f := sp.f
	for _, p := range f.fanouts.byID[r.Fanout].ports {
		if p.value.Ifindex == 0 || !wanted(p) || f.standbys.holdsBack(c, r, p.number) {
			continue
		}
		targets = append(targets, target{p.value, p.number})
		place := p.value.Ifindex % f.objects.SlowPorts.MaxEntries()
		if f.slowPorts[place] != p {
			f.slowPorts[place] = p
			_ = f.objects.SlowPorts.Put(place, uint32(p.number)) // at worst the copy goes uncounted and untreated
		}
	}
	return targets
}

// checkRPF reports whether a route accepts a signal's packet, and whether by its second path.
func (sp slowPath) checkRPF(s Signal, r bpfRoute) (accepted, bySecond bool) {
	f := sp.f
	cameBy := func(p *port) bool { return p != nil && p.name == s.Interface }
	bySecond = cameBy(f.ports.byNumber[r.Second]) && r.has(bpfFlagACCEPT)
	byIncoming := cameBy(f.ports.byNumber[r.Incoming]) || r.Incoming == fromLocal && s.outbound
	byFurther := r.Accepts > 0 && slices.ContainsFunc(f.fanouts.byID[r.Accepted].ports, cameBy)
	translated := s.Interface == engine.Translator && r.has(bpfFlagFORWARD_SOURCES)
	return bySecond || byIncoming || byFurther || translated, bySecond
}

// mute uses up the source's budget of signals.
func (sp slowPath) mute(c routeKey, ifindex uint32) {
	f := sp.f
	if c.in == nil {
		return
	}
	f.slow.NoRoute++
	if ifindex != 0 {
		channel := keyOf(c)
		key := bpfBudgetKey{Source: channel.Source, Group: channel.Group, Ifindex: ifindex, Instance: uint16(channel.Instance), Kind: uint16(bpfKindDISCOVERY)}
		_ = f.objects.Budgets.Put(&key, &bpfBudget{Renewal: monotonic.FromNow(muteTime), Spent: math.MaxUint32}) // at worst it is reported again
	}
}

// send must be called without the lock.
func (sp slowPath) send(d delivery) {
	for _, s := range d.inner {
		sp.forwardInner(s)
	}
	for _, to := range d.targets {
		var counts Stats
		for _, packet := range d.packets {
			sp.sendTransit(packet, &d, to.bpfPort, &counts)
		}
		if counts != (Stats{}) {
			sp.countTrouble(d, to.number, &counts)
		}
	}
}

func (sp slowPath) countTrouble(d delivery, port uint16, counts *Stats) {
	f := sp.f
	f.mu.Lock()
	defer f.mu.Unlock()
	f.slow.Fragmented += counts.Fragmented
	f.slow.TooBig += counts.TooBig
	f.slow.SendFailed += counts.SendFailed

	r, exists := sp.lookup(d.channel)
	if exists && counts.SendFailed > 0 {
		sp.countDrop(r, port, bpfDropDROP_SEND_FAILED, int(counts.SendFailed))
	}
	if exists && counts.TooBig > 0 && !d.counted {
		sp.countDrop(r, port, bpfDropDROP_TOO_BIG, int(counts.TooBig))
	}
}

func (sp slowPath) sendTransit(packet inet.Transit, d *delivery, to bpfPort, counts *Stats) {
	sender := sp.f.sender
	pieces := packet.Forward(int(to.Mtu))
	switch {
	case len(pieces) > 1:
		counts.Fragmented++
	case len(pieces) == 0:
		counts.TooBig++
		// IPv4 allows no error about a multicast packet: RFC 1812 §4.3.2.7.
		if packet.Family() == inet.IPv6 && !d.translated {
			source, message := packet.PacketTooBig(int(to.Mtu))
			sender.SendICMPv6Error(int(d.channel.in.device.Load()), source, message)
		}
	}
	for _, piece := range pieces {
		if err := sender.Send(int(to.Ifindex), packet.Dst, piece); err != nil {
			counts.SendFailed++
		}
	}
}
