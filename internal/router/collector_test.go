package router

import (
	"runtime"
	"runtime/debug"
	"testing"
)

// collectorSetting waits until no pause is under way.
func collectorSetting(next int) (was int) {
	collectorOwner.Lock()
	defer collectorOwner.Unlock()
	return debug.SetGCPercent(next)
}

func TestOverlappingPausesLeaveTheCollectorAsItWas(t *testing.T) {
	defer collectorSetting(collectorSetting(70))
	var first, second collectorPause
	first.begin()
	second.begin()
	if got := debug.SetGCPercent(-1); got != -1 {
		t.Errorf("in the pause the setting is %d", got)
	}
	first.end()
	second.end()
	first.end()
	if got := collectorSetting(70); got != 70 {
		t.Errorf("after the pause the setting is %d", got)
	}
}

func TestGarbageEndsAPauseOfTheCollector(t *testing.T) {
	defer collectorSetting(collectorSetting(50))
	runtime.GC()
	var pause collectorPause
	pause.begin()
	defer pause.end()
	tables := make([]byte, 64<<20)
	pause.limitGarbage()
	little := make([]byte, 16<<20)
	pause.limitGarbage()
	if !pause.paused {
		t.Fatal("it ended with the heap a quarter larger than the tables")
	}
	much := make([]byte, pause.maxHeap/3)
	pause.limitGarbage()
	if pause.paused {
		t.Error("it goes on with the heap more than half larger")
	}
	runtime.KeepAlive([][]byte{tables, little, much})
}
