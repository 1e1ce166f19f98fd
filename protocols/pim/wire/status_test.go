package wire_test

import (
	"encoding/hex"
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

func drawStatus(t *rapid.T) wire.Status {
	f := testkit.Family().Draw(t, "family")
	flag := func() bool { return rapid.Bool().Draw(t, "flag") }
	s := wire.Status{Standby: flag(), Covering: flag(), Drained: flag(), Probing: flag()}
	if flag() {
		s.Stranger = testkit.Addr(f).Draw(t, "stranger")
	}
	for _, a := range run(f, rapid.IntRange(0, wire.MaxSubnets).Draw(t, "subnets")) {
		s.Subnets = append(s.Subnets, wire.Subnet{Prefix: netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "bits")).Masked(), Deaf: flag()})
	}
	return s
}

func statusOf(value []byte) (wire.Status, bool) {
	return wire.Hello{Others: []wire.Option{{Type: 65102, Value: value}}}.Status()
}

func TestStatusRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawStatus(t)
		if got, present := (wire.Hello{Others: []wire.Option{s.Option()}}).Status(); !present || !got.Equal(s) {
			t.Fatalf("got %+v", got)
		}
	})
}

// As docs/failures.md gives it.
func TestStatusLayout(t *testing.T) {
	s := wire.Status{Standby: true, Stranger: netip.MustParseAddr("10.0.0.2"), Subnets: []wire.Subnet{{Prefix: netip.MustParsePrefix("10.1.0.0/24"), Deaf: true}}}
	value := s.Option().Value
	if got := hex.EncodeToString(value); got != "436f7070"+"1100"+"01000a000002"+"010001180a010000" {
		t.Error("got", got)
	}
	for name, bad := range map[string][]byte{"another maker's": value[1:], "cut short": value[:len(value)-1], "bare": value[:4]} {
		if got, present := statusOf(bad); present {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func FuzzStatus(f *testing.F) {
	for seed := range 10 {
		f.Add(rapid.Custom(drawStatus).Example(seed).Option().Value)
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		s, _ := statusOf(value)
		if again, _ := statusOf(s.Option().Value); !again.Equal(s) || len(s.Subnets) > wire.MaxSubnets {
			t.Errorf("%+v became %+v", s, again)
		}
	})
}
