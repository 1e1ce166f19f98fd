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
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func drawTime(t *rapid.T, most uint16, unit time.Duration) time.Duration {
	return time.Duration(rapid.Uint16Max(most).Draw(t, "time")) * unit
}

func drawJoinPrune(t *rapid.T, f inet.Family, most int) wire.JoinPrune {
	sources := func() (list []wire.Source) {
		addr, flags := testkit.Addr(f).Draw(t, "source"), rapid.IntRange(0, 3).Draw(t, "flags")
		for range rapid.IntRange(0, most).Draw(t, "sources") {
			list = append(list, wire.Source{Addr: addr, Wildcard: flags&1 != 0 && most < 10, RPT: flags&2 != 0})
		}
		return list
	}
	m := wire.JoinPrune{Upstream: testkit.Addr(f).Draw(t, "upstream"), HoldTime: drawTime(t, 0xffff, time.Second)}
	for range rapid.IntRange(0, most).Draw(t, "groups") {
		group := netip.PrefixFrom(testkit.Addr(f).Draw(t, "group"), 8*f.AddrLen())
		m.Groups = append(m.Groups, wire.GroupSet{Group: group, Joins: sources(), Prunes: sources()})
	}
	return m
}

func drawRP(t *rapid.T, f inet.Family) wire.RP {
	return wire.RP{Addr: testkit.Addr(f).Draw(t, "rp"), HoldTime: drawTime(t, 0xffff, time.Second), Priority: rapid.Uint8().Draw(t, "priority")}
}

func drawRange(t *rapid.T, f inet.Family) wire.Range {
	groups := netip.PrefixFrom(testkit.Addr(f).Draw(t, "groups"), rapid.IntRange(0, 32).Draw(t, "bits"))
	return wire.Range{Groups: groups, Bidir: rapid.Bool().Draw(t, "bidir"), Scoped: rapid.Bool().Draw(t, "scoped")}
}

func drawBootstrap(t *rapid.T, f inet.Family, most int) wire.Bootstrap {
	m := wire.Bootstrap{
		NoForward: rapid.Bool().Draw(t, "no forward"), Tag: rapid.Uint16().Draw(t, "tag"), HashMaskLen: rapid.Uint8().Draw(t, "mask"),
		Priority: rapid.Uint8().Draw(t, "priority"), BSR: testkit.Addr(f).Draw(t, "bsr"),
	}
	for range rapid.IntRange(0, most).Draw(t, "ranges") {
		count := rapid.IntRange(0, most).Draw(t, "rps")
		rps := append([]wire.RP(nil), slices.Repeat([]wire.RP{drawRP(t, f)}, count)...)
		m.Ranges = append(m.Ranges, wire.RangeRPs{Range: drawRange(t, f), Total: uint8(count), RPs: rps})
	}
	return m
}

func TestBootstrapFragmentsFitAndKeepTheirZone(t *testing.T) {
	count := func(fragments ...wire.Bootstrap) (rps int) {
		for _, m := range fragments {
			for _, r := range m.Ranges {
				rps += len(r.RPs)
			}
		}
		return rps
	}
	rapid.Check(t, func(t *rapid.T) {
		f, mtu := testkit.Family().Draw(t, "family"), rapid.IntRange(200, 1500).Draw(t, "mtu")
		whole := drawBootstrap(t, f, 30)
		if len(whole.Ranges) > 0 && !whole.Ranges[0].Scoped {
			for n := range whole.Ranges {
				whole.Ranges[n].Scoped = false
			}
		}
		fragments := whole.Pack(mtu)
		for _, m := range fragments {
			scoped := len(whole.Ranges) > 0 && whole.Ranges[0].Scoped
			if len(wire.Encode(f.Zero(), m).Marshal()) > mtu || scoped && m.Ranges[0].Range != whole.Ranges[0].Range || count(fragments...) != count(whole) {
				t.Fatalf("a fragment is %+v", m)
			}
		}
	})
}

func TestSharedTreePrunesStayWithTheirJoin(t *testing.T) {
	group := netip.MustParsePrefix("239.1.1.1/32")
	rapid.Check(t, func(t *rapid.T) {
		joins, prunes := rapid.IntRange(0, 400).Draw(t, "joins"), rapid.IntRange(1, 400).Draw(t, "prunes")
		set := wire.GroupSet{
			Group:  group,
			Joins:  append(slices.Repeat([]wire.Source{{Addr: group.Addr()}}, joins), wire.Source{Addr: group.Addr(), Wildcard: true, RPT: true}),
			Prunes: slices.Repeat([]wire.Source{{Addr: group.Addr(), RPT: true}}, prunes),
		}
		for _, m := range (wire.JoinPrune{Upstream: group.Addr(), Groups: []wire.GroupSet{set, set}}).Pack(1500) {
			for _, got := range m.Groups {
				const fit = 180
				if slices.ContainsFunc(got.Joins, func(s wire.Source) bool { return s.Wildcard }) && len(got.Prunes) != min(prunes, fit) {
					t.Fatalf("the Join has %d Prunes with it", len(got.Prunes))
				}
			}
		}
	})
}

