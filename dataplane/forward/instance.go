package forward

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An Instance is one network instance's part of a [Forwarder]. It has routes of its own, which
// only the packets of its own interfaces find, so two instances may use the same addresses.
type Instance struct {
	f   *Forwarder
	vrf string
}

// VRF returns the instance of a name, which is empty for the default one. Unless
// [Forwarder.SetVRFs] has named it, it has no routes and takes none.
func (f *Forwarder) VRF(name string) Instance { return Instance{f, name} }

// An instance is what the forwarder keeps about an [Instance].
type instance struct {
	vrf       string
	number    uint32
	probes    Probes // may be nil
	addresses map[[4]byte]bool
	device    atomic.Int32 // the index of the VRF device
}

// A routeKey is a channel of one instance.
type routeKey struct {
	inet.Channel

	in *instance
}

func routeKeys() table.Keys[routeKey] {
	return table.Keys[routeKey]{Move: func(k routeKey, to table.Place) (_ routeKey, from table.Place) {
		k.Group, from = table.MoveGroup(k.Group, to)
		return k, from
	}}
}

func (k routeKey) anySource() routeKey { return k.with(inet.AnySource(k.Group)) }

// with returns another channel of the same instance.
func (k routeKey) with(c inet.Channel) routeKey { return routeKey{c, k.in} }

// key needs the lock. If there is no such instance, no table has the key.
func (i Instance) key(c inet.Channel) routeKey { return routeKey{c, i.f.instances.byName[i.vrf]} }

// find returns an error for an instance that [Forwarder.SetVRFs] has not named.
func (i Instance) find() (*instance, error) {
	i.f.mu.Lock()
	defer i.f.mu.Unlock()
	return i.f.instances.find(i.vrf)
}

const maxInstances = 4096

type instanceTable struct {
	byName    map[string]*instance
	byNumber  map[uint32]*instance
	numbers   numberPool
	discovery [maxInstances][inet.Families]bpfDiscovery
}

func (t *instanceTable) find(vrf string) (*instance, error) {
	in := t.byName[vrf]
	if in == nil {
		return nil, fmt.Errorf("the dataplane has no VRF %q", vrf)
	}
	return in, nil
}

func (t *instanceTable) add(vrf string) error {
	if t.byName[vrf] != nil {
		return nil
	}
	number := t.numbers.take()
	if number >= maxInstances {
		t.numbers.next--
		return fmt.Errorf("the dataplane is full at %d network instances", len(t.byName))
	}
	in := &instance{vrf: vrf, number: number}
	t.byName[vrf] = in
	t.byNumber[number] = in
	return nil
}

// SetVRFs names the network instances beside the default one, each with the index of its VRF
// device, or zero while that is missing. Take an instance's routes and ports away before the instance.
func (f *Forwarder) SetVRFs(devices map[string]int) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	var errs []error
	for name := range devices {
		errs = append(errs, f.instances.add(name))
	}
	for name, in := range f.instances.byName {
		index, wanted := devices[name]
		in.device.Store(int32(index))
		if !wanted && name != "" {
			errs = append(errs, f.removeInstance(in))
		}
	}
	return errors.Join(append(errs, f.objects.HasVrfs.Set(len(devices) > 0))...)
}

func (f *Forwarder) removeInstance(in *instance) error {
	t := &f.instances
	delete(t.byName, in.vrf)
	delete(t.byNumber, in.number)
	t.numbers.give(in.number)
	t.discovery[in.number] = [inet.Families]bpfDiscovery{}
	return errors.Join(f.setOwnAddresses(in, nil), f.objects.Discoveries.Set(&t.discovery))
}

var discoveries = [...]bpfDiscovery{
	forwarding.NoSources:  bpfDiscoveryNO_SOURCES,
	forwarding.OutsideSSM: bpfDiscoveryOUTSIDE_SSM,
	forwarding.AllSources: bpfDiscoveryALL_SOURCES,
}

// setDiscovery says which new sources get a [NewFlow] signal in a group with no route.
func (f *Forwarder) setDiscovery(in *instance, family inet.Family, d forwarding.Discovery) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.instances.discovery[in.number][family] = discoveries[d]
	return f.objects.Discoveries.Set(&f.instances.discovery)
}
