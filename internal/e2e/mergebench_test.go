package e2e

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A mode is one way to make a stream of two.
type mode struct {
	name    string
	ordered bool
	// begin returns the two feeds, and the channel that viewers join.
	begin func(b *testing.B) (*network, [2]feed)
}

func liveLive(settings string) func(*testing.B) (*network, [2]feed) {
	return func(b *testing.B) (*network, [2]feed) {
		n, c := twoPaths(b, inet.IPv4)
		n.set("r1", makeBeforeBreak+"config", settings, livePolicy(inet.IPv4, "config/spare-interface"), "b")
		return n, [2]feed{n.feedOn("a", c), n.feedOn("b", c)}
	}
}

func redundant(settings string) func(*testing.B) (*network, [2]feed) {
	return func(b *testing.B) (*network, [2]feed) {
		l := start(b, forked).twoLegs(ssm(inet.IPv4), settings)
		l.tv.leave()
		return l.network, [2]feed{l.first, l.spare}
	}
}

func modes() []mode {
	const bySequence = `"mode": "SEQUENCE_MERGE", "sequence-offset": 2, "sequence-length": 2`
	return []mode{
		{"live-live", false, liveLive("{}")},
		{"live-live, in order", true, liveLive(`{"ordered-groups": "232.0.0.0/8"}`)},
		{"RTP_MERGE", true, redundant(`"mode": "RTP_MERGE"`)},
		{"SEQUENCE_MERGE", true, redundant(bySequence)},
		{"SEQUENCE_MERGE, immediate", false, redundant(bySequence + `, "immediate": true`)},
		{"FAILOVER", true, redundant(`"mode": "FAILOVER"`)},
	}
}

// A course sends a stream both ways from one thread, and reads at tv what comes out. Each packet
// has its number and the time at which the faster way sent it.
type course struct {
	*network

	sockets [2]int
	frames  [2][]byte
	ring    *captureRing
	next    int // goes on from one run to the next
}

const coursePayload = 1316 + 12

func newCourse(n *network, feeds [2]feed) *course {
	c := feeds[0].channel
	n.set("r1", on("IGMP", "tv", fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", c.Group)), c.Source.String())
	t := &course{network: n, ring: n.captureRing("tv", "r1")}
	for way, f := range feeds {
		t.sockets[way] = f.fd
		t.frames[way] = groupFrame(f.channel.Group, f.packets(append(rtp(0, 0, 1)[:12], make([]byte, coursePayload-12)...))[0])
		clear(t.frames[way][14+20+6:][:2]) // no checksum
	}
	time.Sleep(time.Second) // for a second path to be joined
	return t
}

// An outcome is what came of one run.
type outcome struct {
	rate                        float64 // that was reached
	lost, duplicated, reordered int
	delays                      []time.Duration
}

// run has the second way lag. With losses, each way loses every so manyth packet.
func (t *course) run(rate int, lasts, skew time.Duration, losses int, during func()) (o outcome) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	const batch = 16
	first, count, lag := t.next, int(lasts.Seconds()*float64(rate)), int(skew.Seconds()*float64(rate))
	t.next += count
	sentAt, copies, highest := make([]time.Time, count), make([]uint8, count), -1
	read := func() {
		t.ring.drain(func(at time.Time, frame []byte) {
			number := int(binary.BigEndian.Uint64(frame[14+20+8+12:])) - first
			if frame[14+9] != byte(inet.UDP) || number < 0 || number >= count {
				return
			}
			copies[number]++
			if number < highest {
				o.reordered++
			}
			highest = max(highest, number)
			o.delays = append(o.delays, at.Sub(sentAt[number]))
		})
	}
	o.delays = make([]time.Duration, 0, count)
	began := time.Now()
	go during()
	for step := range count + lag {
		if step%batch == 0 || rate < 20_000 {
			read()
			if early := time.Until(began.Add(time.Duration(step) * time.Second / time.Duration(rate))); early > 0 {
				_ = unix.Nanosleep(new(unix.NsecToTimespec(early.Nanoseconds())), nil)
			}
		}
		if step < count {
			sentAt[step] = time.Now()
		}
		for way, number := range [2]int{step, step - lag} {
			lost := losses > 0 && number > lag+100 && number < count-1 && number%losses == way*losses/2
			if number >= 0 && number < count && !lost {
				t.send(way, first+number)
			}
		}
	}
	o.rate = float64(count+lag) / time.Since(began).Seconds()
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		read()
	}
	for _, n := range copies {
		o.lost += 1 - min(int(n), 1)
		o.duplicated += max(int(n), 1) - 1
	}
	return o
}

func (t *course) send(way, number int) {
	payload := t.frames[way][14+20+8:]
	binary.BigEndian.PutUint16(payload[2:], uint16(number))
	binary.BigEndian.PutUint64(payload[12:], uint64(number))
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(t.sockets[way]), uintptr(unsafe.Pointer(&t.frames[way][0])), uintptr(len(t.frames[way])))
}

