package forward

// This file does for the slow path what bpf/translate.h does in the kernel.

import (
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// translate returns the inner packets of some that a route has accepted. It needs the lock.
func (sp slowPath) translate(c routeKey, r bpfRoute, packets []inet.Transit) (inner []Signal) {
	f := sp.f
	outer := inet.Channel{Source: packets[0].Src, Group: packets[0].Dst} // the route may be (*,G)
	now := monotonicNow()
	covered := false
	for n := range f.translations.rules {
		rule := &f.translations.rules[n]
		if rule.outer != c.in || rule.Interface != "" || !rule.Outer.Contains(outer) {
			continue
		}
		covered = true
		counter := f.tables.counters.At(rule.counter)
		made := rule.Inward(outer)
		for _, p := range packets {
			if made != outer && hasUnknownChecksum(p) {
				atomic.AddUint64(&counter.Drops[bpfDropDROP_SEND_FAILED], 1)
				continue
			}
			counter.count(now, p)
			packet := rewrite(p, made, &rule.Translation).Bytes()
			inner = append(inner, Signal{Kind: NewFlow, VRF: rule.inner.vrf, Interface: engine.Translator, Channel: made, Packet: packet, outbound: true})
		}
	}
	if !covered {
		return nil
	}
	if sent := f.portCounters.find(r.Counter, outgoing(f.translations.translator.number)); sent != nil {
		for _, p := range packets {
			sent.count(now, p)
		}
	}
	return inner
}

func hasUnknownChecksum(p inet.Transit) bool {
	const tcp, dccp, udpLite = 6, 33, 136
	if p.Family() == inet.IPv6 {
		return !p.CarriesUDP()
	}
	return slices.Contains([]inet.Protocol{tcp, dccp, udpLite}, p.Protocol)
}

func rewrite(p inet.Transit, inner inet.Channel, rule *forwarding.Translation) inet.Transit {
	p = p.Rewrite(inner, func(udp []byte) {
		port := udp[2:]
		if rule.Port != 0 && (rule.OuterPort == 0 || rule.OuterPort == binary.BigEndian.Uint16(port)) {
			binary.BigEndian.PutUint16(port, rule.Port)
		}
	})
	if rule.TTL != 0 {
		p.TTL = rule.TTL
	}
	if rule.SetsDSCP {
		p = p.WithDSCP(rule.DSCP)
	}
	return p
}

// forwardInner sends a translated packet by its route. If it has none yet, or the engine is to
// hear of its packets, it goes to the router as a first packet does.
func (sp slowPath) forwardInner(s Signal) {
	f := sp.f
	f.mu.Lock()
	r, exists := sp.lookup(f.VRF(s.VRF).key(s.Channel))
	signals := f.translations.signals
	f.mu.Unlock()
	if exists && !r.has(bpfFlagREGISTER|bpfFlagREPORT) {
		f.Replay(s)
		return
	}
	select {
	case signals <- s:
	default: // the caller may be the one who empties the queue
		f.mu.Lock()
		defer f.mu.Unlock()
		f.slow.SignalsLost++
	}
}
