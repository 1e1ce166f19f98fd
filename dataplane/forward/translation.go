package forward

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// MaxTranslationDepth is how many translations a packet may pass through. Each runs within the one
// before it, and the kernel allows eight such steps, of which VLANs and tunnels take some.
const MaxTranslationDepth = 3

// MaxTranslationLayers is how many translations may have one outer group, in an instance or on an interface.
const MaxTranslationLayers = 256

// A translation is a rule, and where it applies now.
type translation struct {
	forwarding.Translation

	outer, inner *instance
	ifindex      uint32 // of its interface
	counter      uint32
}

// A translationName is unique among all instances.
type translationName struct{ vrf, name string }

// A translationTable writes the rules that bpf/translate.h describes.
type translationTable struct {
	slots      elastic.Slots
	rules      []translation // those with short prefixes first
	counters   map[translationName]uint32
	translator *port         // nil before the first rule
	signals    chan<- Signal // for the first packets that the slow path translates
}

// SetTranslations replaces all rules in one step. They are listed by the VRF of their inner channels.
// Call it again when the ports or the VRFs have changed. A rule that keeps its name keeps its counters.
func (f *Forwarder) SetTranslations(byVRF map[string][]forwarding.Translation) error {
	t := &f.translations
	f.mu.Lock()
	rules, counters, err := f.placeTranslations(byVRF)
	same := slices.Equal(rules, t.rules)
	f.mu.Unlock()
	if err == nil && !same {
		err = t.write(rules) // this waits for the kernel, and updates must not
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	unused := counters
	if err == nil {
		unused = t.counters
		t.rules, t.counters = rules, counters
	}
	for name, number := range unused {
		if _, kept := t.counters[name]; !kept {
			f.tables.counters.Give(number)
		}
	}
	byLink := slices.ContainsFunc(t.rules, func(r translation) bool { return r.ifindex != 0 })
	return errors.Join(err, f.objects.TranslatesLinks.Set(byLink))
}

// placeTranslations leaves out the rules whose interfaces are missing. It returns the counters of
// them all, even with an error.
func (f *Forwarder) placeTranslations(byVRF map[string][]forwarding.Translation) (placed []translation, counters map[translationName]uint32, err error) {
	counters = map[translationName]uint32{}
	for vrf, rules := range byVRF {
		for _, rule := range rules {
			name := translationName{vrf, rule.Name}
			r := translation{Translation: rule, outer: f.instances.byName[rule.OuterVRF], inner: f.instances.byName[vrf]}
			r.counter, err = f.translationCounter(name)
			if err != nil {
				return nil, counters, fmt.Errorf("add the translation %s: %w", rule.Name, err)
			}
			counters[name] = r.counter
			if p := f.ports.attached(portOf{r.outer, rule.Interface}); p != nil {
				r.ifindex = p.value.Ifindex
			}
			if r.outer != nil && r.inner != nil && (rule.Interface == "" || r.ifindex != 0) {
				placed = append(placed, r)
			}
		}
	}
	slices.SortFunc(placed, func(a, b translation) int {
		return cmp.Or(cmp.Compare(a.Outer.Groups.Bits(), b.Outer.Groups.Bits()), cmp.Compare(a.counter, b.counter))
	})
	return placed, counters, nil
}

func (f *Forwarder) translationCounter(name translationName) (number uint32, err error) {
	t := &f.translations
	if t.translator == nil {
		t.translator, err = f.ports.acquire(engine.Translator)
	}
	number, known := t.counters[name]
	if known || err != nil {
		return number, err
	}
	return f.tables.counters.Take()
}

// write puts a new table in the slot.
func (t *translationTable) write(rules []translation) error {
	if len(rules) == 0 {
		return t.slots.Outer.Delete(uint32(0))
	}
	table, err := t.slots.Make(uint32(len(rules)))
	if err != nil {
		return err
	}
	defer table.Close() // the slot keeps it
	for n := range rules {
		if err := table.Put(keyOfTranslation(&rules[n], rules[:n]), t.valueOf(&rules[n])); err != nil {
			return fmt.Errorf("write the translation %s: %w", rules[n].Name, err)
		}
	}
	return t.slots.Outer.Put(uint32(0), table)
}

func keyOfTranslation(r *translation, earlier []translation) bpfTranslationKey {
	groups := r.Outer.Groups
	key := bpfTranslationKey{Scope: r.outer.number, Group: groups.Addr().As16()}
	if r.ifindex != 0 {
		key.Scope, key.ByLink = r.ifindex, 1
	}
	unmatched := groups.Addr().BitLen() - groups.Bits()
	key.Bits = 8*uint32(unsafe.Sizeof(key)-unsafe.Sizeof(key.Bits)) - uint32(unmatched)
	for n := range earlier {
		if e := &earlier[n]; e.outer == r.outer && e.ifindex == r.ifindex && e.Outer.Groups.Overlaps(groups) {
			key.Layer++
		}
	}
	return key
}

func (t *translationTable) valueOf(r *translation) bpfTranslation {
	value := bpfTranslation{
		Inner:     bpfChannel{Source: r.Inner.Sources.Addr().As16(), Group: r.Inner.Groups.Addr().As16(), Instance: r.inner.number},
		InnerMask: bpfChannel{Source: maskOf(r.Inner.Sources), Group: maskOf(r.Inner.Groups)},
		Counter:   r.counter, Translator: t.translator.number,
		OuterPort: r.OuterPort, Port: r.Port, Ttl: r.TTL, Dscp: r.DSCP, SetsDscp: r.SetsDSCP, InPlace: r.InPlace,
	}
	sources, mask := r.Outer.Sources.Addr().As16(), maskOf(r.Outer.Sources)
	copy(bytesOf(&value.Sources), sources[:])
	copy(bytesOf(&value.SourceMask), mask[:])
	return value
}

// maskOf returns that of a prefix, with IPv4 mapped into IPv6.
func maskOf(p netip.Prefix) [16]byte {
	const bits = 128
	return [16]byte(net.CIDRMask(bits-p.Addr().BitLen()+p.Bits(), bits))
}

// TranslationCounters tell what a rule has done.
type TranslationCounters struct {
	inet.Traffic

	LastPacket engine.Instant // zero before the first
	// Failed counts the packets that it could not translate.
	Failed uint64
}

// Translated returns the counters of one of the instance's rules, which are zero if there is none.
func (g Gauges) Translated(name string) TranslationCounters {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	number, exists := f.translations.counters[translationName{g.of.vrf, name}]
	if !exists {
		return TranslationCounters{}
	}
	counter := f.tables.counters.At(number)
	return TranslationCounters{
		Traffic:    counter.traffic(),
		LastPacket: engine.Instant(atomic.LoadUint64(&counter.Heard)),
		Failed:     atomic.LoadUint64(&counter.Drops[bpfDropDROP_SEND_FAILED]),
	}
}
