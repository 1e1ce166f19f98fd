package meter

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"math"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

// TestMark starts each packet of a [forwarding.TestStream], which ends with its number in eight
// octets. No packet of RTP or of an MPEG transport stream starts this way.
const TestMark = "coppice\x00"

const (
	rtpVersion   = 2
	endOfSession = math.MaxUint16 // as MoldUDP64's count
)

// A reading is what one datagram says of itself.
type reading struct {
	kind            forwarding.StreamKind
	media           []byte
	bits            uint8 // of the number, or zero if there is none
	number, session uint64
	count           uint64
	timestamp       uint32
}

// read needs the stream's kind so far, since a MoldUDP64 session may start as a transport stream does.
func read(payload []byte, probe forwarding.Probe, soFar forwarding.StreamKind) reading {
	r := reading{kind: forwarding.OtherKind, media: payload, count: 1}
	switch {
	case probe.Kind == forwarding.Sequence:
		r.readSequence(probe)
	case probe.Kind == forwarding.MoldUDP64:
		r.readMold(true)
	case probe.Kind == forwarding.OtherKind, probe.Kind == forwarding.MPEGTS:
		r.kind = probe.Kind
	case r.readTest(), r.readRTP():
	case holdsTSPackets(payload) && soFar != forwarding.MoldUDP64:
		r.kind = forwarding.MPEGTS
	case !r.readMold(false) && holdsTSPackets(payload):
		r.kind = forwarding.MPEGTS
	}
	return r
}

func holdsTSPackets(media []byte) bool {
	return len(media) > 0 && len(media)%tsPacket == 0 && media[0] == tsSync
}

// isRTCP follows RFC 5761 §4.
func isRTCP(payload []byte) bool {
	return len(payload) >= 2 && payload[0]>>6 == rtpVersion && payload[1] >= 192 && payload[1] <= 223
}

// readRTP follows RFC 3550 §5.1 and §5.3.1.
func (r *reading) readRTP() bool {
	const fixed, padding, extension, sources = 12, 0x20, 0x10, 0x0f
	p := r.media
	if len(p) < fixed || p[0]>>6 != rtpVersion {
		return false
	}
	header, trailer := fixed+4*int(p[0]&sources), 0
	if p[0]&extension != 0 {
		if len(p) < header+4 {
			return false
		}
		header += 4 + 4*int(binary.BigEndian.Uint16(p[header+2:]))
	}
	if p[0]&padding != 0 {
		trailer = int(p[len(p)-1])
	}
	if header+trailer > len(p) {
		return false
	}
	r.kind, r.bits = forwarding.RTP, 16
	r.media = p[header : len(p)-trailer]
	if holdsTSPackets(r.media) {
		r.kind = forwarding.RTPMPEGTS
	}
	r.number = uint64(binary.BigEndian.Uint16(p[2:]))
	r.timestamp = binary.BigEndian.Uint32(p[4:])
	r.session = uint64(binary.BigEndian.Uint32(p[8:]))
	return true
}

var seed = maphash.MakeSeed()

// readMold reads ten letters for the session, the first message's number in eight octets, and
// the count of messages in two. Each message starts with its length in two.
func (r *reading) readMold(trusted bool) bool {
	const header = 20
	p := r.media
	if len(p) < header {
		return false
	}
	count := int(binary.BigEndian.Uint16(p[18:]))
	if count == endOfSession {
		count = 0
	}
	var first [2]byte
	copy(first[:], p[header:])
	least := header + 2*count + int(binary.BigEndian.Uint16(first[:]))
	fits := len(p) == least || count > 1 && len(p) > least
	plausible := fits && p[0] >= ' ' && p[0] <= '~'
	if !trusted && !plausible {
		return false
	}
	r.kind, r.bits = forwarding.MoldUDP64, 64
	r.session = maphash.Bytes(seed, p[:10])
	r.number = binary.BigEndian.Uint64(p[10:])
	r.count = uint64(count)
	return true
}

func (r *reading) readTest() bool {
	const numberLen = 8
	if len(r.media) < len(TestMark)+numberLen || !bytes.HasPrefix(r.media, []byte(TestMark)) {
		return false
	}
	r.kind, r.bits = forwarding.TestStream, 64
	r.number = binary.BigEndian.Uint64(r.media[len(r.media)-numberLen:])
	return true
}

func (r *reading) readSequence(probe forwarding.Probe) {
	number, found := readField(r.media, probe.Sequence)
	count := uint64(1)
	if found && probe.Count.Length > 0 {
		count, found = readField(r.media, probe.Count)
	}
	if !found {
		return
	}
	r.kind, r.bits = forwarding.Sequence, 8*probe.Sequence.Length
	r.number, r.count = number, count
	if count == endOfSession {
		r.count = 0
	}
}

func readField(payload []byte, f forwarding.Field) (value uint64, found bool) {
	end := int(f.Offset) + int(f.Length)
	if f.Length == 0 || end > len(payload) {
		return 0, false
	}
	for n, octet := range payload[f.Offset:end] {
		if f.LittleEndian {
			value |= uint64(octet) << (8 * n)
		} else {
			value = value<<8 | uint64(octet)
		}
	}
	return value, true
}
