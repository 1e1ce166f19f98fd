// Package monotonic reads CLOCK_MONOTONIC, which counts from the boot. The eBPF programs
// use that clock, and its times mean the same to the next daemon.
package monotonic

import (
	"time"

	"golang.org/x/sys/unix"
)

// FromNow returns the time that is d from now, in nanoseconds.
func FromNow(d time.Duration) uint64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return uint64(now.Nano() + d.Nanoseconds())
}
