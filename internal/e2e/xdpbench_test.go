package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	bpf "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
)

var (
	genericPath = entrant{name: "the fast path", setUp: func(f fan) { f.awaitFastPath(genericXDP) }}
	// bareXDP is the bound on what a fast path can gain. It looks up no route, and changes and counts nothing.
	bareXDP = entrant{name: "a bare broadcast", foreign: true, setUp: func(f fan) { f.broadcast(link.XDPGenericMode) }}
)

func (f fan) awaitFastPath(mode xdpMode) {
	f.turnFastPathOn("r1", mode)
	f.awaitPlacement("r1", f.channel(), "XDP")
}

// broadcast attaches a program that only redirects.
func (f fan) broadcast(mode link.XDPAttachFlags) {
	ports, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.DevMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(len(f.outs))})
	f.must(err)
	defer ports.Close()
	for n, name := range f.outs {
		index := f.kernelLink("r1", name).Index
		f.must(f.Nodes["r1"].Do(func() error { return ports.Put(uint32(n), uint32(index)) }))
	}
	flags := int32(0)
	if len(f.outs) > 1 {
		flags = unix.BPF_F_BROADCAST
	}
	f.attachXDP("r1", "in0", f.program(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: bpf.Instructions{
		bpf.LoadMapPtr(bpf.R1, ports.FD()), bpf.Mov.Imm(bpf.R2, 0), bpf.Mov.Imm(bpf.R3, flags), bpf.FnRedirectMap.Call(), bpf.Return(),
	}}), mode)
}

func BenchmarkRateOfTheFastPath(b *testing.B) {
	race(b, "Forwarding", []entrant{genericPath, tcPath, floodingPeer, bareXDP}, 1, 8, 64, 500)
}

// A carousel is a fan whose first outgoing link leads back to src, which sends each frame round again.
// So the router gets XDP frames, and one core does all the work.
type carousel struct {
	fan

	budget *ebpf.Map // how many more frames src will send round
}

func newCarousel(b *testing.B, e entrant, outs int) carousel {
	names, links := []string{"back"}, ", {name: back, nodes: [r1, src]}"
	for n := 1; n < outs; n++ {
		names, links = append(names, fmt.Sprint("tv", n)), links+fmt.Sprintf(", {name: tv%d, nodes: [r1, tv]}", n)
	}
	links += ", {name: idle, nodes: [r1, tv]}" // a host must have some link
	budget, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	testkit.Must(b, err)
	b.Cleanup(func() { _ = budget.Close() })
	c := carousel{fan: newFanOf(b, entrant{name: e.name, foreign: e.foreign}, names, links), budget: budget}
	for _, name := range names[1:] {
		c.attachXDP("tv", name, c.constantXDP(xdpDrop), link.XDPDriverMode)
	}
	e.setUp(c.fan)
	return c
}

// returner gives a frame the TTL that it first had, and sends it to the router while the budget lasts.
func (c carousel) returner(frame []byte) *ebpf.Program {
	const data, dataEnd = 0, 4 // see struct xdp_md
	const ttl = 14 + 8         // with the protocol and the checksum
	return c.program(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: bpf.Instructions{
		bpf.LoadMem(bpf.R2, bpf.R1, data, bpf.Word), bpf.LoadMem(bpf.R3, bpf.R1, dataEnd, bpf.Word),
		bpf.Add.Imm(bpf.R2, ttl+4), bpf.JGT.Reg(bpf.R2, bpf.R3, "drop"),
		bpf.LoadMem(bpf.R4, bpf.R2, -3, bpf.Byte), bpf.JNE.Imm(bpf.R4, int32(inet.UDP), "drop"),
		bpf.StoreImm(bpf.R2, -4, int64(int32(binary.NativeEndian.Uint32(frame[ttl:]))), bpf.Word),
		bpf.LoadMapValue(bpf.R2, c.budget.FD(), 0), bpf.LoadMem(bpf.R3, bpf.R2, 0, bpf.DWord), bpf.JEq.Imm(bpf.R3, 0, "drop"),
		bpf.Sub.Imm(bpf.R3, 1), bpf.StoreMem(bpf.R2, 0, bpf.R3, bpf.DWord),
		bpf.Mov.Imm(bpf.R1, int32(c.kernelLink("src", "in0").Index)), bpf.Mov.Imm(bpf.R2, 0), bpf.FnRedirect.Call(), bpf.Return(),
		bpf.Mov.Imm(bpf.R0, xdpDrop).WithSymbol("drop"), bpf.Return(),
	}})
}