// highestCleanRate raises the rate by a quarter at a time, until two runs in a row are not clean,
// or the sender cannot keep up.
func highestCleanRate(ordered bool, run func(rate int) outcome) (highest float64) {
	for rate, failures := 20_000, 0; failures < 2; {
		o := run(rate)
		if o.lost+o.duplicated > 0 || ordered && o.reordered > 0 {
			fmt.Printf("at %d packets a second: %d lost, %d repeated, %d out of order\n", rate, o.lost, o.duplicated, o.reordered)
			failures++
			continue
		}
		highest = max(highest, o.rate)
		if o.rate < 0.9*float64(rate) {
			break
		}
		rate, failures = rate*5/4, 0
	}
	return highest
}

// BenchmarkMergeModes has the two ways 10 ms apart.
func BenchmarkMergeModes(b *testing.B) {
	const skew = 10 * time.Millisecond
	for _, m := range modes() {
		b.Run(m.name, func(b *testing.B) {
			t := newCourse(m.begin(b))
			for row, losses := range map[string]int{"whole": 0, "each loses 1%": 100} {
				if m.name == "FAILOVER" && losses > 0 {
					continue
				}
				row = m.name + ", " + row
				slow := t.run(1000, 3*time.Second, skew, losses, func() {})
				sample("Merging: added delay, median", "ms", row, bench.Ours, milliseconds(percentile(slow.delays[500:], 50)))
				sample("Merging: added delay, 99th percentile", "ms", row, bench.Ours, milliseconds(percentile(slow.delays[500:], 99)))
				sample("Merging: highest clean rate", "packets/s", row, bench.Ours, highestCleanRate(m.ordered, func(rate int) outcome {
					return t.run(rate, time.Second, skew, losses, func() {})
				}))
			}
		})
	}
}

// BenchmarkMergeOfASwitch moves the route to the faster way under each run.
func BenchmarkMergeOfASwitch(b *testing.B) {
	for row, settings := range map[string]string{"a switch": "{}", "a switch, in order": `{"ordered-groups": "232.0.0.0/8"}`} {
		b.Run(row, func(b *testing.B) {
			n, c := twoPaths(b, inet.IPv4)
			n.set("r1", makeBeforeBreak+"config", settings)
			t := newCourse(n, [2]feed{n.feedOn("a", c), n.feedOn("b", c)})
			sample("Merging: highest clean rate", "packets/s", row, bench.Ours, highestCleanRate(settings != "{}", func(rate int) outcome {
				n.switchIdleTo("b", c)
				o := t.run(rate, 1500*time.Millisecond, 10*time.Millisecond, 0, func() {
					time.Sleep(300 * time.Millisecond)
					n.routeBy("a", c.Source)
				})
				n.awaitValue("r1", routePath(c, "state/incoming-interface"), "a")
				return o
			}))
		})
	}
}

func (n *network) switchIdleTo(link string, c inet.Channel) {
	n.set("r1", makeBeforeBreak+"config/enabled", "false")
	n.switchTo(link, c)
	n.set("r1", makeBeforeBreak+"config/enabled", "true")
}

// BenchmarkMergeWithALongWindow has the table hold what a far higher rate would need at the default window.
func BenchmarkMergeWithALongWindow(b *testing.B) {
	const window, usual, rate = 5 * time.Second, 200 * time.Millisecond, 100_000
	t := newCourse(liveLive(`{"merge-window": 5000}`)(b))
	time.Sleep(window)
	var memory int
	o := t.run(rate, 12*time.Second, 4*time.Second, 100, func() {
		time.Sleep(10 * time.Second)
		memory = mapMemory(t.Daemons["r1"].Process.Pid)
	})
	const work = "Merging with a window of 5 s"
	sample(work, "packets/s", "the same load at the default window", bench.Ours, o.rate*float64(window/usual))
	sample(work, "packets", "lost or repeated", bench.Ours, float64(o.lost+o.duplicated))
	sample(work, "packets", "with no room", bench.Ours, float64(t.mergeCounter("table-full")))
	sample(work, "MB", "eBPF maps", bench.Ours, float64(memory)/1e6)
}

// A captureRing has the starts of an interface's incoming frames, with no system call for each.
type captureRing struct {
	memory []byte
	next   int
}

const captureFrame, captureFrames = 256, 1 << 17

func (n *network) captureRing(node, link string) *captureRing {
	const block = 1 << 16
	fd := n.rawSocket(node, link, unix.ETH_P_ALL)
	n.must(unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2))
	n.must(unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, unix.PACKET_RX_RING,
		&unix.TpacketReq{Block_size: block, Block_nr: captureFrames * captureFrame / block, Frame_size: captureFrame, Frame_nr: captureFrames}))
	memory, err := unix.Mmap(fd, 0, captureFrames*captureFrame, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	n.must(err)
	n.t.Cleanup(func() { _, _ = unix.Munmap(memory), unix.Close(fd) })
	return &captureRing{memory: memory}
}

func (r *captureRing) drain(handle func(at time.Time, frame []byte)) {
	for ; ; r.next = (r.next + 1) % captureFrames {
		slot := r.memory[r.next*captureFrame:][:captureFrame]
		header := (*unix.Tpacket2Hdr)(unsafe.Pointer(&slot[0]))
		if atomic.LoadUint32(&header.Status)&unix.TP_STATUS_USER == 0 {
			return
		}
		handle(time.Unix(int64(header.Sec), int64(header.Nsec)), slot[header.Mac:])
		atomic.StoreUint32(&header.Status, unix.TP_STATUS_KERNEL)
	}
}