func TestDROption(t *testing.T) {
	dr := netip.MustParseAddr("10.0.0.1")
	for want, option := range map[string]wire.Option{
		"10.0.0.1 true":     wire.DROption(36, dr),
		"invalid IP true":   wire.DROption(36, netip.IPv4Unspecified()),
		"invalid IP true ":  {Type: 36},
		"invalid IP false":  wire.DROption(37, dr),
		"invalid IP false ": {Type: 36, Value: dr.AsSlice()},
	} {
		if got := fmt.Sprint(wire.Hello{Others: []wire.Option{option}}.DR(36)); got != strings.TrimSpace(want) {
			t.Errorf("%v: got %s, want %s", option, got, want)
		}
	}
}

func drawMetric(t *rapid.T) wire.Metric {
	return wire.Metric{RPT: rapid.Bool().Draw(t, "rpt"), Preference: rapid.Uint32Max(1<<31-1).Draw(t, "preference"), Cost: rapid.Uint32().Draw(t, "cost")}
}

func drawMessage(t *rapid.T, f inet.Family) wire.Message {
	addr := testkit.Addr(f)
	switch rapid.IntRange(0, 10).Draw(t, "kind") {
	case 7:
		return wire.Graft(drawJoinPrune(t, f, 4))
	case 8:
		return wire.GraftAck(drawJoinPrune(t, f, 4))
	case 9:
		flags := rapid.Uint8().Draw(t, "flags")
		return wire.StateRefresh{
			Group: addr.Draw(t, "group"), Source: addr.Draw(t, "source"), Originator: addr.Draw(t, "originator"), Metric: drawMetric(t),
			MaskLen: rapid.Uint8().Draw(t, "mask"), TTL: rapid.Uint8().Draw(t, "ttl"), Interval: drawTime(t, 0xff, time.Second),
			Pruned: flags&1 != 0, PruneNow: flags&2 != 0, AssertOverride: flags&4 != 0,
		}
	case 10:
		m := wire.Election{Step: wire.Step(rapid.IntRange(1, 4).Draw(t, "step")), RP: addr.Draw(t, "rp"), Metric: drawMetric(t)}
		if m.Step >= wire.Backoff {
			m.Target, m.TargetMetric = addr.Draw(t, "target"), drawMetric(t)
		}
		if m.Step == wire.Backoff {
			m.Interval = drawTime(t, 0xffff, time.Millisecond)
		}
		return m
	case 3:
		return wire.RegisterStop{Group: addr.Draw(t, "group"), Source: addr.Draw(t, "source")}
	case 4:
		return drawBootstrap(t, f, 3)
	case 5:
		return wire.CandidateRP{RP: drawRP(t, f), Ranges: []wire.Range{drawRange(t, f), drawRange(t, f)}}
	case 6:
		header := inet.Datagram{Src: addr.Draw(t, "source"), Dst: addr.Draw(t, "group"), Protocol: inet.UDP}
		return wire.Register{Null: rapid.Bool().Draw(t, "null"), Packet: header.Marshal()}
	case 0:
		return drawJoinPrune(t, f, 4)
	case 1:
		return wire.Assert{Group: testkit.Addr(f).Draw(t, "group"), Source: testkit.Addr(f).Draw(t, "source"), Metric: drawMetric(t)}
	}
	h := wire.Hello{
		HoldTime:     drawTime(t, 0xffff, time.Second),
		DRPriority:   rapid.Ptr(rapid.Uint32(), true).Draw(t, "priority"),
		GenerationID: rapid.Ptr(rapid.Uint32(), true).Draw(t, "generation"),
	}
	if rapid.Bool().Draw(t, "more") {
		h.PruneDelay = &wire.PruneDelay{
			Tracking: rapid.Bool().Draw(t, "tracking"), Propagation: drawTime(t, 0x7fff, time.Millisecond), Override: drawTime(t, 0xffff, time.Millisecond),
		}
		h.Bidir, h.StateRefresh = true, new(drawTime(t, 0xff, time.Second))
		h.InterfaceID = &wire.InterfaceID{RouterID: testkit.Addr(inet.IPv4).Draw(t, "id"), Local: rapid.Uint32().Draw(t, "local")}
		h.Addresses = []netip.Addr{testkit.Addr(inet.IPv4).Draw(t, "address"), testkit.Addr(inet.IPv6).Draw(t, "address")}
	}
	return h
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := testkit.Family().Draw(t, "family")
		want := drawMessage(t, f)
		d, _ := inet.Parse(wire.Encode(testkit.Addr(f).Draw(t, "from"), want).Marshal())
		if got, err := wire.Decode(d); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
		d.Payload = d.Payload[:len(d.Payload)-1]
		if _, err := wire.Decode(d.Seal()); !errors.Is(err, inet.DropMalformed) {
			t.Fatalf("a short message gives %v", err)
		}
	})
}

