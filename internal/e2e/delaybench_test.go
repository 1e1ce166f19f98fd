package e2e

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/socket"
)

// A passage is one packet's way through a fan: from before the call that sends it, until a veth has
// handed its first copy to tv, and its last. The kernel takes those two times.
type passage struct{ first, last time.Duration }

// A stopwatch sends packets through a fan, one at a time.
type stopwatch struct {
	fan

	out, in int // sockets
	packet  []byte
}

func newStopwatch(f fan) stopwatch {
	w := stopwatch{fan: f, out: f.rawSocket("src", "in0", 0), packet: f.frame(128)}
	f.must(f.Nodes["tv"].Do(func() (err error) {
		const everyIPv4 = unix.ETH_P_IP >> 8 // in the network's order
		w.in, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, everyIPv4)
		return err
	}))
	f.must(unix.SetsockoptInt(w.in, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1))
	f.must(unix.SetsockoptTimeval(w.in, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: int64(patience.Seconds())}))
	socket.ExpectBursts(w.in)
	f.t.Cleanup(func() { _, _ = unix.Close(w.in), unix.Close(w.out) })
	return w
}

func (w stopwatch) time() passage {
	began := time.Now()
	_, err := unix.Write(w.out, w.packet)
	w.must(err)
	var times []time.Duration
	var data, control [256]byte
	for len(times) < len(w.outs) {
		size, controlSize, _, _, err := unix.Recvmsg(w.in, data[:], control[:], 0)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		w.must(err)
		if size == len(w.packet) { // or it is a query or a Hello
			times = append(times, frameOf(socket.Message{Control: control[:controlSize]}).Timestamp.Sub(began))
		}
	}
	return passage{slices.Min(times), slices.Max(times)}
}

// raceDelays has the entrants take turns of 100 packets, and compares each of ours with the peer.
func raceDelays(b *testing.B, work string, peer entrant, outs, packets int) {
	b.Run(fmt.Sprint(outs), func(b *testing.B) {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		var watches []stopwatch
		for _, c := range []entrant{peer, tcPath, genericPath} {
			watches = append(watches, newStopwatch(newFan(b, c, outs)))
		}
		const turn = 100
		delays, spreads := map[string][]time.Duration{}, map[string][]time.Duration{}
		for range packets / turn {
			for _, w := range watches {
				w.time() // which fills the caches again
				for range turn {
					p := w.time()
					delays[w.who] = append(delays[w.who], p.first)
					spreads[w.who] = append(spreads[w.who], p.last-p.first)
				}
			}
		}
		for _, ours := range watches[1:] {
			for _, who := range []string{ours.who, peer.name} {
				report := func(row string, times []time.Duration, perMille int) {
					value := slices.Sorted(slices.Values(times))[(len(times)-1)*perMille/1000]
					sample(fmt.Sprintf("%s: %s against %s", work, ours.who, peer.name), "µs", fmt.Sprintf("fan-out %d, %s", outs, row), who, value.Seconds()*1e6)
				}
				report("to the first port, median", delays[who], 500)
				report("to the first port, 99.9%", delays[who], 999)
				if outs > 1 {
					report("from there to the last, median", spreads[who], 500)
					report("from there to the last, 99.9%", spreads[who], 999)
				}
			}
		}
	})
}

// The kernel's router has room for only 31 outgoing interfaces.
func BenchmarkDelayBesideTheKernelsRouter(b *testing.B) {
	if !inHost(b) {
		raceDelays(b, "Delay, in the guest", kernelPeer, 1, 50_000)
		raceDelays(b, "Delay, in the guest", kernelPeer, 31, 10_000)
	}
}

func BenchmarkDelayBesideABridge(b *testing.B) {
	raceDelays(b, "Delay", floodingPeer, 1, 200_000)
	raceDelays(b, "Delay", floodingPeer, 64, 20_000)
}
