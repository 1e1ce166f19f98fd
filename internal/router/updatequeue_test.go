package router

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/coppice-net/coppice/dataplane"
)

// A slowKernel takes a second for each update. After any routes it has work left for three more.
type slowKernel struct {
	*world

	left atomic.Int32
}

func (k *slowKernel) Apply(u dataplane.Update) error {
	time.Sleep(time.Second)
	if len(u.Entries) > 0 {
		k.left.Store(3)
	} else if k.Busy() {
		k.left.Add(-1)
	}
	return k.world.Apply(u)
}

func (k *slowKernel) Busy() bool { return k.left.Load() > 0 }

// The engines run ahead of such a kernel, and reuse the lists that it has yet to read.
func TestTakeOverWaitsForASlowKernel(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		runDir := t.TempDir()
		old := newBusyWorld(t, m, runDir)
		old.do(func() { old.loop.stop(false) })

		w := newWorld(t, runDir)
		kernel, installer := &slowKernel{world: w}, w.loop.instances.all[0].installer
		w.loop.forwarder = kernel
		installer.Backend = kernel
		installed, busy := 0, false
		w.start(m("lan", "other"), true, func() {
			installed, busy = len(w.forwarded), kernel.Busy()
			installer.Backend = w
		})
		if installed != many || busy {
			t.Errorf("it took over with %d of %d routes; the kernel had work left: %v", installed, many, busy)
		}
	})
}
