package forward

import (
	"os"

	"golang.org/x/sys/unix"
)

// tie lets the programs see the end of this process at once, so that they hand it no more packets.
// The kernel takes a socket out of a map when it is closed. If this fails, they go by the
// sequencer's heartbeat alone.
func tie(m *bpfMaps, v *bpfVariables) (tether []*os.File) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	if m.Tether.Put(uint32(0), uint64(pair[0])) == nil {
		_ = v.Tethered.Set(true) // the variable is there, and of that type
	}
	return []*os.File{os.NewFile(uintptr(pair[0]), "tether"), os.NewFile(uintptr(pair[1]), "tether")}
}
