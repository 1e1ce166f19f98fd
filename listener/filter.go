package listener

import (
	"encoding/binary"
	"math"
	"net"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv4"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// attachFilter keeps other programs' sources from filling the socket's buffer. A
// list too long for the kernel is left to [Listener.ReadFrom], which checks anyway.
func attachFilter(conn *net.UDPConn, records engine.Records) {
	socket := ipv4.NewPacketConn(conn) // the option is the same in both families
	for _, r := range []engine.Records{records.Standard(), {HasExclude: true}} {
		if program, err := bpf.Assemble(filter(r)); err == nil && socket.SetBPF(program) == nil {
			return
		}
	}
}

func filter(record engine.Records) (program []bpf.Instruction) {
	const ipHeader = 1<<32 - 0x100000 // SKF_NET_OFF
	listed, other := bpf.RetConstant{Val: math.MaxUint32}, bpf.RetConstant{}
	if record.HasExclude {
		listed, other = other, listed
	}
	for _, source := range slices.Concat(record.Include, record.Exclude) {
		octets, at := source.AsSlice(), ipHeader+[inet.Families]uint32{12, 8}[inet.FamilyOf(source)]
		for n := 0; n < len(octets); n += 4 {
			toNextSource := uint8((len(octets)-n)/2 - 1)
			program = append(program,
				bpf.LoadAbsolute{Off: at + uint32(n), Size: 4},
				bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: binary.BigEndian.Uint32(octets[n:]), SkipTrue: toNextSource})
		}
		program = append(program, listed)
	}
	return append(program, other)
}
