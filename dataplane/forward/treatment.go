package forward

import (
	"errors"
	"fmt"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A Treatment is what is done to a channel's copies on one interface, if its entry is
// Reserved. That of (*,G) serves the sources that have none.
type Treatment struct {
	Limit uint32 // in kbit/s, or zero
	DSCP  uint8  // or zero, to leave it
	Class uint32 // the handle of its queue, or zero
}

type treated struct {
	channel inet.Channel
	name    string
}

// SetTreatment removes one that is zero. The count of dropped packets runs on.
func (f *Forwarder) SetTreatment(c inet.Channel, name string, t Treatment) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.treated[treated{c, name}]
	if p == nil && t == (Treatment{}) {
		return nil
	} else if p == nil {
		var err error
		p, err = f.ports.acquire(name)
		if err != nil {
			return err
		}
		f.treated[treated{c, name}] = p
	}
	key, value := bpfTreatmentKey{Channel: keyOf(c), Port: uint32(p.number)}, bpfTreatment{}
	absent := f.objects.Treatments.Lookup(&key, &value)
	if t == (Treatment{}) {
		delete(f.treated, treated{c, name})
		f.ports.release(p)
		if absent != nil {
			return nil // it could not be put
		}
		return f.objects.Treatments.Delete(&key)
	}
	if err := f.objects.Treatments.Put(&key, &bpfTreatment{Policed: value.Policed, Limit: t.Limit, Class: t.Class, Dscp: t.DSCP}); err != nil {
		return errors.Join(fmt.Errorf("reserve for %v on %s", c, name), err)
	}
	return nil
}

// Policed returns how many packets a treatment's limit has dropped.
func (f *Forwarder) Policed(c inet.Channel, name string) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	var value bpfTreatment
	if p := f.treated[treated{c, name}]; p != nil {
		_ = f.objects.Treatments.Lookup(&bpfTreatmentKey{Channel: keyOf(c), Port: uint32(p.number)}, &value) // or else none
	}
	return value.Policed
}
