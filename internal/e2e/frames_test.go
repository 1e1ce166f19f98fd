package e2e

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/socket"
)

// experimental is the EtherType of the tests' own frames.
const experimental = 0x88b5

// vlans are those of an exchange. Zero is untagged.
var vlans = []uint16{0, 1, 2, 3}

// A flow is numbered frames from one of two stations. Each has an address per VLAN.
type flow struct {
	from      uint8
	broadcast bool
	vid       uint16
}

func station(end uint8, vid uint16) []byte { return []byte{2, 0xee, 0, end, byte(vid >> 8), byte(vid)} }

func (f flow) frame(number uint32) []byte {
	to := station(1-f.from, f.vid)
	if f.broadcast {
		to = slices.Repeat([]byte{0xff}, 6)
	}
	b := slices.Concat(to, station(f.from, f.vid))
	if f.vid != 0 {
		b = append16(b, unix.ETH_P_8021Q, f.vid)
	}
	return append(binary.BigEndian.AppendUint32(append16(b, experimental), number), make([]byte, 42)...)
}

// An exchange is unicast and broadcast frames both ways between two interfaces, on
// several VLANs. The hosts' kernel needs no VLAN support for it.
type exchange struct {
	n     *network
	flows []flow
	stop  func()

	mu      sync.Mutex
	rounds  uint32
	arrived map[flow]map[uint32]bool
	faults  map[string]int
}

// exchange takes a node and its interface for each end.
func (n *network) exchange(a, aLink, b, bLink string) *exchange {
	n.t.Helper()
	x := &exchange{n: n, arrived: map[flow]map[uint32]bool{}, faults: map[string]int{}}
	ends := []*os.File{n.packetSocket(a, aLink), n.packetSocket(b, bLink)}
	ctx, cancel := context.WithCancel(n.t.Context())
	var running sync.WaitGroup
	for end, file := range ends {
		for _, vid := range vlans {
			for _, broadcast := range []bool{false, true} {
				f := flow{uint8(end), broadcast, vid}
				x.flows, x.arrived[f] = append(x.flows, f), map[uint32]bool{}
			}
		}
		running.Go(func() {
			_ = socket.Read(ctx, file, 2048, func(m socket.Message) error { return x.receive(uint8(end), m) })
		})
	}
	running.Go(func() {
		for tick := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-tick {
			x.mu.Lock()
			round := x.rounds
			x.rounds++
			x.mu.Unlock()
			for _, f := range x.flows {
				_, _ = ends[f.from].Write(f.frame(round)) // it fails while there is no carrier
			}
		}
	})
	x.stop = func() {
		cancel()
		running.Wait()
	}
	n.t.Cleanup(x.stop)
	return x
}

func (x *exchange) receive(end uint8, m socket.Message) error {
	if from, ok := m.From.(*unix.SockaddrLinklayer); !ok || from.Pkttype == unix.PACKET_OUTGOING || binary.BigEndian.Uint16(m.Data[12:]) != experimental {
		return nil
	}
	f, number := flow{m.Data[9], m.Data[0] == 0xff, binary.BigEndian.Uint16(m.Data[10:])}, binary.BigEndian.Uint32(m.Data[14:])
	x.mu.Lock()
	defer x.mu.Unlock()
	switch {
	case f.from == end:
		x.faults["sent back"]++
	case x.arrived[f] == nil || !slices.Equal(frameOf(m).Data, f.frame(number)):
		x.faults["changed"]++
	case x.arrived[f][number]:
		x.faults["duplicated"]++
	default:
		x.arrived[f][number] = true
	}
	return nil
}

// whole waits until every flow brings a run of new frames with none missing, and
// checks that no frame has ever gone wrong.
func (x *exchange) whole(after string) {
	x.n.t.Helper()
	const run = 10
	x.mu.Lock()
	from := x.rounds
	x.mu.Unlock()
	await(x.n.t, "the flows that are broken after "+after, "", func() string {
		x.mu.Lock()
		defer x.mu.Unlock()
		var broken strings.Builder
		for _, f := range x.flows {
			unbroken := 0
			for number := from; number < x.rounds && unbroken < run; number++ {
				unbroken++
				if !x.arrived[f][number] {
					unbroken = 0
				}
			}
			if unbroken < run {
				fmt.Fprint(&broken, f)
			}
		}
		return broken.String()
	})
	x.mu.Lock()
	defer x.mu.Unlock()
	if len(x.faults) > 0 {
		x.n.t.Fatalf("after %s, frames were %v", after, x.faults)
	}
}

func (x *exchange) count(fault string) int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.faults[fault]
}

// losses returns a function that counts the most frames that any flow has lost since now.
func (x *exchange) losses() func() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	from := x.rounds
	return func() (most int) {
		x.mu.Lock()
		defer x.mu.Unlock()
		for _, arrived := range x.arrived {
			lost, gap := 0, 0
			for number := from; number < x.rounds; number++ {
				gap++
				if arrived[number] {
					lost, gap = lost+gap-1, 0
				}
			}
			most = max(most, lost)
		}
		return most
	}
}

func append16(b []byte, values ...uint16) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint16(b, v)
	}
	return b
}
