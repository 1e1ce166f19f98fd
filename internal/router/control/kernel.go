package control

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// sharedKernel lets PIM and the proxy track the same address.
type sharedKernel struct {
	engine.Kernel

	tracked map[netip.Addr]trackedPath
}

type trackedPath struct {
	path  engine.Path
	users int
}

func (k sharedKernel) Track(addr netip.Addr) engine.Path {
	t := k.tracked[addr]
	t.users++
	if t.users == 1 {
		t.path = k.Kernel.Track(addr)
	}
	k.tracked[addr] = t
	return t.path
}

func (k sharedKernel) Untrack(addr netip.Addr) {
	t := k.tracked[addr]
	t.users--
	if t.users > 0 {
		k.tracked[addr] = t
		return
	}
	delete(k.tracked, addr)
	k.Kernel.Untrack(addr)
}

func (k sharedKernel) setPath(addr netip.Addr, path engine.Path) {
	if t, tracked := k.tracked[addr]; tracked {
		k.tracked[addr] = trackedPath{path, t.users}
	}
}

// Heard implements [engine.LinkMeter]. A kernel that is none hears nothing.
func (k sharedKernel) Heard(name string, f inet.Family) uint64 {
	if meter, is := k.Kernel.(engine.LinkMeter); is {
		return meter.Heard(name, f)
	}
	return 0
}

// MergeLoad implements [engine.MergeMeter].
func (k sharedKernel) MergeLoad(c inet.Channel) engine.MergeLoad {
	return engine.MergeLoadOf(k.Kernel, c)
}
