// Package monotonic reads the kernel's CLOCK_MONOTONIC, which counts from the boot. The
// eBPF programs use that clock, and its times mean the same to the next daemon.
package monotonic

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// FromNow returns the time that is d from now, in nanoseconds.
func FromNow(d time.Duration) uint64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return uint64(now.Nano() + (d - offset()).Nanoseconds())
}

// offset is what a time namespace adds to this process's clock. The programs see none of it.
var offset = sync.OnceValue(func() time.Duration {
	text, _ := os.ReadFile("/proc/self/timens_offsets") // a kernel without the file has no such namespaces
	var seconds, nanoseconds int64
	_, _ = fmt.Sscanf(string(text), "monotonic %d %d", &seconds, &nanoseconds)
	return time.Duration(seconds)*time.Second + time.Duration(nanoseconds)
})
