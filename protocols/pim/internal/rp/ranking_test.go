package rp

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// byRFC6226 follows steps 2 to 10 of §6 to the letter. Step 1 is in [TestRPOfAGroup].
func byRFC6226(mappings []Mapping, config Config, group netip.Addr) netip.Addr {
	left := slices.DeleteFunc(slices.Clone(mappings), func(m Mapping) bool { return !m.Groups.Contains(group) })
	if config.SSM.Contains(group) || config.Dense.Contains(group) || len(left) == 0 {
		return netip.Addr{}
	}
	keepHighest := func(score func(Mapping) int) {
		highest := score(slices.MaxFunc(left, func(a, b Mapping) int { return score(a) - score(b) }))
		left = slices.DeleteFunc(left, func(m Mapping) bool { return score(m) < highest })
	}
	prefer := func(wanted func(Mapping) bool) {
		keepHighest(func(m Mapping) int { return map[bool]int{true: 1}[wanted(m)] })
	}
	fromBSR := func(m Mapping) bool { return !m.Static && !m.AutoRP }
	keepHighest(func(m Mapping) int { return m.Groups.Bits() })
	prefer(func(m Mapping) bool { return m.Bidir })
	prefer(func(m Mapping) bool { return !m.Static })
	prefer(fromBSR)
	if fromBSR(left[0]) {
		keepHighest(func(m Mapping) int { return -int(m.Priority) })
	}
	if fromBSR(left[0]) && !left[0].Bidir {
		keepHighest(func(m Mapping) int { return int(m.hash(group)) })
	}
	if slices.ContainsFunc(left, func(m Mapping) bool { return m.Negative }) { // the RFC does not know these
		return netip.Addr{}
	}
	return slices.MaxFunc(left, func(a, b Mapping) int { return a.RP.Compare(b.RP) }).RP
}

func TestRankingIsThatOfRFC6226(t *testing.T) {
	ranges := []netip.Prefix{prefix("224.0.0.0/4"), prefix("239.0.0.0/8"), prefix("239.1.0.0/16")}
	groups := []netip.Addr{addr("232.0.0.1"), addr("238.0.0.1"), addr("239.0.0.1"), addr("239.1.0.1"), addr("239.1.0.5"), addr("239.1.9.9")}
	rapid.Check(t, func(t *rapid.T) {
		config := Config{SSM: inet.SSMRanges(inet.IPv4), Dense: inet.Ranges{{Prefix: prefix("239.1.9.0/24")}}}
		var bsr, autoRP []Mapping
		var s Set
		for range 12 {
			m := Mapping{Groups: rapid.SampledFrom(ranges).Draw(t, "groups"), RP: netip.AddrFrom4([4]byte{192, 0, 2, rapid.Byte().Draw(t, "RP")})}
			rare := rapid.IntRange(0, 5).Draw(t, "bidirectional or negative") == 5
			switch rapid.IntRange(0, 2).Draw(t, "origin") {
			case 0:
				config.Static = append(config.Static, Static{Addr: m.RP, Groups: []netip.Prefix{m.Groups}, Bidir: rare})
			case 1:
				autoRP = append(autoRP, Mapping{Groups: m.Groups, RP: m.RP, AutoRP: true, Negative: rare})
			default:
				bsr = append(bsr, Mapping{Groups: m.Groups, RP: m.RP, Bidir: rare, Priority: rapid.Uint8Max(1).Draw(t, "priority"), HashMaskLen: 30})
			}
			s.Configure(config)
			s.Learn(bsr)
			s.LearnAutoRP(autoRP)
			for _, group := range groups {
				if got, want := s.Of(group), byRFC6226(s.Mappings(), config, group); got != want {
					t.Fatalf("%v has %v, want %v, of %+v", group, got, want, s.Mappings())
				}
			}
		}
		if len(s.Mappings()) != 12 {
			t.Fatalf("it has only %+v", s.Mappings())
		}
	})
}

func TestANegativeRangeNeedsNoRouteToItsAnnouncer(t *testing.T) {
	var s Set
	s.LearnAutoRP([]Mapping{
		{Groups: prefix("239.0.0.0/8"), RP: addr("192.0.2.1"), AutoRP: true},
		{Groups: prefix("239.1.0.0/16"), RP: addr("192.0.2.2"), AutoRP: true, Negative: true},
	})
	s.SetUnreachable([]netip.Addr{addr("192.0.2.2")})
	if got := s.Of(addr("239.1.0.1")); got.IsValid() {
		t.Errorf("the group has the RP %v", got)
	}
}
