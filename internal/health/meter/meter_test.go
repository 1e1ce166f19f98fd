package meter

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/payloads"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A bench feeds a meter a datagram each millisecond.
type bench struct {
	Meter

	now time.Duration
}

func (b *bench) send(datagrams ...[]byte) {
	for _, d := range datagrams {
		b.now += time.Millisecond
		b.Count(b.now, d)
	}
}

func (b *bench) sendRange(from, to uint64, datagram func(uint64) []byte) {
	for n := from; n < to; n++ {
		b.send(datagram(n))
	}
}

func rtp(n uint64) []byte   { return payloads.RTP(7, uint16(n), uint32(90*n), []byte("media")) }
func rtpTS(n uint64) []byte { return payloads.RTP(7, uint16(n), uint32(90*n), payloads.TS(n)) }
func mold(n uint64) []byte  { return payloads.Mold("SESSION001", 3*n, 3) }

// The numbers wander, with gaps and repeats, over several windows and past their wrap.
func TestCountsAgreeWithAListOfAllPackets(t *testing.T) {
	formats := []struct {
		kind     forwarding.StreamKind
		probe    forwarding.Probe
		datagram func(uint64) []byte
		span     uint64
	}{
		{kind: forwarding.RTP, datagram: rtp, span: 1},
		{kind: forwarding.RTPMPEGTS, datagram: rtpTS, span: 1},
		{kind: forwarding.MoldUDP64, datagram: mold, span: 3},
		{kind: forwarding.TestStream, datagram: func(n uint64) []byte { return binary.BigEndian.AppendUint64([]byte(TestMark), n) }, span: 1},
		{
			kind: forwarding.Sequence, probe: forwarding.Probe{Kind: forwarding.Sequence, Sequence: forwarding.Field{Offset: 1, Length: 4, LittleEndian: true}},
			datagram: func(n uint64) []byte { return binary.LittleEndian.AppendUint32([]byte{9}, uint32(n)-61000) }, span: 1,
		},
	}
	rapid.Check(t, func(t *rapid.T) {
		format := formats[rapid.IntRange(0, len(formats)-1).Draw(t, "format")]
		numbers := []uint64{60000, 60002, 60003}
		for _, step := range rapid.SliceOf(rapid.SampledFrom([]int{-2000, -40, -1, 0, 1, 1, 2, 64, 9000, 30000})).Draw(t, "steps") {
			numbers = append(numbers, max(numbers[0], slices.Max(numbers)+uint64(step)))
		}
		b := bench{Meter: Meter{Probe: format.probe}}
		var reordered, gaps uint64
		for i, n := range numbers {
			b.send(format.datagram(n))
			if i > 0 && n < slices.Max(numbers[:i]) && !slices.Contains(numbers[:i], n) {
				reordered++
			}
			if i > 0 && n > slices.Max(numbers[:i])+1 {
				gaps++
			}
		}
		distinct := uint64(len(slices.Compact(slices.Sorted(slices.Values(numbers)))))
		lost := (slices.Max(numbers) - numbers[0] + 1 - distinct) * format.span
		got := b.Health()
		if got.Kind != format.kind || got.Lost() != lost || got.Repeated != uint64(len(numbers))-distinct || got.Reordered != reordered || got.Gaps != gaps {
			t.Fatalf("%v: got %+v, want %d lost in %d gaps, and %d reordered", numbers, got, lost, gaps, reordered)
		}
	})
}

