package e2e

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	bpf "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/protocols/inet"
)

// These are the places where an early packet could wait, each with the least that it needs: a
// program that hands over every packet or none, and a reader that copies each out.

const waitingFrame = 14 + 20 + 8 + 1316

// A place is attached to an interface. Its drain returns how many packets it has read.
type place func(n *network, ifindex int, takes bool) (drain func() int)

func (n *network) load(kind ebpf.ProgramType, takes bool, pass int32, instructions ...bpf.Instruction) *ebpf.Program {
	if !takes {
		instructions = nil
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: kind, Instructions: append(instructions, bpf.Mov.Imm(bpf.R0, pass).WithSymbol("end"), bpf.Return())})
	n.must(err)
	n.t.Cleanup(func() { _ = program.Close() })
	return program
}

func (n *network) newMap(spec *ebpf.MapSpec) *ebpf.Map {
	m, err := ebpf.NewMap(spec)
	n.must(err)
	n.t.Cleanup(func() { _ = m.Close() })
	return m
}

func inARing(n *network, ifindex int, takes bool) func() int {
	const next = -1
	ring := n.newMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: 16 << 20})
	attached, err := link.AttachTCX(link.TCXOptions{Interface: ifindex, Attach: ebpf.AttachTCXIngress, Program: n.load(ebpf.SchedCLS, takes, next,
		bpf.Mov.Reg(bpf.R6, bpf.R1), bpf.LoadMapPtr(bpf.R1, ring.FD()), bpf.Mov.Imm(bpf.R2, 1536), bpf.Mov.Imm(bpf.R3, 0), bpf.FnRingbufReserve.Call(),
		bpf.JEq.Imm(bpf.R0, 0, "end"), bpf.Mov.Reg(bpf.R7, bpf.R0),
		bpf.Mov.Reg(bpf.R1, bpf.R6), bpf.Mov.Imm(bpf.R2, 0), bpf.Mov.Reg(bpf.R3, bpf.R7), bpf.Mov.Imm(bpf.R4, waitingFrame), bpf.FnSkbLoadBytes.Call(),
		bpf.Mov.Reg(bpf.R1, bpf.R7), bpf.Mov.Imm(bpf.R2, 0), bpf.FnRingbufSubmit.Call(),
	)})
	n.must(err)
	reader, err := ringbuf.NewReader(ring)
	n.must(err)
	n.t.Cleanup(func() { _, _ = attached.Close(), reader.Close() })
	var record ringbuf.Record
	return func() (count int) {
		for ; reader.AvailableBytes() > 0; count++ {
			n.must(reader.ReadInto(&record))
		}
		return count
	}
}

func inAnXDPSocket(n *network, ifindex int, takes bool) func() int {
	const frames, frameLen, pass = 8192, 2048, 2
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	n.must(err)
	mmap := func(fd int, offset int64, length uint64, flags int) []byte {
		memory, err := unix.Mmap(fd, offset, int(length), unix.PROT_READ|unix.PROT_WRITE, flags)
		n.must(err)
		n.t.Cleanup(func() { _ = unix.Munmap(memory) })
		return memory
	}
	umem := mmap(-1, 0, frames*frameLen, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	registration := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&umem[0]))), Len: uint64(len(umem)), Size: frameLen}
	n.must(unix.SetsockoptString(fd, unix.SOL_XDP, unix.XDP_UMEM_REG, unsafe.String((*byte)(unsafe.Pointer(&registration)), unsafe.Sizeof(registration))))
	for _, ring := range []int{unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_COMPLETION_RING, unix.XDP_RX_RING} {
		n.must(unix.SetsockoptInt(fd, unix.SOL_XDP, ring, frames))
	}
	var at unix.XDPMmapOffsets
	size := uint32(unsafe.Sizeof(at))
	if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_MMAP_OFFSETS, uintptr(unsafe.Pointer(&at)), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
		n.must(errno)
	}
	rx, fill := mmap(fd, unix.XDP_PGOFF_RX_RING, at.Rx.Desc+frames*16, unix.MAP_SHARED), mmap(fd, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr.Desc+frames*8, unix.MAP_SHARED)
	word := func(memory []byte, offset uint64) *uint32 { return (*uint32)(unsafe.Pointer(&memory[offset])) }
	received, free := (*[frames]unix.XDPDesc)(unsafe.Pointer(&rx[at.Rx.Desc])), (*[frames]uint64)(unsafe.Pointer(&fill[at.Fr.Desc]))
	for frame := range free {
		free[frame] = uint64(frame) * frameLen
	}
	atomic.StoreUint32(word(fill, at.Fr.Producer), frames)

	sockets := n.newMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	n.must(errors.Join(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_COPY, Ifindex: uint32(ifindex)}), sockets.Put(uint32(0), uint32(fd))))
	program := []bpf.Instruction{bpf.LoadMapPtr(bpf.R1, sockets.FD()), bpf.Mov.Imm(bpf.R2, 0), bpf.Mov.Imm(bpf.R3, pass), bpf.FnRedirectMap.Call(), bpf.JEq.Imm(bpf.R0, pass, "end"), bpf.Return()}
	attached, err := link.AttachXDP(link.XDPOptions{Interface: ifindex, Flags: link.XDPGenericMode, Program: n.load(ebpf.XDP, takes, pass, program...)})
	n.must(err)
	n.t.Cleanup(func() { _, _ = attached.Close(), os.NewFile(uintptr(fd), "xsk").Close() })
	packet := make([]byte, frameLen)
	return func() (count int) {
		for next := *word(rx, at.Rx.Consumer); next != atomic.LoadUint32(word(rx, at.Rx.Producer)); next++ {
			copy(packet, umem[received[next%frames].Addr:][:received[next%frames].Len])
			atomic.AddUint32(word(rx, at.Rx.Consumer), 1)
			atomic.AddUint32(word(fill, at.Fr.Producer), 1) // the frames come back in the order in which they were given
			count++
		}
		return count
	}
}

// BenchmarkPlacesToWait has one thread send and read by turns.
func BenchmarkPlacesToWait(b *testing.B) {
	const batch = 256
	c := inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: ssm(inet.IPv4)}
	for row, takes := range map[string]bool{"packets that wait": true, "the interface's other packets": false} {
		runs := map[string]func() float64{}
		for who, attach := range map[string]place{"a ring, from tc": inARing, "AF_XDP": inAnXDPSocket} {
			n := startWith(b, forked, lab.Options{Foreign: []string{"r1"}})
			var drain func() int
			n.must(n.Nodes["r1"].Do(func() error {
				device, err := net.InterfaceByName("a")
				if err == nil {
					drain = attach(n, device.Index, takes)
				}
				return err
			}))
			f := n.feedOn("a", c)
			frame := groupFrame(c.Group, f.packets(make([]byte, 1316))[0])
			runs[who] = func() float64 {
				began, sent, read := time.Now(), 0, 0
				for ; time.Since(began) < 200*time.Millisecond; sent += batch {
					for range batch {
						_, _ = unix.Write(f.fd, frame) // a failure shows below
					}
					read += drain()
				}
				if takes && read < sent*99/100 {
					b.Fatalf("%s read %d of %d", who, read, sent)
				}
				return float64(sent) / time.Since(began).Seconds()
			}
		}
		for range 15 {
			for who, run := range runs {
				sample("Places for a packet to wait", "packets/s", row, who, run())
			}
		}
	}
}