func TestPackKeepsEveryEntryWithinTheMTU(t *testing.T) {
	entries := func(messages ...wire.JoinPrune) (all []string) {
		for _, m := range messages {
			for _, set := range m.Groups {
				for n, s := range slices.Concat(set.Joins, set.Prunes) {
					all = append(all, fmt.Sprint(m.Upstream, m.HoldTime, set.Group, s, n < len(set.Joins)))
				}
			}
		}
		return all
	}
	rapid.Check(t, func(t *rapid.T) {
		f, mtu := testkit.Family().Draw(t, "family"), rapid.IntRange(150, 2000).Draw(t, "mtu")
		whole := drawJoinPrune(t, f, 40)
		packed := whole.Pack(mtu)
		if !slices.Equal(entries(packed...), entries(whole)) {
			t.Fatal("the entries differ")
		}
		for n, m := range packed {
			if size := len(wire.Encode(f.Zero(), m).Marshal()); size > mtu || n < len(packed)-1 && size+12+2*f.AddrLen() <= mtu {
				t.Fatalf("message %d has %d octets", n, size)
			}
		}
	})
}

func TestPackCountsGroupsInOneOctet(t *testing.T) {
	group := netip.MustParsePrefix("232.1.1.1/32")
	set := wire.GroupSet{Group: group, Joins: []wire.Source{{Addr: group.Addr()}}}
	packed := wire.JoinPrune{Upstream: group.Addr(), Groups: slices.Repeat([]wire.GroupSet{set}, 300)}.Pack(9000)
	if len(packed) != 2 || len(packed[0].Groups) != 255 {
		t.Errorf("%d messages, the first with %d groups", len(packed), len(packed[0].Groups))
	}
}

func FuzzDecode(f *testing.F) {
	for _, family := range []inet.Family{inet.IPv4, inet.IPv6} {
		examples := rapid.Custom(func(t *rapid.T) wire.Message { return drawMessage(t, family) })
		for seed := range 20 {
			f.Add(wire.Encode(family.Zero(), examples.Example(seed)).Payload)
		}
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		d := inet.Datagram{Src: inet.IPv4.Zero(), Dst: inet.IPv4.Zero(), Protocol: inet.PIM, Payload: slices.Clone(payload)}
		if len(payload) >= 4 {
			d.Seal()
		}
		m, err := wire.Decode(d)
		if err != nil {
			return
		}
		once := wire.Encode(d.Src, m)
		if again, err := wire.Decode(once); err != nil || !slices.Equal(wire.Encode(d.Src, again).Payload, once.Payload) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}

func TestCapturesDecodeAsInTshark(t *testing.T) {
	fields := []string{
		"pim.type", "pim.cksum.status", "_ws.malformed", "pim.holdtime", "pim.dr_priority", "pim.generation_id", "pim.propagation_delay",
		"pim.override_interval", "pim.address_list", "pim.address_list_ip6", "pim.upstream_neighbor", "pim.upstream_neighbor_ip6", "pim.numgroups",
		"pim.group", "pim.group_ip6", "pim.numjoins", "pim.numprunes", "pim.join_ip", "pim.join_ip6", "pim.prune_ip", "pim.prune_ip6",
		"pim.source", "pim.source_ip6", "pim.rpt", "pim.metric_pref", "pim.metric", "pim.source_addr.flags.w", "pim.source_addr.flags.r",
		"pim.register_flag.null_register", "pim.fragment_tag", "pim.hash_mask_len", "pim.bsr_priority", "pim.bsr", "pim.bsr_ip6", "pim.rp", "pim.rp_ip6", "pim.priority",
		"pim.originator", "pim.originator_ip6", "pim.ttl", "pim.prune_indicator", "pim.interval", "pim.df_elect.subtype",
	}
	for _, file := range testkit.Captures(t, "*pim*") {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			frames := testkit.Frames(t, file)
			for n, theirs := range testkit.Tshark(t, file, fields...) {
				d, err := frames[n].Datagram()
				var m wire.Message
				if err == nil {
					m, err = wire.Decode(d)
				}
				if soundToTshark(theirs, d) != (err == nil) {
					t.Errorf("frame %d: got %v, where tshark has %v", n+1, err, theirs)
				}
				for field, ours := range asTshark(m) {
					// tshark repeats a group, once as its heading.
					got := strings.Split(theirs[field]+theirs[field+"6"]+theirs[field+"_ip6"], ",")
					if field == "pim.group" {
						got, ours = slices.Compact(got), slices.Compact(ours)
					}
					if strings.Join(got, ",") != strings.Join(ours, ",") {
						t.Errorf("frame %d: %s is %q, and %q in tshark", n+1, field, ours, got)
					}
				}
			}
		})
	}
}

