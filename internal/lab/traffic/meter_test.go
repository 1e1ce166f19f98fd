package traffic

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var sender = netip.MustParseAddrPort("192.0.2.1:9")

func ours(number uint64) []byte { return binary.BigEndian.AppendUint64([]byte(mark), number) }

func rtp(number uint64) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{0x80, 33}, uint16(number)), make([]byte, 8)...)
}

// The numbers wander, with gaps and repeats, over several windows and past RTP's wrap.
func TestMeterAgreesWithAListOfAllPackets(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		packet := rapid.SampledFrom([]func(uint64) []byte{ours, rtp}).Draw(t, "format")
		var m Meter
		numbers := []uint64{60000}
		for _, step := range rapid.SliceOf(rapid.SampledFrom([]int{-40, -1, 0, 1, 1, 2, 64, 9000, window})).Draw(t, "steps") {
			numbers = append(numbers, max(numbers[0], slices.Max(numbers)+uint64(step)))
		}
		for _, n := range numbers {
			m.Count(sender, packet(n))
		}
		distinct := uint64(len(slices.Compact(slices.Sorted(slices.Values(numbers)))))
		want := Reading{
			From: sender, Numbered: true, Received: distinct, Octets: distinct * uint64(len(packet(0))),
			Lost: slices.Max(numbers) - numbers[0] + 1 - distinct, Duplicated: uint64(len(numbers)) - distinct,
		}
		if got := m.Readings(); !slices.Equal(got, []Reading{want}) {
			t.Fatalf("%v: got %+v, want %+v", numbers, got, want)
		}
	})
}

func TestMeterOnlyCountsWhatIsNotNumbered(t *testing.T) {
	var m Meter
	for port := range uint16(2 * maxSenders) {
		m.Count(netip.AddrPortFrom(sender.Addr(), port), []byte{0x47})
	}
	if got := m.Readings(); len(got) != maxSenders+1 || got[0] != (Reading{Received: maxSenders, Octets: maxSenders}) {
		t.Errorf("got %d readings, and first %+v", len(got), got[0])
	}
}
