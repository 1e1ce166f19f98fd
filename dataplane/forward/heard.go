package forward

import (
	"encoding/binary"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

var _ engine.LinkMeter = Instance{}

// Heard returns a number that changes whenever routable multicast comes in by an
// interface, though at most once in a tick of the kernel's clock.
func (i Instance) Heard(name string, family inet.Family) uint64 {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.ports.byName[name]
	if p == nil {
		return 0
	}
	var last [8]byte
	place := int64(p.value.Ifindex%f.objects.Ports.MaxEntries())*int64(inet.Families) + int64(family)
	_, _ = f.lastHeard.ReadAt(last[:], place*int64(len(last))) // the place is within the map
	return binary.NativeEndian.Uint64(last[:])
}
