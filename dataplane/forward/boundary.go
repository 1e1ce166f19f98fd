package forward

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A boundaryTable fills the maps of bpf/boundary.h. It is under the forwarder's lock.
type boundaryTable struct {
	kernel   *elastic.Hash[bpfHostKey, bpfBoundary]
	counters *elastic.Hash[bpfHostKey, bpfBoundaryCounter]
	prefixes *ebpf.Map
	any      *ebpf.Variable

	byPort    map[boundaryKey]*boundary
	lastTable uint32
}

type boundaryKey struct {
	portOf

	family inet.Family
}

// A boundary is that of one interface in one family. It outlasts the interface.
type boundary struct {
	forwarding.Boundary

	value bpfBoundary
	place bpfHostKey // its index is zero while the interface has no programs
	// A packet may still be reading the former table, so that stays until the next edit.
	prefixes, formerPrefixes []bpfBoundaryPrefix
	// counted is what the slow path has stopped, and the programs under an earlier index.
	counted forwarding.StoppedPackets
}

func (f *Forwarder) setBoundaries(in *instance, family inet.Family, changes []engine.Change[string, forwarding.Boundary]) error {
	if len(changes) == 0 {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	t := &f.boundaries
	var errs []error
	for _, c := range changes {
		key := boundaryKey{portOf{in, c.Key}, family}
		if c.State == nil {
			errs = append(errs, t.remove(key))
			continue
		}
		err := t.set(key, *c.State)
		if p := f.ports.attached(key.portOf); p != nil && err == nil {
			err = t.attach(key, p.value.Ifindex)
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("the boundary of %s: %w", c.Key, err))
		}
	}
	for _, c := range changes {
		if p := f.ports.attached(portOf{in, c.Key}); p != nil {
			f.ports.changed(p)
		}
	}
	return errors.Join(append(errs, t.any.Set(len(t.byPort) > 0))...)
}

// hasAny reports whether a port has a boundary in either family.
func (t *boundaryTable) hasAny(port portOf) bool {
	return t.byPort[boundaryKey{port, inet.IPv4}] != nil || t.byPort[boundaryKey{port, inet.IPv6}] != nil
}

// set leaves the boundary as it was if it fails. The programs follow at the next attach.
func (t *boundaryTable) set(key boundaryKey, settings forwarding.Boundary) error {
	if len(settings.Rules) > forwarding.MaxBoundaryRules {
		return fmt.Errorf("it has more than %d rules", forwarding.MaxBoundaryRules)
	}
	b := t.byPort[key]
	if b != nil && b.Equal(settings) { // the writing of its value is being tried again
		return nil
	}
	value := bpfBoundary{TtlThreshold: uint32(settings.TTLThreshold)}
	var prefixes []bpfBoundaryPrefix
	if len(settings.Rules) > 0 {
		t.lastTable += 2
		value.Table = t.lastTable
		for prefix, rules := range compileRules(settings.Rules, key.family, value.Table) {
			if err := t.prefixes.Put(&prefix, &rules); err != nil {
				return errors.Join(err, t.deletePrefixes(prefixes))
			}
			prefixes = append(prefixes, prefix)
		}
	}
	if b == nil {
		b = &boundary{place: bpfHostKey{Family: uint32(key.family)}}
		t.byPort[key] = b
	}
	obsolete := b.formerPrefixes
	b.Boundary, b.value = settings, value
	b.prefixes, b.formerPrefixes = prefixes, b.prefixes
	return t.deletePrefixes(obsolete)
}

func (t *boundaryTable) remove(key boundaryKey) error {
	b := t.byPort[key]
	if b == nil {
		return nil
	}
	if err := t.detach(key); err != nil {
		return err
	}
	delete(t.byPort, key)
	return t.deletePrefixes(slices.Concat(b.prefixes, b.formerPrefixes))
}

func (t *boundaryTable) deletePrefixes(prefixes []bpfBoundaryPrefix) error {
	var errs []error
	for _, prefix := range prefixes {
		errs = append(errs, t.prefixes.Delete(&prefix))
	}
	return errors.Join(errs...)
}

// attach has the programs of an interface apply its boundary, if it has one.
func (t *boundaryTable) attach(key boundaryKey, ifindex uint32) error {
	b := t.byPort[key]
	if b == nil || ifindex == 0 {
		return nil
	}
	if b.place.Ifindex != ifindex {
		place := bpfHostKey{Ifindex: ifindex, Family: b.place.Family}
		if err := t.counters.Put(place, bpfBoundaryCounter{}); err != nil {
			return err
		}
		b.place = place
	}
	return t.kernel.Put(b.place, b.value)
}

