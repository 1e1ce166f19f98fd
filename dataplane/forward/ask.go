package forward

import (
	"encoding/binary"
	"math"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/protocols/inet"
)

// An asker runs the program ask, of bpf/ask.h. So the packets that come by the daemon are merged
// by the same code, and in the same tables, as all others. It is safe for concurrent use.
type asker struct{ program *ebpf.Program }

const (
	questionOffset = 16
	// maxFieldEnd is as much of a payload as a sequence number can lie in.
	maxFieldEnd = 1536
)

// bytesOf returns the memory of a struct that is laid out as in C.
func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// ask lets the copy through if the kernel will not answer.
func (a asker) ask(q *bpfQuestion, payload []byte) bpfVerdict {
	frame := make([]byte, questionOffset, questionOffset+len(bytesOf(q))+len(payload))
	frame = append(append(frame, bytesOf(q)...), payload...)
	verdict, err := a.program.Run(&ebpf.RunOptions{Data: frame, DataOut: frame})
	if err != nil {
		return bpfVerdictFIRST
	}
	copy(bytesOf(&q.Copy), frame[questionOffset:])
	return bpfVerdict(verdict)
}

// A pathCopy is a packet that has come by one of a route's two paths.
type pathCopy struct {
	packet        inet.Transit
	route         bpfRoute
	side          bool
	seenFragments bool
	// An ordered copy is deferred. If it has no ordinal yet, it gets the next.
	ordered bool
	ordinal uint64
}

func (a asker) mergePaths(now time.Duration, c pathCopy) (bpfVerdict, bpfCopy) {
	q := bpfQuestion{Topic: bpfTopicMERGE_PATHS, Route: c.route, Identity: identityOf(c.packet)}
	q.Copy = bpfCopy{
		Hash: fingerprint(c.packet, c.route, c.seenFragments), Now: ticksOf(now), Side: c.side,
		From: uint16(c.packet.Offset()), To: math.MaxUint16, Position: c.ordinal, Overdue: c.ordinal == 0,
	}
	if c.packet.MoreFragments() {
		q.Copy.To = q.Copy.From + uint16(len(c.packet.Payload))
	}
	if c.ordered {
		q.Copy.Span = 1
	}
	verdict := a.ask(&q, nil)
	return verdict, q.Copy
}

// numberedOf returns a packet's ports and its UDP payload. One with no UDP header has neither.
func numberedOf(now time.Duration, p inet.Transit) (numbered bpfNumbered, payload []byte) {
	numbered.Now = uint64(now)
	udp := p.UDP()
	if udp == nil || p.Protocol != inet.UDP {
		return numbered, nil
	}
	numbered.SourcePort = binary.BigEndian.Uint16(udp)
	numbered.Port = binary.BigEndian.Uint16(udp[2:])
	return numbered, udp[udpHeaderLen:]
}

func (a asker) mergeLegs(now time.Duration, g *gate, p inet.Transit, spare bool) (bpfVerdict, bpfCopy) {
	numbered, payload := numberedOf(now, p)
	q := bpfQuestion{
		Topic: bpfTopicMERGE_LEGS, Route: bpfRoute{Gate: g.number},
		Copy: bpfCopy{Now: ticksOf(now), Side: spare}, Numbered: numbered,
	}
	verdict := a.ask(&q, payload[:min(len(payload), maxFieldEnd-udpHeaderLen)])
	return verdict, q.Copy
}

// claim reports whether it is for the daemon to send a deferred copy.
func (a asker) claim(hash uint64) bool {
	return a.ask(&bpfQuestion{Topic: bpfTopicCLAIM, Copy: bpfCopy{Hash: hash, To: math.MaxUint16}}, nil) == bpfVerdictFIRST
}
