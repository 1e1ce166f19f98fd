package traffic

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/internal/health/meter"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var sender = netip.MustParseAddrPort("192.0.2.1:9")

func TestMeterKeepsSendersApart(t *testing.T) {
	var m Meter
	other := netip.AddrPortFrom(sender.Addr(), 10)
	for _, number := range []uint64{0, 1, 2, 2, 5} {
		m.Count(sender, binary.BigEndian.AppendUint64([]byte(meter.TestMark), number))
		m.Count(other, []byte("no number"))
	}
	got := m.Readings()
	if r := got[0]; !r.Numbered || r.Received != 4 || r.Octets != 64 || r.Lost != 2 || r.Duplicated != 1 {
		t.Errorf("the numbered sender has %+v", r)
	}
	if r := got[1]; r.Numbered || r.Received != 5 || r.Health.Lost != nil {
		t.Errorf("the other has %+v", r)
	}
}

func TestMeterCountsTooManySendersAsOne(t *testing.T) {
	var m Meter
	for port := range uint16(2 * maxSenders) {
		m.Count(netip.AddrPortFrom(sender.Addr(), port), []byte{0x47})
	}
	if got := m.Readings(); len(got) != maxSenders+1 || got[0].Received != maxSenders || got[0].From.IsValid() {
		t.Errorf("got %d readings, and first %+v", len(got), got[0])
	}
}
