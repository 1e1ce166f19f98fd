package forward

import (
	"fmt"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A treatment is what the programs do to a channel's copies on one interface: police
// them, mark them and choose their queue. See bpf/treat.h.

func treatmentKey(c routeKey, p *port) bpfTreatmentKey {
	return bpfTreatmentKey{Channel: keyOf(c), Port: uint32(p.number)}
}

// setTreatment keeps the count of dropped packets.
func (f *Forwarder) setTreatment(key reservationKey, t bpfTreatment) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.treated[key] == nil {
		p, err := f.ports.acquire(key.link)
		if err != nil {
			return err
		}
		f.treated[key] = p
	}
	t.Policed = f.lookupTreatment(key).Policed
	if err := f.tables.treatments.Put(treatmentKey(key.channel, f.treated[key]), t); err != nil {
		return fmt.Errorf("reserve for %v on %s: %w", key.channel, key.link, err)
	}
	return nil
}

func (f *Forwarder) removeTreatment(key reservationKey) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.treated[key]
	if p == nil {
		return nil
	}
	delete(f.treated, key)
	f.ports.release(p)
	return f.tables.treatments.Delete(treatmentKey(key.channel, p))
}

// lookupTreatment returns the zero value if there is none.
func (f *Forwarder) lookupTreatment(key reservationKey) (t bpfTreatment) {
	if p := f.treated[key]; p != nil {
		t, _ = f.tables.treatments.Lookup(treatmentKey(key.channel, p))
	}
	return t
}

// Policed returns how many of a channel's packets its limit has dropped on an interface.
func (i Instance) Policed(c inet.Channel, name string) uint64 {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lookupTreatment(reservationKey{i.key(c), name}).Policed
}
