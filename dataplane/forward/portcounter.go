package forward

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
)

// These are as in bpf/counters.h.
const (
	orderBits  = 4
	portProbes = 8
)

// A portKey is a port's number and a direction. Zero marks a free counter.
type portKey uint16

func outgoing(port uint16) portKey { return portKey(port) | portKey(bpfDirectionOUTGOING) }
func incoming(port uint16) portKey { return portKey(port) | portKey(bpfDirectionINCOMING) }

// The fast path counts a broadcast to many ports once, under this key, so that its first copy does not
// wait for the counting. A port's own counter then holds only the difference from that one.
const (
	everyPort       = portKey(bpfDirectionEVERY_PORT)
	portsToShareFor = 4
)

// A portRun says where a route's port counters are. It is zero if there are none.
type portRun uint32

func (r portRun) first() uint32        { return uint32(r) >> orderBits }
func (r portRun) order() elastic.Order { return elastic.Order(r%(1<<orderBits) - 1) }

// portCounters are those of one route, as a hash table. A counter stays in its place while other
// ports come and go, so the programs can count in it meanwhile.
type portCounters []bpfPortCounter

// probe returns the first of a key's places that holds another key, or nil.
func (p portCounters) probe(key, holds portKey) *bpfPortCounter {
	for n := range min(portProbes, len(p)) {
		place := &p[(int(key)+n)%len(p)]
		if portKey(place.Key) == holds {
			return place
		}
	}
	return nil
}

func (p portCounters) find(key portKey) *bpfPortCounter { return p.probe(key, key) }

// add reports whether there was room for all.
func (p portCounters) add(keys []portKey) bool {
	for _, key := range keys {
		if p.find(key) != nil {
			continue
		}
		free := p.probe(key, 0)
		if free == nil {
			return false
		}
		*free = bpfPortCounter{Key: uint16(key)}
	}
	return true
}

func (p portCounters) keys() (keys []portKey) {
	for n := range p {
		if p[n].Key != 0 {
			keys = append(keys, portKey(p[n].Key))
		}
	}
	return keys
}

// takeFrom moves the counts out of an outgrown table, which the programs may still be adding to.
func (p portCounters) takeFrom(old portCounters) {
	for _, key := range old.keys() {
		from, to := old.find(key), p.find(key)
		if to == nil {
			continue
		}
		atomic.AddUint64(&to.Packets, atomic.SwapUint64(&from.Packets, 0))
		atomic.AddUint64(&to.Octets, atomic.SwapUint64(&from.Octets, 0))
		atomic.CompareAndSwapUint64(&to.Heard, 0, from.Heard)
		dropped := atomic.SwapUint32(&from.Dropped, 0)
		if dropped > 0 && atomic.AddUint32(&to.Dropped, dropped) == dropped {
			to.Cause = from.Cause
		}
	}
}

// A portCounterTable gives each route a counter for each outgoing port, and for each of two paths.
type portCounterTable struct {
	tables *tables
	// An outgrown run stays for one sweep more, for the packets that are counting in it.
	// These hold them by the number of the route's counter.
	outgrown, expiring map[uint32][]portRun

	// The routes of a burst mostly change alike, so the last change is kept.
	last struct {
		old, next        *fanout
		all, gone, added []portKey
	}
}

// keysOf returns them sorted. The fanout may be nil.
func keysOf(fan *fanout) (keys []portKey) {
	for _, p := range cmp.Or(fan, &fanout{}).ports {
		keys = append(keys, outgoing(p.number))
	}
	if len(keys) >= portsToShareFor {
		keys = append(keys, everyPort)
	}
	slices.Sort(keys)
	return keys
}

// without needs the second list sorted.
func without(keys, others []portKey) []portKey {
	return slices.DeleteFunc(slices.Clone(keys), func(key portKey) bool {
		_, found := slices.BinarySearch(others, key)
		return found
	})
}

func (t *portCounterTable) run(r portRun) portCounters {
	if r == 0 {
		return nil
	}
	return t.tables.ports.Run(r.first(), r.order())
}

// find returns nil if a route has no such counter. It takes the number of the route's own.
func (t *portCounterTable) find(route uint32, key portKey) *bpfPortCounter {
	counter := t.tables.counters.At(route)
	return cmp.Or(t.run(portRun(counter.Outgoing)).find(key), t.run(portRun(counter.Incoming)).find(key))
}

// setFanout follows a change of a route's outgoing ports.
func (t *portCounterTable) setFanout(route uint32, old, next *fanout) error {
	if old == next {
		return nil
	}
	if old != t.last.old || next != t.last.next {
		had, has := keysOf(old), keysOf(next)
		t.last.old, t.last.next = old, next
		t.last.all, t.last.gone, t.last.added = has, without(had, has), without(has, had)
	}
	counters := t.outgoing(route)
	shared := counters.find(everyPort).read()
	if slices.Contains(t.last.gone, everyPort) {
		counters.addTo(t.last.all, shared)
		shared = bpfPortCounter{}
	}
	for _, key := range t.last.gone {
		if gone := counters.find(key); gone != nil {
			gone.Key = 0
		}
	}
	if !counters.add(t.last.added) {
		if err := t.grow(route, t.last.all); err != nil {
			return err
		}
	}
	t.outgoing(route).addTo(t.last.added, bpfPortCounter{Packets: -shared.Packets, Octets: -shared.Octets})
	return nil
}

