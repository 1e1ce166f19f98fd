package e2e

import (
	"net"
	"testing"

	"github.com/cilium/ebpf"
	bpf "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
)

// These are bounds on what a second dataplane could gain. They look up no route and pass no queue.

// readdress returns a program for a device map that gives each copy a source of its link's own,
// as a router must. It takes that from the link's index.
func readdress(f fan) *ebpf.Program {
	const data, dataEnd, egressIndex, pass = 0, 4, 20, 2 // see struct xdp_md
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, AttachType: ebpf.AttachXDPDevMap, Instructions: bpf.Instructions{
		bpf.LoadMem(bpf.R2, bpf.R1, data, bpf.Word), bpf.LoadMem(bpf.R3, bpf.R1, dataEnd, bpf.Word), bpf.LoadMem(bpf.R4, bpf.R1, egressIndex, bpf.Word),
		bpf.Add.Imm(bpf.R2, 12), bpf.JGT.Reg(bpf.R2, bpf.R3, "end"), bpf.StoreMem(bpf.R2, -4, bpf.R4, bpf.Word),
		bpf.Mov.Imm(bpf.R0, pass).WithSymbol("end"), bpf.Return(),
	}})
	f.must(err)
	f.t.Cleanup(func() { _ = program.Close() })
	return program
}

// broadcast runs a program on each copy, unless its descriptor is zero.
func broadcast(f fan, forEach int) {
	const toAll = 1 << 3 // BPF_F_BROADCAST
	ports, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.DevMap, KeySize: 4, ValueSize: 8, MaxEntries: uint32(len(f.outs))})
	f.must(err)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: bpf.Instructions{
		bpf.LoadMapPtr(bpf.R1, ports.FD()), bpf.Mov.Imm(bpf.R2, 0), bpf.Mov.Imm(bpf.R3, toAll), bpf.FnRedirectMap.Call(), bpf.Return(),
	}})
	f.must(err)
	f.must(f.Nodes["r1"].Do(func() error {
		index := func(name string) int {
			l, err := net.InterfaceByName(name)
			f.must(err)
			return l.Index
		}
		for n, name := range f.outs {
			f.must(ports.Put(uint32(n), [2]uint32{uint32(index(name)), uint32(forEach)}))
		}
		attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: index("in0"), Flags: link.XDPGenericMode})
		f.must(err)
		f.t.Cleanup(func() { _, _, _ = attached.Close(), program.Close(), ports.Close() })
		return nil
	}))
}

func BenchmarkRateBesideXDP(b *testing.B) {
	race(b, "Forwarding, beside bare XDP", "generic XDP", func(f fan) { broadcast(f, 0) }, 1, 8, 64, 500)
	race(b, "Forwarding, beside XDP that sets the source", "generic XDP", func(f fan) { broadcast(f, readdress(f).FD()) }, 1, 8, 64, 500)
}
