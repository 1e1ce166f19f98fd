package wire_test

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func drawSources(t *rapid.T, f inet.Family) []netip.Addr {
	return append([]netip.Addr(nil), rapid.SliceOfN(testkit.Addr(f), 0, 5).Draw(t, "sources")...)
}

func drawMessage(t *rapid.T, f inet.Family) wire.Message {
	group := testkit.Addr(f).Draw(t, "group")
	version := wire.Version(rapid.IntRange(1+int(f), 3).Draw(t, "version"))
	tenths := time.Duration(rapid.IntRange(1, 127).Draw(t, "time")) * 100 * time.Millisecond
	switch kind := rapid.IntRange(0, 2).Draw(t, "kind"); {
	case kind == 0 && version == wire.V1:
		return wire.Query{Version: version, Group: f.Zero(), MaxResponse: 10 * time.Second}
	case kind == 0 && version == wire.V2:
		return wire.Query{Version: version, Group: group, MaxResponse: tenths}
	case kind == 0:
		return wire.Query{
			Version: version, Group: group, MaxResponse: tenths, Sources: drawSources(t, f), Suppress: rapid.Bool().Draw(t, "suppress"),
			Robustness: rapid.Uint8Max(7).Draw(t, "robustness"), Interval: tenths * 10,
		}
	case kind == 1:
		return wire.Leave{Group: group}
	case version < wire.V3:
		return wire.OldReport{Version: version, Group: group}
	}
	var report wire.Report
	for range rapid.IntRange(0, 4).Draw(t, "records") {
		aux := slices.Repeat([]byte{1, 2, 3, 4}, rapid.IntRange(0, 2).Draw(t, "aux"))
		report.Records = append(report.Records, wire.Record{
			Type: wire.RecordType(rapid.Uint8().Draw(t, "type")), Group: group, Sources: drawSources(t, f), Aux: append([]byte(nil), aux...),
		})
	}
	return report
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := testkit.Family().Draw(t, "family")
		want := drawMessage(t, f)
		d, err := inet.Parse(wire.Encode(testkit.Addr(f).Draw(t, "from"), want).Marshal())
		if err != nil || !d.RouterAlert || d.TTL != 1 {
			t.Fatalf("the datagram is %+v, %v", d, err)
		}
		if got, err := wire.Decode(d); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
		d.Payload[rapid.IntRange(1, len(d.Payload)-1).Draw(t, "octet")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		if _, err := wire.Decode(d); !errors.Is(err, inet.DropChecksum) {
			t.Fatalf("a flipped bit gives %v", err)
		}
	})
}

// The floating-point codes round down, by less than one part in 16.
func TestLongTimes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := testkit.Family().Draw(t, "family")
		want := time.Duration(rapid.IntRange(1, 3174).Draw(t, "seconds")) * time.Second
		m, _ := wire.Decode(wire.Encode(f.Zero(), wire.Query{Version: wire.V3, Group: f.Zero(), MaxResponse: want, Interval: want}))
		q, _ := m.(wire.Query)
		if max(q.MaxResponse, q.Interval) > want || min(q.MaxResponse, q.Interval) < want*15/16 {
			t.Fatalf("%v became %v and %v", want, q.MaxResponse, q.Interval)
		}
	})
}

