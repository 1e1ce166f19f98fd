package forward

import (
	"encoding/binary"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

func mix(hash, word uint64) uint64 {
	hash = (hash ^ word) * 0x9e3779b97f4a7c15
	return hash ^ hash>>32
}

// fingerprint must agree with bpf/merge.h.
func fingerprint(p inet.Transit, r bpfRoute) uint64 {
	const block, offsetMask, udpHeaderLen = 128, 0x1fff, 8
	identity, payload := p.Identity(), p.Payload
	var ports uint32
	if p.Protocol == inet.UDP && identity&offsetMask == 0 && len(payload) >= udpHeaderLen {
		ports = binary.NativeEndian.Uint32(payload)
		payload = payload[udpHeaderLen:]
	}
	if identity>>16 < maxSegments {
		identity &= 0xffff
	}
	hash := mix(uint64(r.Counter)<<32|(uint64(r.Incoming)+uint64(r.Second)), uint64(ports))
	hash = mix(hash, uint64(identity)<<32|uint64(len(payload)))
	padded := make([]byte, (len(payload)+block-1)/block*block)
	copy(padded, payload)
	for word := range slices.Chunk(padded, 8) {
		hash = mix(hash, binary.NativeEndian.Uint64(word))
	}
	return mix(mix(hash, 0), 0)
}

// admit is the function of that name in bpf/merge.h, for a packet of the slow path. It
// reports whether the packet is the first of its copies.
func (f *Forwarder) admit(p inet.Transit, r bpfRoute, bySecond bool) bool {
	byNewPath := bySecond && r.has(bpfFlagSUCCESSOR)
	if r.has(bpfFlagMERGE) {
		side := bySecond == (r.Second > r.Incoming)
		verdict, err := f.askMerge(fingerprint(p, r), side, byNewPath)
		if err == nil && verdict != bpfVerdictTABLE_FULL {
			return verdict == bpfVerdictFIRST
		}
	}
	return !bySecond || byNewPath
}

// askMerge runs the program ask, which uses the same table as the attached ones.
func (f *Forwarder) askMerge(hash uint64, side, byNewPath bool) (bpfVerdict, error) {
	const header = 16 // the kernel runs a program only on something as long as a frame's header
	var frame [header + 16]byte
	question := frame[header:]
	binary.NativeEndian.PutUint64(question, hash)
	if side {
		question[8] = 1
	}
	if byNewPath {
		question[9] = 1
	}
	verdict, _, err := f.objects.Ask.Test(frame[:])
	return bpfVerdict(verdict), err
}
