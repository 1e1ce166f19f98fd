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
	const block, offsetMask = 128, 0x1fff
	// The programs do not look past the fixed header of IPv6.
	protocol, payload := p.AfterFixedHeader()
	hash := mix(uint64(r.Counter)<<32|(uint64(r.Incoming)+uint64(r.Standby)), uint64(p.Identity())<<32|uint64(len(payload)))
	padded := make([]byte, (len(payload)+block-1)/block*block)
	copy(padded, payload)
	if protocol == inet.UDP && p.Identity()&offsetMask == 0 && len(padded) > 0 {
		clear(padded[6:8])
	}
	for word := range slices.Chunk(padded, 8) {
		hash = mix(hash, binary.NativeEndian.Uint64(word))
	}
	return mix(mix(hash, 0), 0)
}

// admit asks the programs' own table whether a packet that came by the daemon
// is the first of its copies.
func (f *Forwarder) admit(p inet.Transit, r bpfRoute, byStandby bool) bool {
	byNewPath := byStandby && r.has(bpfFlagSUCCESSOR)
	if r.has(bpfFlagMERGE) {
		const frame = 16 // the kernel runs a program on no less than a header
		question := binary.NativeEndian.AppendUint64(make([]byte, frame, 2*frame), fingerprint(p, r))
		question = question[:2*frame]
		if byStandby == (r.Standby > r.Incoming) {
			question[frame+8] = 1
		}
		if byNewPath {
			question[frame+9] = 1
		}
		if verdict, _, err := f.objects.Ask.Test(question); err == nil && bpfVerdict(verdict) != bpfVerdictTABLE_FULL {
			return bpfVerdict(verdict) == bpfVerdictFIRST
		}
	}
	return !byStandby || byNewPath
}