func soundToTshark(theirs map[string]string, d inet.Datagram) bool {
	switch kind := theirs["pim.type"]; {
	case !slices.Contains([]string{"0", "1", "2", "3", "4", "5", "6", "7", "8", "9", "10"}, kind):
		return false
	case kind == "6" && theirs["pim.numgroups"] == "": // tshark lets a Graft have no body
		return false
	case kind == "1" && d.Payload != nil: // tshark also judges the inner packet, and refuses a checksum over the whole
		return theirs["pim.cksum.status"] == "1" || d.Checksum() == 0
	}
	return theirs["pim.cksum.status"] == "1" && theirs["_ws.malformed"] == ""
}

func asTshark(m wire.Message) map[string][]string {
	switch m := m.(type) {
	case wire.Graft:
		return asTshark(wire.JoinPrune(m))
	case wire.GraftAck:
		return asTshark(wire.JoinPrune(m))
	}
	fields := map[string][]string{}
	add := func(name string, value any) {
		if flag, ok := value.(bool); ok {
			value = map[bool]int{true: 1}[flag]
		}
		fields["pim."+name] = append(fields["pim."+name], fmt.Sprint(value))
	}
	addRP := func(rp wire.RP) {
		add("rp", rp.Addr)
		add("holdtime", rp.HoldTime.Seconds())
		add("priority", rp.Priority)
	}
	switch m := m.(type) {
	case wire.Hello:
		add("holdtime", m.HoldTime.Seconds())
		for name, value := range map[string]*uint32{"dr_priority": m.DRPriority, "generation_id": m.GenerationID} {
			fields["pim."+name] = nil
			if value != nil {
				add(name, *value)
			}
		}
		if m.PruneDelay != nil {
			add("propagation_delay", m.PruneDelay.Propagation.Milliseconds())
			add("override_interval", m.PruneDelay.Override.Milliseconds())
		}
		for _, a := range m.Addresses {
			add("address_list", a)
		}
	case wire.JoinPrune:
		add("upstream_neighbor", m.Upstream)
		add("holdtime", m.HoldTime.Seconds())
		add("numgroups", len(m.Groups))
		for _, set := range m.Groups {
			add("group", set.Group.Addr())
			add("numjoins", len(set.Joins))
			add("numprunes", len(set.Prunes))
			for n, s := range slices.Concat(set.Joins, set.Prunes) {
				add(map[bool]string{true: "join_ip", false: "prune_ip"}[n < len(set.Joins)], s.Addr)
				add("source_addr.flags.w", s.Wildcard)
				add("source_addr.flags.r", s.RPT)
			}
		}
	case wire.StateRefresh:
		add("group", m.Group)
		add("source", m.Source)
		add("originator", m.Originator)
		add("metric", m.Metric.Cost)
		add("ttl", m.TTL)
		add("prune_indicator", m.Pruned)
		add("interval", m.Interval.Seconds())
	case wire.Election:
		add("df_elect.subtype", m.Step)
		add("rp", m.RP)
		add("metric_pref", m.Metric.Preference)
		add("metric", m.Metric.Cost)
	case wire.Register:
		add("register_flag.null_register", m.Null)
	case wire.RegisterStop:
		add("group", m.Group)
		add("source", m.Source)
	case wire.Bootstrap:
		add("fragment_tag", fmt.Sprintf("%#04x", m.Tag))
		add("hash_mask_len", m.HashMaskLen)
		add("bsr_priority", m.Priority)
		add("bsr", m.BSR)
		for _, r := range m.Ranges {
			add("group", r.Groups.Addr())
			for _, rp := range r.RPs {
				addRP(rp)
			}
		}
	case wire.CandidateRP:
		addRP(m.RP)
		for _, r := range m.Ranges {
			add("group", r.Groups.Addr())
		}
	case wire.Assert:
		add("group", m.Group)
		add("source", m.Source)
		add("rpt", m.Metric.RPT)
		add("metric_pref", m.Metric.Preference)
		add("metric", m.Metric.Cost)
	}
	return fields
}