func TestStreams(t *testing.T) {
	garble := func(datagram []byte, at int, octet byte) []byte {
		datagram[at] = octet
		return datagram
	}
	for name, c := range map[string]struct {
		play func(*bench)
		want string
	}{
		"an outage in which RTP's numbers come round twice": {func(b *bench) {
			b.sendRange(0, 2000, rtp)
			b.now += 170 * time.Second
			b.sendRange(172000, 172010, rtp)
		}, "RTP, 170000 lost, 0 duplicated, 1 gaps, jitter 0.00 ms, longest gap 170001.00 ms"},
		"a pause as long": {func(b *bench) {
			b.sendRange(0, 2000, rtp)
			b.now += 170 * time.Second
			b.sendRange(2000, 2500, rtp)
		}, "RTP, 0 lost, 0 duplicated, jitter 0.00 ms, longest gap 170001.00 ms"},
		"a sender that starts again at once": {func(b *bench) {
			b.sendRange(20000, 20010, mold)
			b.sendRange(0, 10, mold)
		}, "MOLD_UDP64, 0 lost, 0 duplicated, 1 restarts, longest gap 1.00 ms"},
		"a heartbeat that shows a gap": {func(b *bench) {
			b.sendRange(0, 10, mold)
			b.send(payloads.Mold("SESSION001", 30, 0), payloads.Mold("SESSION001", 35, 0), payloads.Mold("SESSION001", 35, 0))
		}, "MOLD_UDP64, 5 lost, 0 duplicated, 1 gaps, longest gap 1.00 ms"},
		"a new SSRC, and RTCP on the same port": {func(b *bench) {
			b.sendRange(0, 10, rtp)
			b.send(garble(rtp(500), 1, 200), payloads.RTP(8, 40000, 0, nil), payloads.RTP(8, 40002, 0, nil))
		}, "RTP, 1 lost, 0 duplicated, 1 gaps, 1 changes of SSRC, longest gap 1.00 ms"},
		"a datagram of a transport stream is lost": {func(b *bench) {
			b.sendRange(0, 10, payloads.TS)
			b.sendRange(11, 20, payloads.TS)
		}, "MPEG_TS, not numbered, so loss cannot be counted, 2 continuity errors, 0 sync errors, longest gap 1.00 ms"},
		"it loses its sync for long": {func(b *bench) {
			b.sendRange(0, 10, payloads.TS)
			b.sendRange(0, 100, func(uint64) []byte { return make([]byte, 1316) })
		}, "MPEG_TS, not numbered, so loss cannot be counted, 0 continuity errors, 700 sync errors, longest gap 1.00 ms"},
		"its packet comes twice, and then three times": {func(b *bench) {
			for _, counter := range []uint64{0, 1, 1, 2, 3, 3, 3, 4} {
				b.send(payloads.TSPacket(5, counter))
			}
		}, "MPEG_TS, not numbered, so loss cannot be counted, 1 continuity errors, 0 sync errors, longest gap 1.00 ms"},
		"it announces a discontinuity": {func(b *bench) {
			b.send(payloads.TSPacket(5, 0), payloads.TSPacket(5, 1), garble(garble(garble(payloads.TSPacket(5, 0), 3, 0x39), 4, 1), 5, 0x80), payloads.TSPacket(5, 10))
		}, "MPEG_TS, not numbered, so loss cannot be counted, 0 continuity errors, 0 sync errors, longest gap 1.00 ms"},
		// Ten datagrams at once fill the buffer with 10 ms of media, which drains in 10 ms.
		"it comes in bursts": {func(b *bench) {
			for n := range uint64(3500) {
				b.Count(time.Duration(n/10)*10*time.Millisecond, payloads.TS(n))
			}
		}, "MPEG_TS, not numbered, so loss cannot be counted, 0 continuity errors, 0 sync errors, delay factor 10.00 ms, longest gap 10.00 ms"},
		// Each packet's transit time differs from the last one's by 0.4 ms.
		"audio at 48 kHz, with every other packet late": {func(b *bench) {
			for n := range uint64(2000) {
				b.Count(time.Duration(n)*time.Millisecond+time.Duration(n%2)*400*time.Microsecond, payloads.RTP(7, uint16(n), uint32(48*n), nil))
			}
		}, "RTP, 0 lost, 0 duplicated, jitter 0.40 ms, longest gap 1.40 ms"},
		"the encoder is replaced by one of another kind": {func(b *bench) {
			b.sendRange(0, 10, payloads.TS)
			b.sendRange(0, 50, rtpTS)
		}, "RTP_MPEG_TS, 0 lost, 0 duplicated, 0 continuity errors, 0 sync errors, jitter 0.00 ms, longest gap 1.00 ms"},
		"one payload that looks like RTP, over and over": {func(b *bench) {
			b.sendRange(0, 100, func(uint64) []byte { return rtp(5) })
		}, "OTHER, not numbered, so loss cannot be counted, longest gap 1.00 ms"},
	} {
		var b bench
		c.play(&b)
		if got := FiguresOf(b.Health()).String(); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func FuzzMeter(f *testing.F) {
	f.Add(rtpTS(1), mold(1), uint8(0))
	f.Add([]byte{0xbf, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff}, []byte{0x47}, uint8(forwarding.RTPMPEGTS))
	f.Fuzz(func(t *testing.T, a, b []byte, kind uint8) {
		m := bench{Meter: Meter{Probe: forwarding.Probe{Kind: forwarding.StreamKind(kind % 8), Sequence: forwarding.Field{Length: 3}}}}
		m.send(a, b, a, b)
		if h := m.Health(); h.Repeated+h.Reordered+h.Gaps > 3 {
			t.Errorf("four datagrams give %+v", h)
		}
	})
}