// rate returns how many frames a second go round.
func (c carousel) rate(size int) float64 {
	const riders, period = 64, 100 * time.Millisecond // as many as a driver takes at a time
	frame := c.frame(size)
	returner := c.attachXDP("src", "back", c.returner(frame), link.XDPDriverMode)
	defer returner.Close() // which drops the frames
	c.must(c.budget.Put(uint32(0), uint64(100_000_000)))
	if c.Daemons["r1"] != nil {
		c.awaitPlacement("r1", c.channel(), "XDP")
	}
	socket := c.rawSocket("src", "in0", 0)
	defer unix.Close(socket)
	c.must(c.Nodes["src"].Do(func() error {
		var first, all unix.CPUSet
		first.Set(0)
		err := errors.Join(unix.SchedGetaffinity(0, &all), unix.SchedSetaffinity(0, &first))
		for range riders {
			_, failure := unix.Write(socket, frame)
			err = errors.Join(err, failure)
		}
		return errors.Join(err, unix.SchedSetaffinity(0, &all))
	}))
	var before, after uint64
	c.must(c.budget.Lookup(uint32(0), &before))
	began := time.Now()
	time.Sleep(period)
	c.must(c.budget.Lookup(uint32(0), &after))
	return float64(before-after) / time.Since(began).Seconds()
}

func BenchmarkRateInNativeXDP(b *testing.B) {
	ours := entrant{name: "the fast path", setUp: func(f fan) {
		f.must(setFeatures(f.Nodes["src"], map[string]bool{"rx-gro": true}))
		f.awaitFastPath(nativeXDP)
		f.awaitValue("r1", "/interfaces/interface[name=in0]/state/fast-path/mode", "NATIVE")
	}}
	peer := entrant{name: bareXDP.name, foreign: true, setUp: func(f fan) { f.broadcast(link.XDPDriverMode) }}
	for _, outs := range []int{1, 8, 64} {
		b.Run(fmt.Sprint(outs), func(b *testing.B) {
			both := []carousel{newCarousel(b, ours, outs), newCarousel(b, peer, outs)}
			for _, size := range []int{64, 1358} {
				for range 11 {
					for _, c := range both {
						sample("Forwarding in native XDP", "packets/s", fmt.Sprintf("fan-out %d, %d octets", outs, size), c.who, c.rate(size))
					}
				}
			}
		})
	}
}

// BenchmarkPortDownInABroadcast counts what a stream loses on one port when another is taken down.
func BenchmarkPortDownInABroadcast(b *testing.B) {
	const perSecond = 10_000
	n := startWith(b, twoViewers, lab.Options{Prepare: genericXDP.prepare})
	n.turnFastPathOn("r1", genericXDP)
	s, err := n.Sender(&lab.Stream{From: "src", Group: ssm(inet.IPv4), Rate: perSecond, Size: 100})
	n.must(err)
	defer s.Close()
	n.set("r1", on("IGMP", "pc", fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", s.Group)), s.Source.String())
	s.Start(b.Context())
	tv := n.join("tv", s, traffic.Named).flows()
	for range 21 {
		n.awaitRoute("r1", s.Channel, "src>pc,tv CONNECTED")
		n.awaitPlacement("r1", s.Channel, "XDP")
		before := tv.flows().Tally().Lost
		n.ip("r1", "link set pc down")
		n.awaitRoute("r1", s.Channel, "src>tv CONNECTED")
		gap := time.Duration(tv.flows().Tally().Lost-before) * time.Second / perSecond
		sample("Another port of a generic broadcast is taken down", "ms", "the gap", bench.Ours, milliseconds(gap))
		n.ip("r1", "link set pc up")
	}
}
