package wire_test

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

func run(f inet.Family, count int) (addrs []netip.Addr) {
	for a := netip.MustParseAddr([]string{"10.0.0.1", "2001:db8::1"}[f]); len(addrs) < count; a = a.Next() {
		addrs = append(addrs, a)
	}
	return addrs
}

func TestEntriesWithAttributesArePackedWhole(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := testkit.Family().Draw(t, "family")
		set := wire.GroupSet{Group: f.AllGroups()}
		for _, a := range run(f, rapid.IntRange(1, 20).Draw(t, "sources")) {
			s := wire.Source{Addr: a}
			for range rapid.IntRange(0, 4).Draw(t, "attributes") {
				s.Attributes = append(s.Attributes, wire.Attribute{
					Type: rapid.Uint8Max(63).Draw(t, "type"), Transitive: rapid.Bool().Draw(t, "F"), Value: make([]byte, rapid.IntRange(1, 255).Draw(t, "length")),
				})
			}
			set.Joins = append(set.Joins, s)
		}
		var got []wire.Source
		for _, m := range (wire.JoinPrune{Upstream: set.Joins[0].Addr, Groups: []wire.GroupSet{set}}).Pack(1280) {
			d := wire.Encode(m.Upstream, m)
			decoded, err := wire.Decode(d)
			if err != nil || len(d.Marshal()) > 1280 {
				t.Fatalf("%d octets, %v", len(d.Marshal()), err)
			}
			m, _ = decoded.(wire.JoinPrune)
			for _, part := range m.Groups {
				got = append(got, part.Joins...)
			}
		}
		if !reflect.DeepEqual(got, set.Joins) {
			t.Fatalf("got %v", got)
		}
	})
}

func TestSpansOverlapAndCoverTheList(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := testkit.Family().Draw(t, "family")
		list := run(f, rapid.IntRange(0, 200).Draw(t, "count"))
		var got []netip.Addr
		pieces := wire.LHRs{Op: wire.Span, Addrs: list, First: true, Last: true}.Attributes(61, f)
		for n, a := range pieces {
			l, valid := a.LHRs(f)
			if !valid || len(a.Value) > 255 || l.First != (n == 0) || l.Last != (n == len(pieces)-1) || n > 0 && l.Addrs[0] != got[len(got)-1] {
				t.Fatalf("piece %d is %+v", n, l)
			}
			got = append(got, l.Addrs...)
		}
		if !slices.Equal(slices.Compact(got), list) {
			t.Fatalf("got %v", got)
		}
	})
}

func TestLayoutsAreAsTheManualSays(t *testing.T) {
	addrs := run(inet.IPv4, 2)
	needs := wire.Needs{Request: qos.Request{Min: 1000, Latency: time.Millisecond, Priority: 34, Notify: true}, Station: addrs[1]}
	fault := wire.Fault{Channel: inet.Channel{Source: addrs[0], Group: netip.MustParseAddr("232.1.1.1")}, Link: addrs[1], Error: qos.Latency, Upstream: true}
	failure := wire.EncodeTo(addrs[0], addrs[1], wire.Failure{Fault: fault, Kind: 9, Failed: true})
	for want, got := range map[string][]byte{
		"02300a0000010a000002":                             wire.LHRs{Op: wire.Remove, Addrs: addrs, Important: true}.Attributes(3, inet.IPv4)[0].Value,
		"0070000000020000000000000009":                     wire.LHRs{Op: wire.Check, Summary: wire.Summary{Count: 2, Digest: 9}, Incomplete: true}.Attributes(3, inet.IPv4)[0].Value,
		"00020a0000020104000003e80404000003e8050400000022": needs.Attribute(2, inet.IPv4).Value,
		"29c4e80101010a0000010a000002":                     slices.Concat(failure.Payload[:2], failure.Payload[4:]),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
	if got, valid := needs.Attribute(2, inet.IPv4).Needs(inet.IPv4); got != needs || !valid {
		t.Errorf("got %+v", got)
	}
	if got, err := wire.DecodeFailure(failure); got.Fault != fault || !got.Failed || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzAttributes(f *testing.F) {
	f.Add(wire.LHRs{Op: wire.Span, Addrs: run(inet.IPv4, 3), First: true}.Attributes(61, inet.IPv4)[0].Value, false)
	f.Add(wire.Needs{Request: qos.Request{Min: 1, Size: 9}}.Attribute(62, inet.IPv6).Value, true)
	f.Fuzz(func(t *testing.T, value []byte, ipv6 bool) {
		a, family := wire.Attribute{Value: value}, map[bool]inet.Family{true: inet.IPv6}[ipv6]
		if l, valid := a.LHRs(family); valid && l.Op == wire.Span && len(l.Addrs) == 0 && (!l.First || !l.Last) {
			t.Errorf("%+v has no bounds", l)
		}
		if needs, valid := a.Needs(family); valid {
			if again, _ := needs.Attribute(1, family).Needs(family); again != needs {
				t.Errorf("%+v became %+v", needs, again)
			}
		}
		_, _ = wire.DecodeFailure(inet.Datagram{Src: family.Zero(), Dst: family.Zero(), Payload: value})
	})
}