func (t *portCounterTable) outgoing(route uint32) portCounters {
	return t.run(portRun(t.tables.counters.At(route).Outgoing))
}

// read returns a copy, or zeros for nil.
func (c *bpfPortCounter) read() bpfPortCounter {
	if c == nil {
		return bpfPortCounter{}
	}
	return bpfPortCounter{
		Packets: atomic.LoadUint64(&c.Packets), Octets: atomic.LoadUint64(&c.Octets), Heard: atomic.LoadUint64(&c.Heard),
		Dropped: atomic.LoadUint32(&c.Dropped), Cause: c.Cause,
	}
}

// addTo adds some traffic to those of some keys that are there.
func (p portCounters) addTo(keys []portKey, traffic bpfPortCounter) {
	if traffic.Packets == 0 {
		return
	}
	for _, key := range keys {
		if c := p.find(key); c != nil {
			atomic.AddUint64(&c.Packets, traffic.Packets)
			atomic.AddUint64(&c.Octets, traffic.Octets)
			atomic.StoreUint64(&c.Heard, max(traffic.Heard, atomic.LoadUint64(&c.Heard)))
		}
	}
}

// total returns a port's counts, with its part of the broadcasts.
func (t *portCounterTable) total(route uint32, key portKey) bpfPortCounter {
	own := t.find(route, key)
	total := own.read()
	if own == nil || key&portKey(bpfDirectionINCOMING) != 0 {
		return total
	}
	shared := t.outgoing(route).find(everyPort).read()
	total.Packets += shared.Packets
	total.Octets += shared.Octets
	total.Heard = max(total.Heard, shared.Heard)
	if total.Packets == 0 {
		total.Heard = 0
	}
	return total
}

// setPaths gives a route the counters of its two paths for as long as it has two.
func (t *portCounterTable) setPaths(r bpfRoute) error {
	table := &t.tables.counters.At(r.Counter).Incoming
	if r.Second == fromNowhere {
		t.give(portRun(atomic.SwapUint32(table, 0)))
		return nil
	}
	if *table == 0 {
		run, err := t.take(1)
		if err != nil {
			return err
		}
		atomic.StoreUint32(table, uint32(run))
	}
	counters, keys := t.run(portRun(*table)), [...]portKey{incoming(r.Incoming), incoming(r.Second)}
	for n := range counters {
		if !slices.Contains(keys[:], portKey(counters[n].Key)) {
			counters[n].Key = 0
		}
	}
	counters.add(keys[:]) // there is room for two
	return nil
}

func (t *portCounterTable) take(order elastic.Order) (portRun, error) {
	first, err := t.tables.ports.TakeRun(order)
	if errors.Is(err, elastic.ErrFull) {
		err = fmt.Errorf("the dataplane is full at %d counters of routes' interfaces", t.tables.ports.Limit())
	}
	return portRun(first<<orderBits | uint32(order+1)), err
}

// grow moves a route's outgoing counters to the smallest larger run that has a place for each key.
func (t *portCounterTable) grow(route uint32, keys []portKey) error {
	table := &t.tables.counters.At(route).Outgoing
	old := portRun(*table)
	for order := elastic.Order(0); ; order++ {
		if int(order.Len()) < max(len(keys), len(t.run(old))+1) {
			continue
		}
		next, err := t.take(order)
		if err != nil {
			return err
		}
		if !t.run(next).add(keys) {
			t.give(next)
			continue
		}
		atomic.StoreUint32(table, uint32(next))
		if old != 0 {
			t.run(next).takeFrom(t.run(old))
			t.outgrown[route] = append(t.outgrown[route], old)
		}
		return nil
	}
}

func (t *portCounterTable) give(runs ...portRun) {
	for _, r := range runs {
		if r != 0 {
			t.tables.ports.GiveRun(r.first(), r.order())
		}
	}
}

// remove frees all that a route has.
func (t *portCounterTable) remove(route uint32) {
	counter := t.tables.counters.At(route)
	t.give(portRun(atomic.SwapUint32(&counter.Outgoing, 0)), portRun(atomic.SwapUint32(&counter.Incoming, 0)))
	t.give(t.outgrown[route]...)
	t.give(t.expiring[route]...)
	delete(t.outgrown, route)
	delete(t.expiring, route)
}

// sweep calls pause after each route. Routes may change meanwhile.
func (t *portCounterTable) sweep(pause func()) {
	for route, runs := range t.expiring {
		for _, r := range runs {
			t.outgoing(route).takeFrom(t.run(r))
		}
		t.give(runs...)
		delete(t.expiring, route)
		pause()
	}
	t.expiring = t.outgrown
	t.outgrown = map[uint32][]portRun{}
}
