package forward

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A standby's port is in its route's fanout whatever its state, and a record in the kernel
// decides for each packet. A port with no record gets every packet. So a record is written
// before the route that needs it, and deleted after.

var standbyStates = [...]bpfStandbyState{
	forwarding.Unproven: bpfStandbyStateUNPROVEN,
	forwarding.Wary:     bpfStandbyStateWARY,
	forwarding.Armed:    bpfStandbyStateARMED,
	forwarding.Covering: bpfStandbyStateCOVERING,
}

// A standby is what a record was last told.
type standby struct {
	port  uint16
	state forwarding.StandbyState
}

type standbyTable struct {
	kernel    *elastic.Hash[bpfStandbyKey, bpfStandby]
	byChannel map[routeKey][]standby
	obsolete  map[bpfStandbyKey]bool // until their routes have been written
}

// fanoutOf returns the ports that may get an entry's packets.
func fanoutOf(e *forwarding.Entry) []string {
	if len(e.Standby) == 0 {
		return e.Outgoing
	}
	names := slices.Clone(e.Outgoing)
	for _, s := range e.Standby {
		names = append(names, s.Interface)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func standbyKey(r bpfRoute, port uint16) bpfStandbyKey {
	return bpfStandbyKey{Route: r.Counter, Port: uint32(port)}
}

// set replaces a channel's standbys. Their ports must have been acquired.
func (t *standbyTable) set(c routeKey, r bpfRoute, wanted []forwarding.Standby, ports *portTable) (failure error) {
	old := t.byChannel[c]
	if len(old) == 0 && len(wanted) == 0 {
		return nil
	}
	var next []standby
	for _, w := range wanted {
		s := standby{port: ports.byName[w.Interface].number, state: w.State}
		next = append(next, s)
		failure = cmp.Or(failure, t.write(c, standbyKey(r, s.port), findStandby(old, s.port), s.state))
	}
	for _, s := range old {
		if findStandby(next, s.port) == nil {
			t.obsolete[standbyKey(r, s.port)] = true
		}
	}
	t.byChannel[c] = next
	if len(next) == 0 {
		delete(t.byChannel, c)
	}
	return failure
}

// findStandby returns the standby on a port, or nil.
func findStandby(standbys []standby, port uint16) *standby {
	for n := range standbys {
		if standbys[n].port == port {
			return &standbys[n]
		}
	}
	return nil
}

func (t *standbyTable) write(c routeKey, key bpfStandbyKey, old *standby, state forwarding.StandbyState) error {
	delete(t.obsolete, key)
	if old != nil && old.state == state {
		return nil
	}
	var record bpfStandby
	if old != nil {
		var err error
		record, err = t.kernel.Lookup(key)
		if err != nil {
			return fmt.Errorf("read a standby: %w", err)
		}
	}
	told := standbyStates[state]
	if old == nil || record.State != told { // or else the engine has only followed
		record = bpfStandby{Channel: keyOf(c), Ipv6: uint8(inet.FamilyOf(c.Group)), State: told}
	}
	record.Told = told
	if err := t.kernel.Put(key, record); err != nil {
		return fmt.Errorf("write a standby: %w", err)
	}
	return nil
}

// deleteObsolete follows the writing of the routes.
func (t *standbyTable) deleteObsolete() (failure error) {
	for key := range t.obsolete {
		if err := t.kernel.Delete(key); err != nil {
			failure = fmt.Errorf("remove a standby: %w", err)
		}
	}
	clear(t.obsolete)
	return failure
}

// holdsBack is for the slow path. It reports whether a port has a standby that does not cover.
func (t *standbyTable) holdsBack(c routeKey, r bpfRoute, port uint16) bool {
	if findStandby(t.byChannel[c], port) == nil {
		return false
	}
	record, err := t.kernel.Lookup(standbyKey(r, port))
	return err != nil || record.State != bpfStandbyStateCOVERING
}

// setPatience keeps the setting for a port that is not attached yet.
func (f *Forwarder) setPatience(key portOf, family inet.Family, wanted *forwarding.Patience) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	patience := f.patience[key]
	patience[family] = bpfPatience{}
	if wanted != nil {
		patience[family] = bpfPatience{Silence: uint32(wanted.Silence.Microseconds()), Rank: uint32(wanted.Rank)}
	}
	f.patience[key] = patience
	if patience == [inet.Families]bpfPatience{} {
		delete(f.patience, key)
	}
	p := f.ports.attached(key)
	if p == nil {
		return nil
	}
	value := p.value
	value.Patience = patience
	return f.ports.write(p, value)
}

// StandbyEvent returns what a standby has done, if that is what the signal tells.
func (s Signal) StandbyEvent() (event forwarding.StandbyEvent, is bool) {
	switch s.Kind {
	case Kind(bpfKindCOPIES_NEVER_CAME):
		return forwarding.CopiesNeverCame, true
	case Kind(bpfKindCOPIES_STOPPED):
		return forwarding.CopiesStopped, true
	case Kind(bpfKindCOPIES_SEEN):
		return forwarding.CopiesSeen, true
	default:
		return 0, false
	}
}
