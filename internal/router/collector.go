package router

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// A collectorPause keeps Go's garbage collector off while a restart builds its tables. Nearly all
// of that memory stays in use, so each collection would only scan the tables again.
//
// The zero value is a pause that has ended.
type collectorPause struct {
	paused  bool
	percent int    // the collector's setting, to put back
	maxHeap uint64 // zero until the tables are built
}

// collectorOwner is held from the start of a pause until the setting is back, since that is the whole process's.
var collectorOwner sync.Mutex

// begin does nothing if another router has paused the collector.
func (p *collectorPause) begin() {
	if collectorOwner.TryLock() {
		*p = collectorPause{paused: true, percent: debug.SetGCPercent(-1)}
	}
}

// limitGarbage is first called when the engines' tables are built, and then from time to
// time. It ends the pause once the heap has grown by as much as the collector would allow.
func (p *collectorPause) limitGarbage() {
	if !p.paused {
		return
	}
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	heap := sample[0].Value.Uint64()
	if p.maxHeap == 0 {
		p.maxHeap = heap + heap*uint64(max(p.percent, 0))/100
	}
	if heap > p.maxHeap {
		p.end()
	}
}

// end collects in the background before it puts the setting back. The collector would otherwise
// find the heap far beyond its goal, and hold up every goroutine until it had caught up.
func (p *collectorPause) end() {
	if !p.paused {
		return
	}
	p.paused = false
	percent := p.percent
	go func() {
		runtime.GC()
		debug.SetGCPercent(percent)
		collectorOwner.Unlock()
	}()
}