func (t *boundaryTable) detach(key boundaryKey) error {
	b := t.byPort[key]
	if b == nil || b.place.Ifindex == 0 {
		return nil
	}
	if err := t.kernel.Delete(b.place); err != nil {
		return err
	}
	place := b.place
	b.counted = t.stopped(b)
	b.place.Ifindex = 0
	return t.counters.Delete(place)
}

// follow tells of an interface's index, which is zero once it has no programs.
func (t *boundaryTable) follow(port portOf, ifindex uint32) error {
	var errs []error
	for family := range inet.Families {
		if ifindex == 0 {
			errs = append(errs, t.detach(boundaryKey{port, family}))
		} else {
			errs = append(errs, t.attach(boundaryKey{port, family}, ifindex))
		}
	}
	return errors.Join(errs...)
}

func (t *boundaryTable) stopped(b *boundary) forwarding.StoppedPackets {
	inKernel, _ := t.counters.Lookup(b.place) // there is none while it is not attached
	return b.counted.Add(forwarding.StoppedPackets{In: inKernel.In, Out: inKernel.Out, BelowThreshold: inKernel.BelowThreshold})
}

// Stopped returns what an interface's boundary has stopped, in both families.
func (g Gauges) Stopped(name string) (sum forwarding.StoppedPackets) {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	for family := range inet.Families {
		if b := f.boundaries.byPort[boundaryKey{portOf{f.instances.byName[g.of.vrf], name}, family}]; b != nil {
			sum = sum.Add(f.boundaries.stopped(b))
		}
	}
	return sum
}

// compileRules returns the entries of a family's two tables. Each prefix that some rule names
// gets the rules that select its addresses, apart from those of any longer prefix.
func compileRules(rules []forwarding.BoundaryRule, family inet.Family, table uint32) map[bpfBoundaryPrefix]bpfBoundaryRules {
	groups, sources := make([]forwarding.Selection, len(rules)), make([]forwarding.Selection, len(rules))
	for n, rule := range rules {
		groups[n], sources[n] = rule.Groups, rule.Sources
	}
	entries := map[bpfBoundaryPrefix]bpfBoundaryRules{}
	for offset, selections := range [][]forwarding.Selection{groups, sources} {
		named := []netip.Prefix{family.AllAddresses()}
		for _, s := range selections {
			named = slices.Concat(named, s.Prefixes, s.Except)
		}
		for _, p := range named {
			if inet.FamilyOf(p.Addr()) == family {
				entries[prefixKey(table+uint32(offset), p)] = rulesSelecting(p, rules, selections)
			}
		}
	}
	return entries
}

func rulesSelecting(p netip.Prefix, rules []forwarding.BoundaryRule, selections []forwarding.Selection) (bits bpfBoundaryRules) {
	for n, s := range selections {
		if len(s.Prefixes) > 0 && !inet.AnyCovers(s.Prefixes, p) || inet.AnyCovers(s.Except, p) {
			continue
		}
		if rules[n].Direction.Includes(forwarding.Inbound) {
			bits.Inbound |= 1 << n
		}
		if rules[n].Direction.Includes(forwarding.Outbound) {
			bits.Outbound |= 1 << n
		}
	}
	return bits
}

// prefixKey maps an IPv4 prefix into IPv6, as the programs do with addresses.
func prefixKey(table uint32, p netip.Prefix) bpfBoundaryPrefix {
	const keyBits = 32 + 128
	hostBits := p.Addr().BitLen() - p.Bits()
	return bpfBoundaryPrefix{Bits: uint32(keyBits - hostBits), Table: table, Address: p.Masked().Addr().As16()}
}

// screen takes out of a delivery the ports whose boundaries stop its packets, as send_copy of
// bpf/replicate.h does. It needs the lock.
func (sp slowPath) screen(d delivery, r bpfRoute) delivery {
	f := sp.f
	if len(f.boundaries.byPort) == 0 {
		return d
	}
	first, packets := d.packets[0], uint64(len(d.packets))
	if d.counted {
		packets = 0
	}
	d.targets = slices.DeleteFunc(d.targets, func(to target) bool {
		p := f.ports.byNumber[to.number]
		switch b := f.boundaries.byPort[boundaryKey{portOf{p.in, p.name}, first.Family()}]; {
		case b == nil:
			return false
		case b.Stops(inet.Channel{Source: first.Src, Group: first.Dst}, forwarding.Outbound):
			b.counted.Out += packets
		case b.StopsTTL(first.TTL):
			b.counted.BelowThreshold += packets
		default:
			return false
		}
		if c := f.portCounters.find(r.Counter, outgoing(to.number)); c != nil {
			c.Cause = bpfDropDROP_BOUNDARY
			atomic.AddUint32(&c.Dropped, uint32(packets))
		}
		return true
	})
	return d
}