func FuzzDecode(f *testing.F) {
	for _, family := range []inet.Family{inet.IPv4, inet.IPv6} {
		examples := rapid.Custom(func(t *rapid.T) wire.Message { return drawMessage(t, family) })
		for seed := range 20 {
			f.Add(family == inet.IPv6, wire.Encode(family.Zero(), examples.Example(seed)).Payload)
		}
	}
	f.Fuzz(func(t *testing.T, ipv6 bool, payload []byte) {
		d := inet.Datagram{Src: inet.IPv4.Zero(), Dst: inet.IPv4.Zero(), Protocol: inet.IGMP, Payload: slices.Clone(payload)}
		if ipv6 {
			d.Src, d.Dst, d.Protocol = inet.IPv6.Zero(), inet.IPv6.Zero(), inet.ICMPv6
		}
		if len(payload) >= 4 {
			d.Seal()
		}
		m, err := wire.Decode(d)
		if err != nil {
			return
		}
		if again, err := wire.Decode(wire.Encode(d.Src, m)); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}

func TestCapturesDecodeAsInTshark(t *testing.T) {
	igmp := []string{"igmp.type", "igmp.maddr", "igmp.saddr", "igmp.record_type", "igmp.max_resp", "igmp.qrv", "igmp.s"}
	mld := []string{
		"icmpv6.type", "icmpv6.mld.multicast_address", "icmpv6.mldr.mar.multicast_address", "icmpv6.mldr.mar.source_address",
		"icmpv6.mldr.mar.record_type", "icmpv6.mld.maximum_response_code", "icmpv6.mld.flag.qrv", "icmpv6.mld.qqi",
	}
	for _, file := range slices.Concat(testkit.Captures(t, "igmp*"), testkit.Captures(t, "mld*")) {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			frames, compared := testkit.Frames(t, file), 0
			for n, theirs := range testkit.Tshark(t, file, slices.Concat(igmp, mld)...) {
				if theirs["igmp.type"] == "" && !slices.Contains([]string{"130", "131", "132", "143"}, theirs["icmpv6.type"]) {
					continue
				}
				d, err := frames[n].Datagram()
				testkit.Must(t, err)
				m, err := wire.Decode(d)
				testkit.Must(t, err)
				for field, ours := range asTshark(d.Family(), m) {
					if theirs[field] != ours {
						t.Errorf("frame %d: %s is %q, and %q in tshark", n+1, field, ours, theirs[field])
					}
				}
				compared++
			}
			if compared == 0 {
				t.Error("nothing to compare")
			}
		})
	}
}

func joined[T any](items []T) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(items), "[]"), " ", ",")
}

func asTshark(f inet.Family, m wire.Message) map[string]string {
	fields := map[string]string{}
	set := func(igmp, mld, value string) {
		if name := [...]string{igmp, mld}[f]; name != "" {
			fields[name] = value
		}
	}
	kind := func(igmp, mld string) { set("igmp.type", "icmpv6.type", [...]string{igmp, mld}[f]) }
	group := func(a netip.Addr) { set("igmp.maddr", "icmpv6.mld.multicast_address", a.String()) }
	switch m := m.(type) {
	case wire.Query:
		kind("0x11", "130")
		group(m.Group)
		if m.Version > wire.V1 {
			set("igmp.max_resp", "", fmt.Sprint(m.MaxResponse.Milliseconds()/100))
		}
		if m.Version == wire.V3 {
			set("", "icmpv6.mld.maximum_response_code", fmt.Sprint(m.MaxResponse.Milliseconds()))
			set("igmp.qrv", "icmpv6.mld.flag.qrv", fmt.Sprint(m.Robustness))
			set("", "icmpv6.mld.qqi", fmt.Sprint(m.Interval.Seconds()))
			set("igmp.saddr", "", joined(m.Sources))
			set("igmp.s", "", map[bool]string{false: "0", true: "1"}[m.Suppress])
		}
	case wire.OldReport:
		kind(map[wire.Version]string{wire.V1: "0x12", wire.V2: "0x16"}[m.Version], "131")
		group(m.Group)
	case wire.Leave:
		kind("0x17", "132")
		group(m.Group)
	case wire.Report:
		var types []wire.RecordType
		var groups, sources []netip.Addr
		for _, r := range m.Records {
			types, groups, sources = append(types, r.Type), append(groups, r.Group), append(sources, r.Sources...)
		}
		kind("0x22", "143")
		set("igmp.record_type", "icmpv6.mldr.mar.record_type", joined(types))
		set("igmp.maddr", "icmpv6.mldr.mar.multicast_address", joined(groups))
		set("igmp.saddr", "icmpv6.mldr.mar.source_address", joined(sources))
	}
	return fields
}
