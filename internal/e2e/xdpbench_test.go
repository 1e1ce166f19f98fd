package e2e

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	bpf "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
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

// dropFrames has tv drop them in its driver, so that no frame ever becomes a socket buffer.
func (f fan) dropFrames() {
	sink := f.constantXDP(xdpDrop)
	for _, name := range f.outs {
		f.attachXDP("tv", name, sink, link.XDPDriverMode)
	}
}

// frameRate has the kernel make XDP frames in src, and returns how many a second reach every link.
// One core makes, forwards and drops them.
func (f fan) frameRate(size int) float64 {
	const data, dataEnd = 0, 4 // see struct xdp_md
	const ttl = 14 + 8         // with the protocol and the checksum
	frame := f.frame(size)
	// The kernel uses each frame's page again, as the router has left it.
	generator := f.program(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: bpf.Instructions{
		bpf.LoadMem(bpf.R2, bpf.R1, data, bpf.Word), bpf.LoadMem(bpf.R3, bpf.R1, dataEnd, bpf.Word),
		bpf.Add.Imm(bpf.R2, ttl+4), bpf.JGT.Reg(bpf.R2, bpf.R3, "send"),
		bpf.StoreImm(bpf.R2, -4, int64(int32(binary.NativeEndian.Uint32(frame[ttl:]))), bpf.Word),
		bpf.Mov.Imm(bpf.R1, int32(f.kernelLink("src", "in0").Index)).WithSymbol("send"), bpf.Mov.Imm(bpf.R2, 0), bpf.FnRedirect.Call(), bpf.Return(),
	}})
	frames := 500_000 / len(f.outs)
	before := f.received()
	var elapsed time.Duration
	f.must(f.Nodes["src"].Do(func() error {
		began := time.Now()
		_, err := generator.Run(&ebpf.RunOptions{Data: frame, Repeat: uint32(frames), Flags: unix.BPF_F_TEST_XDP_LIVE_FRAMES})
		elapsed = time.Since(began)
		return err
	}))
	return float64(f.received()-before) / float64(len(f.outs)) / elapsed.Seconds()
}

func BenchmarkRateInNativeXDP(b *testing.B) {
	entrants := []entrant{
		{name: "the fast path", setUp: func(f fan) {
			f.dropFrames()
			f.awaitFastPath(nativeXDP)
			f.awaitValue("r1", "/interfaces/interface[name=in0]/state/fast-path/mode", "NATIVE")
		}},
		{name: "a bare broadcast", foreign: true, setUp: func(f fan) {
			f.dropFrames()
			f.broadcast(link.XDPDriverMode)
		}},
	}
	for _, outs := range []int{1, 8, 64} {
		b.Run(fmt.Sprint(outs), func(b *testing.B) {
			fans := []fan{newFan(b, entrants[0], outs), newFan(b, entrants[1], outs)}
			for _, size := range []int{64, 1358} {
				for range 11 {
					row := fmt.Sprintf("fan-out %d, %d octets", outs, size)
					compare("Forwarding in native XDP", "packets/s", row, fans, func(f fan) float64 { return f.frameRate(size) })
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
